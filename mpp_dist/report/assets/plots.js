// What the plotly charts and the tooltip share.

/** plotly reads tags in its labels. */
const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

/** plotly fails near the largest and the smallest floats, which solvers do write. */
function plottable(value) {
  if (value == null || Math.abs(value) > 1e300) return null;
  return Math.abs(value) < 1e-300 ? 0 : value;
}

function axis(title, more = {}) {
  return {
    title: { text: literal(title), standoff: 10, font: { size: 12, color: COLOUR.ink } },
    gridcolor: COLOUR.grid,
    linecolor: COLOUR.dominated,
    showline: true,
    zeroline: false,
    exponentformat: "power",
    minexponent: 5,
    ticklabelstandoff: 4,
    automargin: true,
    ...more,
  };
}

function columnAxis(column) {
  const direction = column.sense ? `  ·  ${better(column)}` : "";
  const title = column.name === "id" ? "simulation (id)" : shortened(titled(column), 50) + direction;
  const ticks = column.choices && sampled([...column.choices.keys()], 20);
  return axis(title, {
    type: column.log ? "log" : "linear",
    ...(ticks && { tickvals: ticks, ticktext: ticks.map((place) => literal(shortened(column.choices[place], 24))) }),
  });
}

function plot(node, traces, layout, buttons = []) {
  const common = {
    font: { family: FONT, size: 11, color: COLOUR.muted },
    hoverlabel: { bgcolor: COLOUR.ink, bordercolor: COLOUR.ink, font: { family: FONT, color: COLOUR.card } },
    modebar: { bgcolor: COLOUR.card, color: COLOUR.dominated, activecolor: COLOUR.ink },
    margin: { l: 10, r: 12, t: 10, b: 10 },
    width: node.clientWidth,
    height: node.clientHeight,
    separators: ".",
    showlegend: false,
    uirevision: true,
  };
  const config = {
    displaylogo: false,
    displayModeBar: buttons.length > 0 && "hover",
    modeBarButtons: [buttons],
    doubleClick: "autosize",
    showTips: false,
    toImageButtonOptions: { filename: "front", scale: 2 },
  };
  for (const trace of traces) {
    for (const side of ["x", "y", "z"]) trace[side] &&= trace[side].map(plottable);
  }
  return Plotly.react(node, traces, { ...common, ...layout }, config);
}

/** Make the points of a plotted chart, which carry their ids as `customdata`, selectable. */
function makeSelectable(node, columnsShown) {
  const rowOf = (event) => run.row.get(event.points[0].customdata);
  node.on("plotly_click", (event) => select(rowOf(event)));
  node.on("plotly_hover", (event) => showTooltip(rowOf(event), columnsShown()));
  node.on("plotly_unhover", () => showTooltip());
  node.addEventListener("pointerleave", () => showTooltip());
}

const pointer = { x: 0, y: 0, row: undefined };
addEventListener("pointermove", (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY }), true);

function showTooltip(row, columns) {
  pointer.row = row;
  const tooltip = find("#tooltip");
  tooltip.hidden = row == null;
  if (tooltip.hidden) return;
  const known = [...new Set(columns)].filter((column) => column.name !== "id" && column.values[row] != null);
  fill(
    tooltip,
    bold(`Design ${run.ids[row]}`),
    marks(run.ids[row]).map((mark) => mark && [" ", mark]),
    known.map((column) => element("div", `${column.name}: ${quantity(column, column.values[row])}`)),
    run.ids[row] in run.reasons && element("div", run.reasons[run.ids[row]]),
  );
  const place = (at, size, room) => `${at + 14 + size < room ? at + 14 : Math.max(0, at - 14 - size)}px`;
  tooltip.style.left = place(pointer.x, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(pointer.y, tooltip.offsetHeight, innerHeight);
}
