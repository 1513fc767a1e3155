// Lists of variables and constraints. Their items are columns of their own, but are shown folded.

const MOST_UNFOLDED_ROWS = 24;
const FOLDED_ROWS = 10;

const itemsOf = (list) => run.lists.get(list).map((name) => run.column.get(name));

function toggle(key, isOpen) {
  if (isOpen) chosen.unfolded.add(key);
  else chosen.unfolded.delete(key);
}

/** The entries of a list's items, which are built only while they are open. */
function foldedEntries(list, entryOf) {
  const details = element("details", element("summary", `All ${count(run.lists.get(list).length)} items`));
  const build = () => fill(details, details.firstChild, details.open && itemsOf(list).map(entryOf));
  details.open = chosen.unfolded.has(list);
  details.ontoggle = () => {
    toggle(list, details.open);
    build();
  };
  return build();
}

/** A bar for each item, as tall as its place between the bounds. */
function variableListEntry(list, row) {
  const items = itemsOf(list);
  const bar = (column) => {
    const share = scale(column, column.bounds).share(column.values[row]);
    const title = `${column.name} = ${quantity(column, column.values[row])}`;
    return element("i", { title, style: `height:${4 + 96 * share}%` });
  };
  const [{ bounds }] = items;
  const range = bounds && element("small.figure.muted", `${number(bounds[0])} to ${quantity(items[0], bounds[1])}`);
  return [
    element("div.entry", element("span", list), range),
    bounds && element("div.profile", items.map(bar)),
    foldedEntries(list, (column) => variableEntry(column, row)),
  ];
}

/** A table's rows. Of a long list only the items with the most `weight` show, until the reader asks. */
function foldedRows(rows, weight, rowOf, afterList = () => []) {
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
    shown.push(afterList(list));
  }
  return shown;
}
