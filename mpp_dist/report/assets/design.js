// The selected design: its objectives, the margin on each constraint, its variables and other outputs.

/** A coarse result, a repeat and a scattered copy are not judged, and have only their `marks`. */
function kindBadge(row) {
  const single = run.objectives.length < 2;
  const kinds = {
    [FRONT]: [single ? "Feasible" : "On the front", "blue"],
    [DOMINATED]: [single ? "Feasible" : "Dominated"],
    [INFEASIBLE]: [run.constrained.some((column) => isPastLimit(column, row)) || !run.hasEstimates ? "Infeasible" : "Not sure enough", "warning"],
    [SCREENED]: ["Screened", "screened"],
    [FAILED]: ["Failed", "bad"],
    [TIMEOUT]: ["Timed out", "bad"],
  };
  return run.kinds[row] in kinds && badge(...kinds[run.kinds[row]]);
}

const designTags = (row) => [
  kindBadge(row),
  marks(row),
  run.ids[row] === run.baseline && badge("Baseline", "baseline"),
  run.suggested.filter(({ id }) => id === run.ids[row]).map(({ label }) => badge(sentence(abridged(label, 30)) + (chosen.filters.size > 0 ? " within the filters" : ""))),
  !passesFilters(row) && badge("Filtered out"),
];

const group = (title, entries) => entries.length > 0 && [element("h3", title), entries];

/** What was typed for a design: its id, or the text itself, which no design has. */
const typedId = (text) => (/^\d{1,15}$/.test(text.trim()) ? Number(text) : text.trim());

function whyMissing(id) {
  if (typeof id !== "number") return "Type a design's number.";
  if (run.pending.includes(id)) return `Design ${id} has no result yet.`;
  return isSample() ? [`This page holds no design ${id}, but `, everyEvaluation(), " has every design."] : `There is no design ${id}.`;
}

function showDesign() {
  const row = selectedRow();
  find("#design").hidden = run.ids.length === 0;
  const input = find("#design-id");
  if (document.activeElement !== input) input.value = chosen.id ?? run.ids[row] ?? "";
  input.ariaInvalid = row == null && !run.pending.includes(chosen.id);
  const place = run.steps.indexOf(row);
  find("#design .segments").hidden = run.steps.length < 2 && (chosen.filters.size === 0 || run.objectives.length === 1);
  find("#previous").disabled = place <= 0;
  find("#next").disabled = place === run.steps.length - 1;
  showPinControls();
  if (SERVICE) showDesignActions();

  // A log opens at its end, but a live update leaves it where the reader has put it.
  const body = find("#design-body");
  const scrolled = body.dataset.design === String(run.ids[row]) ? body.querySelector("pre")?.scrollTop : null;
  fill(body, row == null ? element("p.notice", whyMissing(chosen.id)) : isComparing() ? sideBySide() : designBody(row));
  body.dataset.design = run.ids[row];
  const log = body.querySelector("pre");
  if (log) log.scrollTop = scrolled ?? log.scrollHeight;
}

function designBody(row) {
  const id = run.ids[row];
  const known = (columns) => columns.filter((column) => column.values[row] != null);
  const timing = run.seconds[row] != null && `Simulated in ${duration(run.seconds[row])}.`;
  const itemEntry = (column) => variableEntry(column, row);
  const pictures = pictureEntries(id);
  return [
    element("div.tags", designTags(row)),
    element("p.note.basis", basisNote(row)),
    id in run.reasons && group("Reason", [element("p.reason", run.reasons[id])]),
    id in run.logs && group("End of its log", [element("pre", run.logs[id])]),
    group("Doubts", doubtsAbout(id).map((cause) => element("p.reason", sentence(cause), SERVICE ? "." : ["; ", command("mpp show"), " says more."]))),
    pictures.slice(0, LEADING_PICTURES),
    group("Objectives", known(run.objectives).map((column) => objectiveEntry(column, row))),
    group("Constraints", known(run.constrained).map((column) => constraintEntry(column, row))),
    group("Confirmation", confirmationEntries(id)),
    group("Variables", variableEntries(itemEntry, (list) => variableListEntry(list, row, baselineRow(), itemEntry))),
    group("Uncertain inputs", run.uncertain.map((column) => entry(column, row, { below: inputNote(column, row) }))),
    group("Other outputs", known(run.others).map((column) => entry(column, row))),
    group("More pictures", pictures.slice(LEADING_PICTURES)),
    group("Tasks", taskEntries(id)),
    element("p.note", baselineNote(row)),
    element("p.note", run.imported.has(id) ? "From the warm start; it cost no budget." : timing),
  ];
}

