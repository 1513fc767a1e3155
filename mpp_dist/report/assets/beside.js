// Two designs side by side: the pinned one, and the selected one.

const pinnedRow = () => run.row.get(chosen.pinned);
const isComparing = () => pinnedRow() != null && selectedRow() != null && pinnedRow() !== selectedRow();

function showPinControls() {
  const input = find("#beside-id");
  const isMissing = chosen.pinned != null && pinnedRow() == null;
  if (document.activeElement !== input) input.value = chosen.pinned ?? "";
  input.ariaInvalid = isMissing;
  fill(find("#pin"), chosen.pinned == null ? "Pin this one" : "Unpin").disabled = chosen.pinned == null && selectedRow() == null;
  const waiting = pinnedRow() != null && pinnedRow() === selectedRow() && "Now select another design.";
  fill(find("#beside-note"), isMissing ? whyMissing(chosen.pinned) : waiting);
}

function pairedEntry(column) {
  const rows = [pinnedRow(), selectedRow()];
  const isSame = column.values[rows[0]] === column.values[rows[1]] && isUnused(column, rows[0]) === isUnused(column, rows[1]);
  const cell = (row) =>
    element(
      `span.figure.${breaks(column, row) ? "broken" : isSame ? "muted" : ""}`,
      figureAt(column, row),
      row === rows[1] && !isSame && changeFrom(rows[0], column, row),
      chanceUnder(column, row),
    );
  const name = element("span", titled(column), column.limits && element("span.change", limitText(column)));
  const part = column.choices && !rows.some((row) => isUnused(column, row)) && partEntries(column, pairedEntry);
  return [element("div.entry.paired", name, rows.map(cell)), part, column.count && foldedEntries(column.name, pairedEntry)];
}

function sideBySide() {
  const rows = [pinnedRow(), selectedRow()];
  const known = (columns) => columns.filter((column) => rows.some((row) => column.values[row] != null));
  const head = (row) => element("span.figure", bold(`Design ${run.ids[row]}`), element("div.tags", designTags(row)));
  const listEntry = (list) => variableListEntry(list, rows[1], rows[0], pairedEntry);
  const pictures = pictureEntries(...rows.map((row) => run.ids[row]));
  return [
    element("div.entry.paired.heads", element("span"), rows.map(head)),
    pictures.slice(0, LEADING_PICTURES),
    group("Objectives", known(run.objectives).map(pairedEntry)),
    group("Constraints", known(run.constrained).map(pairedEntry)),
    group("Variables", variableEntries(pairedEntry, listEntry)),
    group("Uncertain inputs", run.uncertain.map(pairedEntry)),
    group("Other outputs", known(run.others).map(pairedEntry)),
    group("More pictures", pictures.slice(LEADING_PICTURES)),
    element(
      "p.note",
      `Signed figures are changes from design ${chosen.pinned}, which has the dotted ring and lines.`,
      rows.some((row) => isEstimated(run.columns, row)) && ` ${ESTIMATE_NOTE}`,
    ),
  ];
}

function pin(id) {
  chosen.pinned = id;
  showSelection();
}

find("#pin").onclick = () => {
  // The default selection follows the filters and the run, and would otherwise move away.
  chosen.id ??= run.ids[selectedRow()];
  pin(chosen.pinned == null ? chosen.id : null);
};
find("#beside-id").oninput = ({ target }) => pin(target.value.trim() === "" ? null : typedId(target.value));
