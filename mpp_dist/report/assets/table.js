// The table of the designs that the charts show and that pass the filters, and its export.

const TABLE_ROWS = 15;
const MOST_TABLE_COLUMNS = 40;
const KIND_ORDER = [FRONT, DOMINATED, INFEASIBLE, SCREENED, REPEAT, COPY, COARSE];

/** Every row of the table, in its order. */
let tableRows = [];

/** A list of variables has one column, which stands for its profile. */
function tableColumns() {
  const inputs = [...run.variables, ...run.uncertain].flatMap((column) => {
    const list = run.listOf.get(column.name);
    if (list == null || column.choices) return [column];
    return column.name === run.lists.get(list)[0] ? [{ name: list, unit: column.unit, isProfile: true }] : [];
  });
  const outputs = [...new Set([...run.objectives, ...run.constrained])].slice(0, MOST_TABLE_COLUMNS / 2);
  const wanted = [...chosen.filters.keys()].filter((name) => name !== "id").map((name) => run.column.get(name));
  const all = [...new Set([...run.objectives, ...wanted, ...outputs, ...inputs, ...run.constrained, ...run.others])];
  return { columns: all.slice(0, MOST_TABLE_COLUMNS), leftOut: all.length - MOST_TABLE_COLUMNS };
}

/** Missing values come last, whichever way the column is sorted. */
function sortTable() {
  const { name, isFalling } = chosen.order;
  const column = name === "id" ? run.column.get(name) : run.columns.find((each) => each.name === name);
  const keyOf = (row) => {
    if (!column) return KIND_ORDER.indexOf(run.kinds[row]);
    const value = column.values[row];
    return value == null || !(column.text || column.choices) ? value : valueText(column, value);
  };
  const compare = column?.text || column?.choices ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
  const place = new Map(run.steps.map((row, index) => [row, index]));
  const keyed = tableRows.map((row) => ({ row, key: keyOf(row), tie: place.get(row) ?? place.size + row }));
  keyed.sort((a, b) => (a.key == null) - (b.key == null) || (isFalling ? -1 : 1) * compare(a.key, b.key) || a.tie - b.tie);
  tableRows = keyed.map(({ row }) => row);
}

function drawTable(shown) {
  tableRows = shown.filter(({ name }) => name !== "filtered out").flatMap(({ rows }) => rows);
  sortTable();
  showTablePage();
}

/** The name is null for the column of kinds. */
function sortingHeader(name, title, side = "") {
  const isSorted = chosen.order.name === name;
  const onclick = () => {
    Object.assign(chosen, { order: { name, isFalling: isSorted && !chosen.order.isFalling }, tablePage: 0 });
    sortTable();
    showTablePage();
  };
  const sort = isSorted ? (chosen.order.isFalling ? "descending" : "ascending") : "none";
  return element(`th.${side}`, { "aria-sort": sort }, element("button.link", { type: "button", onclick }, columnName(title)));
}

function tableCell(column, row) {
  if (column.isProfile) return element("td", profileLine(column.name, row));
  if (column.text || column.choices) {
    const text = valueText(column, column.values[row]);
    return element("td", { title: text }, shortened(text, 30));
  }
  return element(breaks(column, row) ? "td.broken" : "td", figureAt(column, row), chanceUnder(column, row));
}

function showTablePage() {
  const { columns, leftOut } = tableColumns();
  const pages = Math.max(Math.ceil(tableRows.length / TABLE_ROWS), 1);
  chosen.tablePage = Math.min(chosen.tablePage, pages - 1);
  const first = chosen.tablePage * TABLE_ROWS;
  const rows = tableRows.slice(first, first + TABLE_ROWS);
  showTable(
    find("#table table"),
    [
      sortingHeader("id", "Design"),
      sortingHeader(null, "Kind", "left"),
      columns.map((column) => (column.isProfile ? element("th", columnName(titled(column))) : sortingHeader(column.name, titled(column)))),
    ],
    rows.map((row) =>
      element(
        "tr",
        { "aria-current": row === selectedRow(), onclick: () => select(row) },
        element("td", designLink(run.ids[row], String(run.ids[row]))),
        element("td.left", kindBadge(row), spaced(marks(row))),
        columns.map((column) => tableCell(column, row)),
      ),
    ),
  );
  const range = `${count(first + 1)} to ${count(first + rows.length)} of ${count(tableRows.length)}`;
  fill(find("#table-range"), rows.length > 0 ? range : "No design passes the filters.");
  find("#table .segments").hidden = pages === 1;
  find("#table-previous").disabled = chosen.tablePage === 0;
  find("#table-next").disabled = chosen.tablePage === pages - 1;
  find("#export-csv").disabled = find("#export-json").disabled = rows.length === 0;
  fill(
    find("#table .note"),
    "It lists the kinds of design that are ticked above the first chart. Click a heading to sort. An export has every page and every digit",
    leftOut > 0 ? `, and the ${counted(leftOut, "column")} for which there is no room here.` : ".",
    run.hasErrors && ` ${ESTIMATE_NOTE}`,
    isSample() && [" This page holds only a sample of the run; ", everyEvaluation(), " has the rest."],
  );
}

for (const [button, step] of [["#table-previous", -1], ["#table-next", 1]]) {
  find(button).onclick = () => {
    chosen.tablePage += step;
    showTablePage();
  };
}

// The export has the columns of `mpp export`, and writes its cells by the rules of results/export.py.

/** A spreadsheet runs a cell that starts with one of these, and some trim the cell first. */
const NEEDS_MARK = /^([\s\x1c-\x1f\x85]*[=+\-@＝＋－＠']|[\t\r\n]|$)/;
const NEEDS_QUOTES = /[",;\t\r\n]|^\s|\s$/;

function readsAsJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** In an `untyped` column, text that could be taken for a number is marked as text too. */
function csvCell(value, untyped) {
  if (value == null) return "";
  const needsMark = typeof value === "string" && (NEEDS_MARK.test(value) || (untyped && readsAsJson(value)));
  const text = typeof value === "string" ? `${needsMark ? "'" : ""}${value}` : JSON.stringify(value);
  return NEEDS_QUOTES.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

const exportedValue = ({ same, values }, row) => (values ?? run.columns[same].values)[row];

function tableAsCsv() {
  const header = run.export.map(({ name }) => csvCell(name));
  const lines = tableRows.map((row) => run.export.map((column) => csvCell(exportedValue(column, row), column.untyped)));
  return [header, ...lines].map((cells) => `${cells.join(",")}\n`).join("");
}

function tableAsJson() {
  const entry = (column, row) => `${JSON.stringify(column.name)}: ${JSON.stringify(exportedValue(column, row))}`;
  return `[\n${tableRows.map((row) => `{${run.export.map((column) => entry(column, row)).join(", ")}}`).join(",\n")}\n]\n`;
}

for (const [form, type, text] of [["csv", "text/csv", tableAsCsv], ["json", "application/json", tableAsJson]]) {
  find(`#export-${form}`).onclick = () => {
    const href = URL.createObjectURL(new Blob([text()], { type }));
    element("a", { href, download: `${run.summary.name}-designs.${form}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
}
