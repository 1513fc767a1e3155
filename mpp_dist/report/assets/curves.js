// The selected design's curves over their measurements, and how well the data determine the parameters.

const CURVE_BUTTONS = ["resetScale2d"];

function drawCurves() {
  const row = selectedRow();
  find("#curves").hidden = row == null || run.curves.length === 0;
  if (find("#curves").hidden) return undefined;
  fill(find("#curves h2"), `${run.curves.length > 1 ? "Curves" : "Curve"} of design ${run.ids[row]}`, spaced(marks(row)));
  const list = find("#curve-list");
  // The charts stay in place from one design to the next, so that a zoom does too.
  if (list.children.length !== run.curves.length) {
    fill(list, run.curves.map(() => element("div", element("p.answer"), element("div.chart"), element("p.note"))));
  }
  return Promise.all(run.curves.map((curve, index) => drawCurve(curve, row, ...list.children[index].children)));
}

function drawCurve({ name, x, y, measured, designs }, row, heading, chart, note) {
  const lines = designs[run.ids[row]];
  const { simulated, residuals, fault } = lines ?? {};
  const misfit = measured && run.column.get(name)?.values[row];
  const key = (tone, text) => element("span", element(`i.dot.${tone}`), text);
  fill(
    heading,
    bold(name),
    misfit != null && element("span", "misfit ", figureAt(run.column.get(name), row)),
    element("span.layers.muted", measured && key("dominated", measured.sigma ? "Measured ± sigma" : "Measured"), key("front", "Simulated")),
  );
  const isThinned = [measured, simulated, residuals].some((line) => line && line.x.length < line.count);
  fill(
    note,
    !lines && "To keep this page small, only the better designs have their curves in it. ",
    lines && !simulated && `This design has no such curve${fault ? `: ${fault}` : ""}. `,
    measured && `A residual is simulated minus measured${measured.sigma ? ", divided by sigma" : ""}. `,
    isThinned && "Long lines are thinned to the highest and lowest point of each stretch, so noise looks larger than it is. ",
    (isThinned || !lines) && [SERVICE ? bold("Files") : command("mpp export --curve"), " gives the numbers."],
  );
  chart.hidden = !measured && !simulated;
  chart.classList.toggle("tall", Boolean(measured));
  if (chart.hidden) return undefined;
  const trace = (line, label, more) => line && { x: line.x, y: line.y, hovertemplate: `${label}: %{y} at %{x}<extra></extra>`, ...more };
  const dots = (line, color) => ({ mode: "markers", marker: { color, size: line?.x.length > 150 ? 3 : 5 } });
  const bars = measured?.sigma && { array: measured.sigma, color: COLOUR.dominated, thickness: 1, width: 0 };
  const traces = [
    trace(measured, "measured", { ...dots(measured, COLOUR.muted), ...(bars && { error_y: bars }) }),
    trace(simulated, "simulated", { mode: "lines", line: { color: COLOUR.front, width: 2 } }),
    trace(residuals, "residual", { ...dots(residuals, COLOUR.front), yaxis: "y2" }),
  ];
  const below = axis(measured?.sigma ? "residual / sigma" : "residual", { domain: [0, 0.27], zeroline: true, zerolinecolor: COLOUR.muted });
  const layout = {
    xaxis: axis(titled(x), { type: x.log ? "log" : "linear", anchor: residuals ? "y2" : "y" }),
    yaxis: axis(titled(y), { domain: [residuals ? 0.33 : 0, 1] }),
    ...(residuals && { yaxis2: below }),
    hovermode: "closest",
  };
  return plot(chart, traces.filter(Boolean), layout, CURVE_BUTTONS);
}

function showCalibration() {
  const calibration = models?.calibration;
  find("#calibration").hidden = !calibration;
  if (!calibration) return;
  const { id, parameters, notes } = calibration;
  const rows = parameters.map(({ name, value, standard_error: error, low, high }) => {
    const digits = error == null ? 5 : digitsApart([low, high], 4);
    return element(
      "tr",
      element("td", titled(run.column.get(name) ?? { name })),
      element("td.figure", bold(number(value, digits))),
      element("td.figure", number(error, 2)),
      element("td.figure", error == null ? "–" : `${number(low, digits)} to ${number(high, digits)}`),
    );
  });
  fill(find("#calibration .answer"), id != null && ["At the best design, ", designLink(id, String(id)), "."]);
  showTable(find("#calibration table"), ["Parameter", "Value", "Standard error", "95% interval"].map((text) => element("th", text)), rows);
  fill(find("#calibration-notes"), notes.map((text) => element("p.notice", text)));
  fill(
    find("#calibration .note"),
    rows.length > 0 && "The errors count the measurements' noise. They take the model to be right, and about linear within the intervals.",
  );
}
