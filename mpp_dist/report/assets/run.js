// The run's data, and what the reader has chosen. An evaluation is addressed by its row in the columns.

const FRONT = "p";
const DOMINATED = "d";
const INFEASIBLE = "i";
const SCREENED = "s";
const COARSE = "c";
const REPEAT = "r";
const COPY = "v";
const FAILED = "f";
const TIMEOUT = "t";

/** The kinds that the reader can show or hide, bottom layer first. Each has a box, a colour and rows by its name. */
const OPTIONAL_LAYERS = { coarse: COARSE, copies: COPY, repeats: REPEAT, screened: SCREENED, infeasible: INFEASIBLE, dominated: DOMINATED };
/** Results that are not designs to choose from are drawn as crosses. */
const CROSSED_LAYERS = ["coarse", "copies", "repeats"];
const COARSE_DASH = [2, 3];
const MOST_MARKED_BY_DEFAULT = 20;

let run;
/** What the models say, which a live page gets apart from the run, and less often. Null until then. */
let models = null;

/** Outlives a live update, so it holds ids and names and never rows. Null means the default. */
const chosen = {
  id: null,
  pinned: null,
  view: null,
  x: null,
  y: null,
  colour: null,
  layers: {},
  failureX: null,
  failureY: null,
  filters: new Map(),
  weights: new Map(),
  order: { name: null, isFalling: false },
  tablePage: 0,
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
    catalogues: new Map(data.catalogues),
    imported: new Set(data.imported),
    added: new Set(data.added),
    hasScatter: data.columns.some((column) => column.scatter),
    hasErrors: data.columns.some((column) => column.errors),
    hasEstimates: data.columns.some((column) => column.errors || column.chances),
    doubts: data.doubts.map((doubt) => ({ ...doubt, ids: new Set(doubt.ids) })),
    objectives,
    variables: data.columns.filter((column) => column.role === "variable"),
    uncertain: data.columns.filter((column) => column.role === "uncertain"),
    others: data.columns.filter((column) => column.role === "other"),
    // Without objectives, whatever the simulation gave is what the run is about.
    outputs: unlisted.filter(({ role, text }) => role === "output" || (role === "other" && !text && !first)),
    constrained: unlisted.filter((column) => column.limits),
    column: new Map(numeric.map((column) => [column.name, column])),
    row: new Map(data.ids.map((id, row) => [id, row])),
    front: rowsOf(FRONT).sort((one, other) => first[one] - first[other]),
    ...Object.fromEntries(Object.entries(OPTIONAL_LAYERS).map(([name, kind]) => [name, rowsOf(kind)])),
    solved: rowsOf(FRONT, ...Object.values(OPTIONAL_LAYERS)),
    failed: rowsOf(FAILED, TIMEOUT),
  };
  applyFilters();
}

/** Undefined if the reader has asked for a design that the page doesn't have. */
function selectedRow() {
  if (chosen.id != null) return run.row.get(chosen.id);
  return run.row.get((run.suggested[0] ?? run.picks[0])?.id) ?? baselineRow() ?? run.solved[0] ?? run.failed[0];
}

/** The number of evaluations of these kinds in the whole run. */
const countOf = (...kinds) => sumOf(kinds, (kind) => run.counts[kind] ?? 0);
const noneIsFeasible = () => countOf(FRONT, DOMINATED) === 0;
const isSample = () => run.ids.length < run.summary.evaluations;
/** Whether the variable's `when` doesn't hold in this design, so that its value means nothing. */
const isUnused = (column, row) => Boolean(column.unused?.[row]);
const isInput = (column) => ["variable", "uncertain"].includes(column.role);

function shows(layer) {
  const usually = { dominated: run.objectives.length < 2, added: run.added.size <= MOST_MARKED_BY_DEFAULT };
  return chosen.layers[layer] ?? usually[layer] ?? run.front.length === 0;
}

