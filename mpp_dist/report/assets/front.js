// The front's card: its controls, the charts that suit the number of objectives, and the suggested designs.

const showsScatter = () => run.objectives.length < 3 || (chosen.view ? chosen.view === "scatter" : run.front.length === 0);
const showsSpace = () => !showsScatter() && run.objectives.length === 3 && canDrawSpace();

/** The constraints that the design nearest to feasible breaks; none when there is a front. */
const blockers = () => run.constrained.filter((column) => run.picks[0] && breaks(column, run.row.get(run.picks[0].id)));

function scatterColumns() {
  const [first, second] = run.objectives;
  const [blocker] = blockers();
  let [x, y] = second ? [first, second] : [run.column.get("id"), first];
  if (!first) [x, y] = [run.variables[0], run.outputs[0] ?? run.variables.at(-1)];
  // If every design was screened, an objective may have no value at all.
  if (having([x], run.solved).length === 0) x = run.column.get("id");
  if (blocker && blocker !== x) y = blocker;
  if (having([y], run.solved).length === 0) y = run.column.get("id");
  return [run.column.get(chosen.x) ?? x, run.column.get(chosen.y) ?? y];
}

const frontScatter = new Scatter(
  find("#scatter"),
  () => {
    const columns = scatterColumns();
    const overTime = run.objectives.length === 1 && run.front.length > 0 && columns[0].name === "id" && columns[1].sense;
    const labels = [...compromiseLabel(columns), ...baselineLabel()];
    const traces = [overTime && bestSoFar(), columns.every(({ waiting }) => waiting?.length > 0) && waitingDesigns(columns)].filter(Boolean);
    return { columns, layers: [...layers(), ...addedLayer(), ...baselineLayer()], traces, labels };
  },
  (drawn, inView) =>
    noteOnFront(
      "Click a point to select it. Drag to zoom, double-click to go back.",
      drawn < inView && ` ${count(inView - drawn)} overlapping points appear as you zoom in.`,
      unplacedNote(scatterColumns()),
    ),
);

function unplacedNote(columns) {
  const unplaced = shows("screened") ? run.screened.length - having(columns, run.screened).length : 0;
  const lacking = columns.filter((column) => having([column], run.screened).length < run.screened.length);
  return unplaced > 0 && ` ${counted(unplaced, "screened design")} can't be drawn, for lack of ${listed(lacking.map(labelled))}.`;
}

function noteOnFront(...text) {
  const sample = `This page holds ${count(run.ids.length)} of the evaluations; its figures count them all.`;
  const estimates = run.hasErrors && ` ${ESTIMATE_NOTE}`;
  fill(find("#front-note"), text, estimates, isSample() && ` ${sample}`);
}

/** It stands on the front's better side, where no point can be. */
function compromiseLabel(columns) {
  const tradeOff = run.objectives.length === 2 && columns[0] !== columns[1] && columns.every(({ sense }) => sense);
  if (!tradeOff || run.steps.length < 3) return [];
  const [left, below] = columns.map(({ sense }) => sense === "minimize");
  const side = { xanchor: left ? "right" : "left", yanchor: below ? "top" : "bottom" };
  const shift = { xshift: left ? -7 : 7, yshift: below ? -6 : 6 };
  return [{ row: run.row.get(run.suggested[0].id), text: "Compromise", ...side, ...shift }];
}

function waitingDesigns([x, y]) {
  const marker = { symbol: "square-open", size: 15, color: COLOUR.ink };
  return { name: "waiting", mode: "markers", hoverinfo: "skip", marker, x: x.waiting, y: y.waiting };
}

function bestSoFar() {
  const [{ values, sense }] = run.objectives;
  const sign = sense === "minimize" ? 1 : -1;
  const [x, y] = [[], []];
  for (const row of run.solved) {
    if (![FRONT, DOMINATED].includes(run.kinds[row]) || sign * values[row] >= sign * y.at(-1)) continue;
    x.push(run.ids[row]);
    y.push(values[row]);
  }
  const line = { shape: "hv", color: COLOUR.front, width: 2 };
  return { name: "best so far", mode: "lines", hoverinfo: "skip", line, x: [...x, run.ids.at(-1)], y: [...y, y.at(-1)] };
}