function entry(column, row, { between, below } = {}) {
  const value = column.values[row];
  const unit = column.unit && !isUnused(column, row) && element("span.muted", ` ${column.unit}`);
  const exact = { title: errorAt(column, row) == null ? (column.choices?.[value] ?? value) : `An estimate: ${value}` };
  const change = !isInput(column) && changeFrom(baselineRow(), column, row);
  const figure = element("span.figure", exact, bold(figureAt(column, row, 6)), unit, change);
  // One simulation gives a value, and no statistic.
  const name = column.statistic && errorAt(column, row) == null ? column.name : labelled(column);
  const lines = [below, simulatedLine(column, row)];
  return element(between ? "div.entry.ranged" : "div.entry", element("span", name), between, figure, lines);
}

function objectiveEntry(column, row) {
  const bestValue = bestOf(column, run.front);
  const best = run.front.find((other) => column.values[other] === bestValue);
  const isBest = run.kinds[row] === FRONT && column.values[row] === bestValue;
  const comparison = best != null && (isBest ? "the best" : `best ${figureParts(column, best)[0]}`);
  return entry(column, row, { below: [element("small.muted", column.sense), element("small.figure.muted", comparison)] });
}

function constraintEntry(column, row) {
  const [room, limit] = margin(column, column.values[row]);
  const share = limit && column.equals == null ? ` (${percent(Math.abs(room / limit))})` : "";
  const about = errorAt(column, row) == null ? "" : "≈\u00a0";
  const text = `${run.kinds[row] === COARSE ? "coarse: " : ""}${room < 0 ? "broken by" : "margin"} ${about}${number(Math.abs(room), 3)}${share}`;
  const verdict = element(room < 0 ? "small.figure.broken" : "small.figure.muted", text);
  return [
    entry(column, row, { below: [element("small.muted", limitText(column)), verdict, chanceLines(column, row)] }),
    column.count && foldedEntries(column.name, (item) => constraintEntry(item, row)),
  ];
}

function variableEntries(entryOf, listEntryOf) {
  return run.variables.map((column) => {
    const list = run.listOf.get(column.name);
    if (list == null) return entryOf(column);
    return column.name === run.lists.get(list)[0] && listEntryOf(list);
  });
}

function scatterText({ scatter: { distribution, size, is_percent: isPercent }, unit }) {
  const amount = isPercent ? `${number(size)}%` : quantity({ unit }, size);
  return `${distribution} scatter, ${distribution === "uniform" ? "±" : "σ\u00a0="}\u00a0${amount}`;
}

/** The line under a variable or an uncertain input: its scatter or mean, and the baseline's value. */
function inputNote(column, row) {
  const parts = [
    column.mean != null && column.mean !== column.values[row] && `mean ${quantity(column, column.mean)}`,
    column.scatter && scatterText(column),
    column.role === "variable" && baselineValue(column, row),
  ].filter(Boolean);
  return parts.length > 0 && element("small.wide.figure.muted", parts.map((part, index) => [index > 0 && "; ", part]));
}

/** The catalogue's row for a chosen part, folded. */
function partEntries({ name, values: places }, entryOf) {
  const catalogue = run.catalogues.get(run.listOf.get(name) ?? name);
  const asColumn = ([title, cells]) => ({
    name: title,
    text: cells.some((cell) => typeof cell === "string"),
    values: places.map((place) => cells[place]),
  });
  return catalogue && folded(`part ${name}`, "Its row in the catalogue", () => catalogue.map(asColumn).map(entryOf));
}

function variableEntry(column, row) {
  const below = inputNote(column, row);
  if (isUnused(column, row)) return entry(column, row, { below });
  if (column.choices) return [entry(column, row, { below }), partEntries(column, (each) => entry(each, row))];
  const mark = (shape, at) => element(shape, { style: `left:${100 * placeInBounds(column, at)}%` });
  const title = `Between ${number(column.bounds[0])} and ${quantity(column, column.bounds[1])}`;
  const marks = [baselineRow() != null && mark("i.baseline", baselineRow()), mark("i", row)];
  return entry(column, row, { between: element("div.track", { title }, marks), below });
}

/** A link that selects a design and brings the panel into view, which on a narrow screen is far away. */
function designLink(id, text = `design ${id}`) {
  return link(text, () => {
    selectId(id);
    const panel = find("#design");
    panel.scrollTop = 0;
    const { top } = panel.getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) panel.scrollIntoView({ block: "start" });
  });
}

const designLinks = (ids, most) => [
  ids.slice(0, most).map((id, index) => [index > 0 && ", ", designLink(id, String(id))]),
  ids.length > most && " and more",
];

for (const [button, step] of [["#previous", -1], ["#next", 1]]) {
  find(button).onclick = () => select(run.steps[run.steps.indexOf(selectedRow()) + step]);
}
find("#design-id").oninput = ({ target }) => selectId(typedId(target.value));