/** A screened design lacks the outputs of its later stages, and has no place on their axes. */
const having = (columns, rows) => rows.filter((row) => columns.every(({ values }) => values[row] != null));
const doubtsAbout = (id) => run.doubts.filter(({ ids }) => ids.has(id)).map(({ cause }) => cause);

/** The badges that go with a result wherever it is shown. */
function marks(row) {
  const id = run.ids[row];
  const level = run.coarseLevels[id];
  return [
    level && badge(level === "coarse" ? "Coarse" : `Coarse: ${level}`, "coarse"),
    run.kinds[row] === REPEAT && badge("Repeat", "repeats"),
    run.kinds[row] === COPY && badge("Scattered copy", "copies"),
    id in run.confirms && badge(`Confirms ${run.confirms[id]}`),
    isRefuted(id) && badge("Refuted by its samples", "bad"),
    isUnsupported(row) && badge("Chance unsupported", "warning"),
    run.added.has(id) && badge("Queued by you"),
    run.imported.has(id) && badge("Imported"),
    doubtsAbout(id).length > 0 && badge("Suspect", "warning"),
  ];
}

const lastLevel = () => (run.fidelities ? `the level ${run.fidelities.levels.at(-1).name}` : "the last level");
/** Items with limits of their own can be compared only by their margins. */
const worstLabel = (column) => (column.isMargin ? "least margin" : "worst");
/** An objective's `statistic` is its name with the words for that. */
const labelled = (column) => column.statistic ?? (column.count ? `${column.name}, ${worstLabel(column)} of ${count(column.count)}` : column.name);
const titled = (column) => (column.unit ? `${labelled(column)} (${column.unit})` : labelled(column));
const better = (column) => (column.sense === "minimize" ? "lower is better" : "higher is better");

function valueText(column, value, digits) {
  if (value == null) return "–";
  if (column.text) return String(value);
  if (column.name === "id") return String(Math.round(value));
  return column.choices ? column.choices[Math.round(value)] : number(value, digits);
}

const quantity = (column, value, digits) =>
  valueText(column, value, digits) + (column.unit ? `\u00a0${column.unit}` : "");

const isPastLimit = (column, row) => Boolean(column.limits) && column.values[row] != null && margin(column, column.values[row])[0] < 0;
const breaks = (column, row) => chanceAt(column, row)?.isShort || isPastLimit(column, row);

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

const bestOf = (column, rows) => extent(column, rows)[column.sense === "minimize" ? 0 : 1];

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

/** A variable's place from 0 to 1. A scattered copy beyond a bound is put at that bound. */
const placeInBounds = (column, row) => Math.min(Math.max(scale(column, column.bounds).share(column.values[row]) || 0, 0), 1);

/** What the front's charts draw, bottom layer first. A hidden kind keeps the designs that the page points to. */
function layers() {
  const steps = new Set(chosen.filters.size > 0 && run.front.length > 0 ? run.steps : []);
  const showsAdded = shows("added");
  const isPointedTo = (row) => steps.has(row) || (showsAdded && run.added.has(run.ids[row]));
  const groups = Object.keys(OPTIONAL_LAYERS).map((name) => {
    const colour = name === "dominated" && run.objectives.length === 0 ? COLOUR.front : COLOUR[name];
    return { name, rows: shows(name) ? run[name] : run[name].filter(isPointedTo), colour: () => colour };
  });
  groups.push({ name: "front", rows: run.front, colour: frontColour() });
  const filteredOut = groups.flatMap(({ rows }) => rows.filter((row) => !passesFilters(row)));
  return [
    { name: "filtered out", rows: filteredOut, colour: () => COLOUR.line },
    ...groups.map((layer) => ({ ...layer, rows: layer.rows.filter(passesFilters) })),
  ];
}

/** The squares round the designs that the user has queued. */
function addedLayer() {
  const rows = shows("added") ? [...run.added].map((id) => run.row.get(id)).filter((row) => row != null && passesFilters(row)) : [];
  return rows.length > 0 ? [{ name: "added", rows, colour: () => COLOUR.ink }] : [];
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