async function drawFront() {
  for (const card of ["#front", "#links", "#table"]) find(card).hidden = run.solved.length === 0;
  if (run.solved.length === 0) return;
  showControls();
  showWhatBlocks();
  showWeights();
  const shown = layers();
  if (!showsScatter()) {
    drawPairs(shown, showsSpace());
    noteOnFront(
      "Arrows point the better way. Click a point to select it, double-click a panel to enlarge it.",
      showsSpace() && " Drag the 3D view to turn it.",
      showsSpace() && shown.some(({ rows }) => rows.length > MOST_IN_SPACE) && " It shows a sample of the points.",
      run.objectives.length === 3 && !showsSpace() && " The 3D view needs WebGL, which this browser lacks.",
      run.objectives.length > MOST_PAIRED && ` The scatter has the objectives after the first ${MOST_PAIRED}.`,
      unplacedNote(run.objectives),
    );
  }
  drawParallel(shown);
  drawProfiles(shown);
  drawTable(shown);
  await Promise.all([showsScatter() && frontScatter.draw(), markFront()]);
}

/** The part of the card that changes with the selection. */
async function markFront() {
  if (run.solved.length === 0) return;
  showPicks();
  markParallel();
  markProfiles();
  showTablePage();
  if (showsScatter()) return frontScatter.mark();
  markPairs();
  if (showsSpace()) await drawSpace(layers());
}

function showControls() {
  const single = run.objectives.length < 2;
  const title = noneIsFeasible() ? "Nearest to feasible" : (["Results", "Best so far"][run.objectives.length] ?? "The front");
  fill(find("#front-title"), title);
  find("#show-dominated + .dot").classList.toggle("front", run.objectives.length === 0);
  find("#baseline-key").hidden = baselineRow() == null;
  find("#views").hidden = run.objectives.length < 3;
  fill(find("#view-overview"), run.objectives.length === 3 && canDrawSpace() ? "3D and pairs" : "Pairs");
  find("#view-overview").ariaPressed = !showsScatter();
  find("#view-scatter").ariaPressed = showsScatter();
  for (const part of ["#scatter", "#x-control", "#y-control"]) find(part).hidden = !showsScatter();
  find("#overview").hidden = showsScatter();
  space.node.hidden = !showsSpace();

  const best = countOf(FRONT);
  fill(find("#front-count"), single ? "Best" : `Front (${count(best)})`).parentNode.hidden = best === 0;
  const labels = {
    dominated: ["Feasible", "Other feasible"][run.objectives.length] ?? "Dominated",
    infeasible: run.hasEstimates ? "Infeasible or not sure enough" : "Infeasible",
    copies: "Scattered copies",
    added: "Queued by you",
  };
  for (const name of [...Object.keys(OPTIONAL_LAYERS), "added"]) {
    const box = find(`#show-${name}`);
    const amount = name === "added" ? run.added.size : countOf(OPTIONAL_LAYERS[name]);
    Object.assign(box, { checked: shows(name), disabled: amount === 0 });
    fill(box.parentNode.lastChild, `${labels[name] ?? sentence(name)} (${count(amount)})`);
    box.parentNode.hidden = amount === 0 && !["dominated", "infeasible"].includes(name);
  }
  find("#estimate-key").hidden = !(showsScatter() ? scatterColumns() : run.objectives).some(({ errors }) => errors);

  const names = [...run.column.keys()];
  const [x, y] = scatterColumns();
  offer(find("#x"), names, x.name);
  offer(find("#y"), names, y.name);
  offer(find("#colour"), names, colourColumn().name);
  find("#colour-control").hidden = find("#colour-key").hidden = single || best === 0;
  fill(find("#colour-key"), colourKey(colourColumn()));
}

function colourKey(column) {
  if (column.choices) {
    const colour = frontColour();
    const examples = [...new Map(run.front.map((row) => [column.values[row], row]))].sort(([a], [b]) => a - b);
    return examples.slice(0, 12).map(([place, row]) =>
      element("span", element("i.dot", { style: `background:${colour(row)}` }), shortened(column.choices[place], 24)),
    );
  }
  const [low, high] = extent(column, run.front);
  const ramp = element("i.ramp", { style: `background:linear-gradient(to right,${RAMP})` });
  const digits = digitsApart([low, high], 3);
  return element("span", valueText(column, low, digits), ramp, quantity(column, high, digits));
}

