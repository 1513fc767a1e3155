// Lists of variables and constraints. Their items are columns of their own, but are shown folded.

const MOST_UNFOLDED_ROWS = 24;
const FOLDED_ROWS = 10;

const itemsOf = (list) => run.lists.get(list).map((name) => run.column.get(name));

function toggle(key, isOpen) {
  if (isOpen) chosen.unfolded.add(key);
  else chosen.unfolded.delete(key);
}

/** The link that folds or unfolds a card's outputs, and has `show` draw the card again. */
function outputsLink(card, total, show) {
  const isOpen = chosen.unfolded.has(card);
  return link(isOpen ? "Show fewer" : `Show all ${count(total)} outputs`, () => {
    toggle(card, !isOpen);
    show();
  });
}

/** What `content()` returns is built only while it is unfolded. By its `key`, it stays so through an update. */
function folded(key, summary, content) {
  const details = element("details", element("summary", summary));
  const build = () => fill(details, details.firstChild, details.open && content());
  details.open = chosen.unfolded.has(key);
  details.ontoggle = () => {
    toggle(key, details.open);
    build();
  };
  return build();
}

const foldedEntries = (list, entryOf) => folded(list, `All ${count(run.lists.get(list).length)} items`, () => itemsOf(list).map(entryOf));

/** How a list differs from that of the design in the row `reference`. */
function listChange(items, row, reference) {
  const other = reference === baselineRow() ? "the baseline" : `design ${run.ids[reference]}`;
  const changed = items.filter(({ values }) => values[row] !== values[reference]);
  if (changed.length === 0) return `as in ${other}`;
  const distance = (column) => (column.choices ? 0 : Math.abs(placeInBounds(column, row) - placeInBounds(column, reference)));
  const most = changed.reduce((one, next) => (distance(next) > distance(one) ? next : one));
  const [before, after] = [valueText(most, most.values[reference], 4), quantity(most, most.values[row], 4)];
  const example = `${changed.length === 1 ? "" : most.choices ? "first " : "most "}${most.name}, from ${before} to ${after}`;
  return `${count(changed.length)} of ${count(items.length)} differ from ${other}: ${example}`;
}

/** A bar for each item, as tall as its place between the bounds, with a tick at that of the row `reference`. */
function variableListEntry(list, row, reference, entryOf) {
  const items = itemsOf(list);
  const isCompared = reference != null && reference !== row;
  const bar = (column) => {
    const title = `${column.name} ${isUnused(column, row) ? "is unused" : `= ${quantity(column, column.values[row])}`}`;
    const height = (at) => `${4 + 96 * placeInBounds(column, at)}%`;
    const tick = isCompared && element(reference === baselineRow() ? "u.baseline" : "u", { style: `bottom:${height(reference)}` });
    return element("span", { title }, element("i", { style: `height:${height(row)}` }), tick);
  };
  const [{ bounds }] = items;
  const range = bounds && element("small.figure.muted", `${number(bounds[0])} to ${quantity(items[0], bounds[1])}`);
  return [
    element("div.entry", element("span", list), range),
    bounds && [element("div.profile", items.map(bar)), element("div.ends.muted", element("span", "1"), element("span", count(items.length)))],
    isCompared && element("p.note.list-change", listChange(items, row, reference)),
    foldedEntries(list, entryOf),
  ];
}

/** A table's rows. Of a long list only the items with the most `weight` show, until the reader asks. */
function foldedRows(rows, weight, rowOf) {
  const shown = [];
  for (const row of rows) {
    const list = run.listOf.get(row.name);
    if (list == null) shown.push(rowOf(row));
    if (list == null || row.name !== run.lists.get(list)[0]) continue;
    const items = rows.filter(({ name }) => run.listOf.get(name) === list);
    const key = `table ${list}`;
    const isOpen = chosen.unfolded.has(key);
    const isLong = items.length > MOST_UNFOLDED_ROWS;
    const heaviest = () => [...items].sort((one, other) => weight(other) - weight(one)).slice(0, FOLDED_ROWS);
    shown.push((isLong && !isOpen ? heaviest() : items).map(rowOf));
    const text = isOpen ? `Show only the ${FOLDED_ROWS} that bind most` : `Show all ${count(items.length)} items of ${list}`;
    const flip = () => {
      toggle(key, !isOpen);
      showBinding();
    };
    if (isLong) shown.push(element("tr", element("td", { colspan: 5 }, link(text, flip))));
  }
  return shown;
}
