// The selected design: its objectives, the margin on each constraint, its variables and other outputs.

function kindBadge(row) {
  const single = run.objectives.length < 2;
  const kinds = {
    [FRONT]: [single ? "Feasible" : "On the front", "blue"],
    [DOMINATED]: [single ? "Feasible" : "Dominated"],
    [INFEASIBLE]: ["Infeasible", "warning"],
    [SCREENED]: ["Screened", "screened"],
    [FAILED]: ["Failed", "bad"],
    [TIMEOUT]: ["Timed out", "bad"],
  };
  return badge(...kinds[run.kinds[row]]);
}

function showDesign() {
  const row = selectedRow();
  find("#design").hidden = row == null;
  if (row == null) return;
  const id = run.ids[row];
  const input = find("#design-id");
  if (document.activeElement !== input) Object.assign(input, { value: id, ariaInvalid: false });
  const place = run.front.indexOf(row);
  find("#design .segments").hidden = run.front.length < 2;
  find("#previous").disabled = place <= 0;
  find("#next").disabled = place === run.front.length - 1;

  const known = (columns) => columns.filter((column) => column.values[row] != null);
  const group = (title, entries) => entries.length > 0 && [element("h3", title), entries];
  const others = known(run.columns.filter((column) => column.role === "other"));
  const timing = run.seconds[row] != null && `Simulated in ${duration(run.seconds[row])}.`;
  fill(
    find("#design-body"),
    element(
      "div.tags",
      kindBadge(row),
      marks(id),
      id === run.baseline && badge("Baseline", "baseline"),
      run.picks.filter((pick) => pick.id === id).map((pick) => badge(sentence(pick.label))),
    ),
    id in run.reasons && group("Reason", [element("p.reason", run.reasons[id])]),
    group("Doubts", doubtsAbout(id).map((cause) => element("p.reason", `${sentence(cause)}; `, command("mpp show"), " says more."))),
    group("Objectives", known(run.objectives).map((column) => objectiveEntry(column, row))),
    group("Constraints", known(run.constrained).map((column) => constraintEntry(column, row))),
    group("Variables", variableEntries(row)),
    group("Other outputs", others.map((column) => entry(column, row))),
    group("Tasks", taskEntries(id)),
    id in run.logs && group("End of its log", [element("pre", run.logs[id])]),
    element("p.note", baselineNote(row)),
    element("p.note", run.imported.has(id) ? "From the warm start; it cost no budget." : timing),
  );
}

function entry(column, row, { between, below } = {}) {
  const value = column.values[row];
  const unit = column.unit && element("span.muted", ` ${column.unit}`);
  const exact = { title: column.choices?.[value] ?? value };
  const figure = element("span.figure", exact, bold(valueText(column, value, 6)), unit, changeFromBaseline(column, row));
  return element(between ? "div.entry.ranged" : "div.entry", element("span", labelled(column)), between, figure, below);
}

function objectiveEntry(column, row) {
  const [low, high] = extent(column, run.front);
  const best = column.sense === "minimize" ? low : high;
  const comparison = run.front.length > 0 && (column.values[row] === best ? "the best" : `best ${number(best)}`);
  return entry(column, row, { below: [element("small.muted", column.sense), element("small.figure.muted", comparison)] });
}

function constraintEntry(column, row) {
  const [room, limit] = margin(column, column.values[row]);
  const share = limit && column.equals == null ? ` (${percent(Math.abs(room / limit))})` : "";
  const text = `${room < 0 ? "broken by" : "margin"} ${number(Math.abs(room), 3)}${share}`;
  const verdict = element(room < 0 ? "small.figure.broken" : "small.figure.muted", text);
  return [
    entry(column, row, { below: [element("small.muted", limitText(column)), verdict] }),
    column.count && foldedEntries(column.name, (item) => constraintEntry(item, row)),
  ];
}

function variableEntries(row) {
  return run.variables.map((column) => {
    const list = run.listOf.get(column.name);
    if (list == null) return variableEntry(column, row);
    return column.name === run.lists.get(list)[0] && variableListEntry(list, row);
  });
}

function variableEntry(column, row) {
  if (column.choices) return entry(column, row);
  const { share } = scale(column, column.bounds);
  const mark = (shape, at) => element(shape, { style: `left:${100 * share(column.values[at])}%` });
  const title = `Between ${number(column.bounds[0])} and ${quantity(column, column.bounds[1])}`;
  const marks = [baselineRow() != null && mark("i.baseline", baselineRow()), mark("i", row)];
  return entry(column, row, { between: element("div.track", { title }, marks) });
}

for (const [button, step] of [["#previous", -1], ["#next", 1]]) {
  find(button).onclick = () => select(run.front[run.front.indexOf(selectedRow()) + step]);
}
find("#design-id").oninput = ({ target }) => {
  const row = run.row.get(Number(target.value));
  target.ariaInvalid = row == null;
  select(row);
};