function showWhatBlocks() {
  const notice = find("#blocked");
  notice.hidden = !noneIsFeasible();
  if (notice.hidden) return;
  if (run.nearest.length === 0) {
    const lacking = run.coarse.length > 0 ? `There is no result at ${lastLevel()}` : "No design has been simulated without scatter";
    fill(notice, bold("No design is feasible yet."), ` ${lacking}, and only such a result can reach the front.`);
    return;
  }
  const neverMet = run.constraints.filter(({ name, broken }) => broken === 1 && !run.listOf.has(name)).slice(0, 3).map(({ name, closest }) => {
    const column = run.column.get(name);
    return ` No design meets ${column.isMargin ? labelled(column) : name} ${limitText(column)}; the closest reached ${quantity(column, closest)}.`;
  });
  const broken = listed(blockers().map((column) => column.name));
  const clash = ` Each constraint is met somewhere, but never all at once. The nearest design breaks ${broken}.`;
  const unsure = ` The nearest design is within its limits, but its chance of keeping ${broken ? `the limit on ${broken}` : "them all"} is too low.`;
  const isUnsure = run.hasEstimates && !run.constrained.some((column) => isPastLimit(column, run.row.get(run.picks[0].id)));
  const unscreened = run.screened.length === run.solved.length && " None has passed the screens.";
  fill(notice, bold("No design is feasible."), unscreened, neverMet.length > 0 ? neverMet : isUnsure ? unsure : broken && clash);
}

function showPicks() {
  const compared = run.suggested.length > 0 && baselineRow() != null;
  const picks = [...run.suggested, ...(compared ? [{ label: "baseline", id: run.baseline }] : [])];
  const rows = picks.map(({ id }) => run.row.get(id));
  const blocking = run.constrained.filter((column) => rows.some((row) => breaks(column, row)));
  const others = noneIsFeasible() ? blocking.slice(0, 6) : run.outputs.slice(0, 8);
  const columns = [...new Set([...run.objectives, ...others])];
  const within = chosen.filters.size > 0 ? " within the filters" : "";
  const header = [(noneIsFeasible() ? "Rank" : "Suggested") + within, "Design", ...columns.map(titled)];
  find("#no-picks").hidden = run.suggested.length > 0 || run.front.length === 0;
  showTable(
    find("#picks"),
    header.map((text) => element("th", columnName(text))),
    picks.map(({ label, id }, index) => {
      const row = rows[index];
      const cells = columns.map((column) => {
        const text = figureAt(column, row, column.sense ? digitsApart(extent(column, rows), 5) : 5);
        const figure = label === `best ${column.name}` ? bold(text) : text;
        return element(breaks(column, row) ? "td.broken" : "td", figure, changeFrom(baselineRow(), column, row), chanceUnder(column, row));
      });
      const attributes = { "aria-current": row === selectedRow(), onclick: () => select(row) };
      return element("tr", attributes, element("td", designLink(id, sentence(abridged(label, 40))), spaced(marks(row))), element("td", id), cells);
    }),
  );
}

/** The fields are made once, so that a live update doesn't cut typing short. A run's objectives never change. */
function showWeights() {
  const box = Object.assign(find("#weights"), { hidden: run.objectives.length < 2 || run.front.length < 2 });
  if (box.hidden || box.children.length > 0) return;
  const fault = element("span.broken", { role: "alert" });
  const onchange = () => {
    const weights = inputs.map((input) => typedLimit(input.value) ?? 1);
    const isValid = weights.every((weight) => weight >= 0) && weights.some(Boolean);
    fill(fault, !isValid && "Type numbers like 2 or 0.5, not all zero. The last weights still hold.");
    if (!isValid) return;
    chosen.weights = new Map(run.objectives.map(({ name }, index) => [name, weights[index]]));
    // The panel follows the new compromise.
    chosen.id = null;
    showFiltered();
  };
  const inputs = run.objectives.map(({ name }) => element("input", { "aria-label": `Weight of ${name}`, placeholder: 1, autocomplete: "off", onchange }));
  const fields = run.objectives.map(({ name }, index) => element("label", abridged(name, 24), inputs[index]));
  fill(box, element("span", { title: "An objective with a greater weight counts for more" }, "Weights in the compromise"), fields, fault);
}

for (const name of ["x", "y", "colour"]) find(`#${name}`).onchange = ({ target }) => choose({ [name]: target.value });
for (const name of [...Object.keys(OPTIONAL_LAYERS), "added"]) {
  find(`#show-${name}`).onchange = ({ target }) => choose({ layers: { ...chosen.layers, [name]: target.checked } });
}
for (const view of ["overview", "scatter"]) find(`#view-${view}`).onclick = () => choose({ view });
