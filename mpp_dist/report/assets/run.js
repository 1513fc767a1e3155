// The run's data, and what the reader has chosen. An evaluation is addressed by its row in the columns.

const FRONT = "p";
const DOMINATED = "d";
const INFEASIBLE = "i";
const SCREENED = "s";
const FAILED = "f";
const TIMEOUT = "t";

let run;
/** What the models say, which a live page gets apart from the run, and less often. Null until then. */
let models = null;

/** Outlives a live update, so it holds ids and names and never rows. Null means the default. */
const chosen = {
  id: null,
  view: null,
  x: null,
  y: null,
  colour: null,
  dominated: null,
  infeasible: null,
  screened: null,
  failureX: null,
  failureY: null,
  filters: new Map(),
  axisPage: 0,
  keptAxes: new Set(),
  unfolded: new Set(),
};

function adopt(data) {
  const rowsOf = (...kinds) => data.ids.flatMap((_, row) => (kinds.includes(data.kinds[row]) ? [row] : []));
  // No variable or output can be called "id".
  const numeric = [{ name: "id", values: data.ids }, ...data.columns.filter((column) => !column.text)];
  const objectives = data.columns.filter((column) => column.sense);
  const first = objectives[0]?.values;
  const listOf = new Map(data.lists.flatMap(([list, items]) => items.map((item) => [item, list])));
  // A constrained list is represented by the column of its worst item.
  const unlisted = data.columns.filter((column) => !listOf.has(column.name));
  run = {
    ...data,
    lists: new Map(data.lists),
    listOf,
    imported: new Set(data.imported),
    doubts: data.doubts.map((doubt) => ({ ...doubt, ids: new Set(doubt.ids) })),
    objectives,
    variables: data.columns.filter((column) => column.role === "variable"),
    // Without objectives, whatever the simulation gave is what the run is about.
    outputs: unlisted.filter(({ role, text }) => role === "output" || (role === "other" && !text && !first)),
    constrained: unlisted.filter((column) => column.limits),
    column: new Map(numeric.map((column) => [column.name, column])),
    row: new Map(data.ids.map((id, row) => [id, row])),
    front: rowsOf(FRONT).sort((one, other) => first[one] - first[other]),
    dominated: rowsOf(DOMINATED),
    infeasible: rowsOf(INFEASIBLE),
    screened: rowsOf(SCREENED),
    solved: rowsOf(FRONT, DOMINATED, INFEASIBLE, SCREENED),
    failed: rowsOf(FAILED, TIMEOUT),
  };
}

const selectedRow = () => run.row.get(chosen.id) ?? run.row.get(run.picks[0]?.id) ?? baselineRow() ?? run.solved[0] ?? run.failed[0];
const noneIsFeasible = () => run.summary.feasible === 0;
const showsDominated = () => chosen.dominated ?? run.objectives.length < 2;
const showsInfeasible = () => chosen.infeasible ?? run.front.length === 0;
const showsScreened = () => chosen.screened ?? run.front.length === 0;
/** A screened design lacks the outputs of its later stages, and has no place on their axes. */
const having = (columns, rows) => rows.filter((row) => columns.every(({ values }) => values[row] != null));
const doubtsAbout = (id) => run.doubts.filter(({ ids }) => ids.has(id)).map(({ cause }) => cause);
const marks = (id) => [run.imported.has(id) && badge("Imported"), doubtsAbout(id).length > 0 && badge("Suspect", "warning")];
const labelled = (column) => (column.count ? `${column.name}, worst of ${count(column.count)}` : column.name);
const titled = (column) => (column.unit ? `${labelled(column)} (${column.unit})` : labelled(column));
const better = (column) => (column.sense === "minimize" ? "lower is better" : "higher is better");

function valueText(column, value, digits) {
  if (value == null) return "–";
  if (column.text) return value;
  if (column.name === "id") return String(Math.round(value));
  return column.choices ? column.choices[Math.round(value)] : number(value, digits);
}

const quantity = (column, value, digits) =>
  valueText(column, value, digits) + (column.unit ? `\u00a0${column.unit}` : "");

const breaks = (column, row) => Boolean(column.limits) && column.values[row] != null && margin(column, column.values[row])[0] < 0;

function limitText(column) {
  const [low, high] = column.limits;
  if (column.equals != null) return `= ${number(column.equals)} ± ${quantity(column, (high - low) / 2, 3)}`;
  if (low == null) return `≤ ${quantity(column, high)}`;
  return high == null ? `≥ ${quantity(column, low)}` : `${number(low)} to ${quantity(column, high)}`;
}

/** The distance to the nearest limit, negative when it is broken, and that limit. */
function margin(column, value) {
  const [low, high] = column.limits;
  const [above, below] = [value - (low ?? -Infinity), (high ?? Infinity) - value];
  return above < below ? [above, low] : [below, high];
}

function extent(column, rows) {
  let [low, high] = [Infinity, -Infinity];
  for (const row of rows) {
    const value = column.values[row];
    if (value == null) continue;
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 1];
}

/** From a column's values to 0..1 and back, on the column's own scale. */
function scale(column, [low, high]) {
  const [bend, unbend] = column.log ? [Math.log, Math.exp] : [Number, Number];
  const [start, size] = [bend(low), bend(high) - bend(low)];
  return {
    low,
    high,
    share: (value) => (size ? (bend(value) - start) / size : 0.5),
    value: (share) => unbend(start + share * size),
  };
}

/** At most `most` rows, evenly spread. */
function sampled(rows, most) {
  if (rows.length <= most) return rows;
  return Array.from({ length: most }, (_, index) => rows[Math.round((index * (rows.length - 1)) / (most - 1))]);
}

function passesFilters(row) {
  for (const [name, [low, high]] of chosen.filters) {
    const value = run.column.get(name)?.values[row];
    if (value === null || value < low || value > high) return false;
  }
  return true;
}

/** What the front's charts draw, bottom layer first. */
function layers() {
  const groups = [
    ["screened", showsScreened() ? run.screened : [], COLOUR.screened],
    ["infeasible", showsInfeasible() ? run.infeasible : [], COLOUR.infeasible],
    ["dominated", showsDominated() ? run.dominated : [], run.objectives.length > 0 ? COLOUR.dominated : COLOUR.front],
    ["front", run.front, COLOUR.front],
  ];
  const filteredOut = groups.flatMap(([, rows]) => rows.filter((row) => !passesFilters(row)));
  return [
    { name: "filtered out", rows: filteredOut, colour: () => COLOUR.line },
    ...groups.map(([name, rows, colour]) => ({
      name,
      rows: rows.filter(passesFilters),
      colour: name === "front" ? frontColour() : () => colour,
    })),
  ];
}

const RAMP_STOPS = [[59, 38, 140], [37, 99, 235], [14, 165, 190], [92, 200, 120]];
const RAMP = Array.from({ length: 31 }, (_, step) => {
  const stop = Math.min(Math.floor(step / 10), 2);
  const [from, to] = RAMP_STOPS.slice(stop);
  return `rgb(${from.map((part, index) => Math.round(part + (to[index] - part) * (step / 10 - stop)))})`;
});
const CHOICE_COLOURS = ["#2563eb", "#12a37f", "#c2409a", "#6d4bd8", "#0ea5c9", "#7a8b1f", "#8c564b", "#182230"];

const colourColumn = () => run.column.get(chosen.colour) ?? run.objectives[0] ?? run.variables[0];

function frontColour() {
  const column = colourColumn();
  if (run.objectives.length < 2) return () => COLOUR.front;
  if (column.choices) return (row) => CHOICE_COLOURS[column.values[row] % CHOICE_COLOURS.length];
  const { share } = scale(column, extent(column, run.front));
  return (row) => RAMP[Math.round(share(column.values[row]) * (RAMP.length - 1))] ?? COLOUR.dominated;
}
