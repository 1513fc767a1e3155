// Which axes the parallel coordinates show when there is no room for all. The objectives always stay in view.

const FEWEST_AXES = 6;
const MOST_RANKING_ROWS = 300;
/** A variable hardly varies if its standard deviation is below this share of its range. */
const STILL = 0.005;

function deviations(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  const centred = values.map((value) => value - mean);
  return { centred, size: Math.hypot(...centred) };
}

/** The variables, first those that vary much among `rows` and move together with an output. */
function rankedVariables(rows, outputs) {
  const sample = sampled(rows, MOST_RANKING_ROWS);
  const spreadOf = (column, ends) => {
    const { share } = scale(column, ends);
    return deviations(sample.map((row) => share(column.values[row] ?? ends[0])));
  };
  const targets = outputs.map((column) => spreadOf(column, extent(column, sample)));
  const ranked = run.variables.map((column) => {
    const { centred, size } = spreadOf(column, column.bounds ?? [0, column.choices.length]);
    const correlation = (target) =>
      Math.abs(centred.reduce((sum, value, index) => sum + value * target.centred[index], 0)) / (size * target.size) || 0;
    const spread = size / Math.sqrt(sample.length) || 0;
    return { column, spread, score: spread < STILL ? 0 : Math.sqrt(spread) * (0.1 + Math.max(0, ...targets.map(correlation))) };
  });
  return ranked.sort((one, other) => other.score - one.score);
}

function chooseAxes(rows, fitting) {
  const room = Math.max(fitting, FEWEST_AXES);
  const allFit = run.variables.length + run.outputs.length <= room;
  find("#axis-controls").hidden = allFit;
  if (allFit) return [...run.variables, ...run.outputs];

  const isKept = ({ name }) => chosen.keptAxes.has(name) || chosen.filters.has(name);
  const pressure = new Map(run.constraints.map(({ name, binds, broken }) => [name, 1000 * binds + broken]));
  const rest = run.outputs.filter((column) => !column.sense && !isKept(column));
  rest.sort((one, other) => (pressure.get(other.name) ?? 0) - (pressure.get(one.name) ?? 0));
  const shown = new Set([...run.objectives, ...run.columns.filter(isKept)]);
  const outputRoom = Math.max(Math.ceil(room / 3), room - run.variables.length);
  for (const column of rest.slice(0, Math.max(outputRoom - run.objectives.length, 1))) shown.add(column);

  const ranked = rankedVariables(rows, run.objectives.length > 0 ? run.objectives : run.outputs.slice(0, 8));
  const paged = ranked.filter(({ column }) => !isKept(column));
  const size = Math.max(room - shown.size, 3);
  const pages = Math.max(Math.ceil(paged.length / size), 1);
  chosen.axisPage = Math.min(chosen.axisPage, pages - 1);
  const first = chosen.axisPage * size;
  for (const { column } of paged.slice(first, first + size)) shown.add(column);

  const still = ranked.filter(({ spread }) => spread < STILL).length;
  const range = `Variables ${first + 1} to ${Math.min(first + size, paged.length)} of ${count(paged.length)}`;
  const order = "by how much they vary along with the outputs";
  fill(find("#axes-shown"), pages > 1 && [`${range}, ${order}.`, still > 1 && ` The last ${count(still)} hardly vary.`]);
  find("#axis-controls .segments").hidden = pages === 1;
  find("#axes-previous").disabled = chosen.axisPage === 0;
  find("#axes-next").disabled = chosen.axisPage === pages - 1;
  offer(find("#axes-keep"), ["", ...[...run.column.keys()].slice(1)], "");
  const release = () => choose({ keptAxes: new Set() });
  fill(find("#axes-kept"), chosen.keptAxes.size > 0 && link(`Release ${count(chosen.keptAxes.size)}`, release));
  return run.columns.filter((column) => shown.has(column));
}

for (const [button, step] of [["#axes-previous", -1], ["#axes-next", 1]]) {
  find(button).onclick = () => choose({ axisPage: chosen.axisPage + step });
}
find("#axes-keep").onchange = ({ target }) => target.value && choose({ keptAxes: chosen.keptAxes.add(target.value) });

// Parallel coordinates. A drag along an axis filters every chart of the front.

const MOST_SEGMENTS = 8000;
const AXIS_WIDTH = 62;
const AXIS_TOP = 74;
const AXIS_LENGTH = 220;
const parallel = { node: find("#parallel"), axes: [], rows: [], drag: null };

function parallelAxes(rows) {
  const columns = chooseAxes(rows, Math.floor(parallel.node.parentNode.clientWidth / AXIS_WIDTH));
  parallel.node.style.minWidth = `${AXIS_WIDTH * columns.length}px`;
  parallel.node.style.height = `${AXIS_TOP + AXIS_LENGTH + 24}px`;
  const margin = Math.min(60, parallel.node.clientWidth / columns.length / 2);
  const pitch = (parallel.node.clientWidth - 2 * margin) / Math.max(columns.length - 1, 1);
  return columns.map((column, index) => {
    const ends = column.choices ? [-0.5, column.choices.length - 0.5] : (column.bounds ?? extent(column, [...rows, baselineRow()]));
    const { low, high, share, value } = scale(column, ends);
    const atEdge = index === 0 || index === columns.length - 1;
    return {
      column,
      low,
      high,
      width: (atEdge ? Math.min(pitch, 2 * margin + 4) : pitch) - 4,
      x: Math.round(margin + index * pitch) + 0.5,
      y: (amount) => AXIS_TOP + (1 - Math.min(Math.max(share(amount), 0), 1)) * AXIS_LENGTH,
      value: (y) => value(1 - (y - AXIS_TOP) / AXIS_LENGTH),
    };
  });
}

/** A design's line has a gap at each axis for which it has no value, or it would seem to have one. */
function strokeLine(pen, row, colour, width, source = "values") {
  let points = [];
  for (const { column, x, y } of [...parallel.axes, {}]) {
    if (column?.[source]?.[row] != null) {
      points.push([x, y(column[source][row])]);
      continue;
    }
    if (points.length === 1) points = [-4, 4].map((shift) => [points[0][0] + shift, points[0][1]]);
    if (points.length > 0) stroke(pen, points, colour, width);
    points = [];
  }
}

function drawParallel(shown) {
  const all = shown.flatMap((layer) => layer.rows);
  parallel.axes = parallelAxes(all);
  parallel.rows = [];
  const pen = surface(parallel.node, 0);
  const most = Math.min(600, Math.floor(MOST_SEGMENTS / parallel.axes.length));
  for (const layer of shown) {
    const strong = layer.name === "front";
    const rows = sampled(layer.rows, strong ? most : Math.ceil(most / 2));
    pen.globalAlpha = Math.min(0.9, Math.max(0.25, (strong ? 5 : 3) / Math.sqrt(rows.length)));
    pen.setLineDash(layer.name === "coarse" ? COARSE_DASH : []);
    for (const row of rows) strokeLine(pen, row, layer.colour(row));
    if (layer.name !== "filtered out") parallel.rows.push(...rows);
  }
  pen.globalAlpha = 1;
  pen.setLineDash([]);
  run.variables[0].waiting.forEach((_, index) => drawWaiting(pen, index));
  const passing = all.length - shown[0].rows.length;
  const leftOut = run.outputs.filter((output) => !parallel.axes.some(({ column }) => column === output)).length;
  fill(
    find("#parallel-note"),
    "Each line is a design. Drag along an axis to filter; click a line to select it.",
    parallel.rows.length < passing && ` ${count(parallel.rows.length)} of ${count(passing)} are drawn.`,
    leftOut > 0 && ` For lack of room it leaves out ${counted(leftOut, "output")}, which you can keep as an axis.`,
    baselineRow() != null && " The dashed line is the baseline.",
    shows("coarse") && run.coarse.length > 0 && " Thin dotted lines are coarse results.",
    run.variables[0].waiting.length > 0 && " Squares mark a design that you have queued, and that has no result yet.",
  );
  showFilters(passing, all.length);
}

function drawWaiting(pen, index) {
  strokeLine(pen, index, COLOUR.ink, 1, "waiting");
  for (const { column, x, y } of parallel.axes.filter(({ column }) => column.waiting)) {
    pen.strokeRect(x - 5, y(column.waiting[index]) - 5, 10, 10);
  }
}

/** The axes are on the selection's canvas, so that their labels stay above every line. */
function markParallel() {
  const pen = surface(parallel.node, 1);
  const bottom = AXIS_TOP + AXIS_LENGTH;
  for (const { x } of parallel.axes) stroke(pen, [[x, AXIS_TOP], [x, bottom]], COLOUR.muted);
  strokeMarked(pen, (...line) => strokeLine(pen, ...line));
  for (const [role, heading] of [["variable", "Variables"], ["output", "Outputs"]]) {
    const group = parallel.axes.filter(({ column }) => isInput(column) === (role === "variable"));
    if (group.length === 0) continue;
    const [from, to] = [group[0].x - 26, group.at(-1).x + 26];
    write(pen, heading, from, 7, { align: "left" });
    stroke(pen, [[from, 17.5], [to, 17.5]], COLOUR.line);
  }
  for (const { column, low, high, x, y, width } of parallel.axes) {
    const direction = column.sense && (column.sense === "minimize" ? "↓" : "↑");
    write(pen, column.name, x, 31, { colour: COLOUR.ink, size: 12, width });
    write(pen, [column.errors && "≈", column.count && worstLabel(column), column.unit, direction].filter(Boolean).join(" "), x, 46, { width });
    if (column.choices) {
      for (const place of sampled([...column.choices.keys()], 10)) {
        write(pen, column.choices[place], x, y(place) - 9, { colour: COLOUR.ink, width });
      }
    } else if (column.bounds || having([column], [...parallel.rows, baselineRow()]).length > 0) {
      write(pen, number(high, digitsApart([low, high], 4)), x, AXIS_TOP - 10, { width });
      write(pen, number(low, digitsApart([low, high], 4)), x, bottom + 12, { width });
    }
    for (const limit of (column.limits ?? []).filter((limit) => limit != null && limit >= low && limit <= high)) {
      stroke(pen, [[x - 9, y(limit)], [x + 9, y(limit)]], COLOUR.infeasible, 3);
    }
    Object.assign(pen, { fillStyle: `${COLOUR.ink}22`, strokeStyle: COLOUR.ink, lineWidth: 1 });
    for (const [from, to] of filteredRanges(column, [low, high])) {
      const box = [x - 7, y(to), 14, y(from) - y(to)];
      pen.fillRect(...box);
      pen.strokeRect(...box);
    }
  }
}

/** The stretches of an axis that pass its filter, or that the reader is dragging along. */
function filteredRanges(column, [bottom, top]) {
  if (parallel.drag?.name === column.name) return parallel.drag.range ? [parallel.drag.range] : [];
  const filter = chosen.filters.get(column.name);
  if (filter?.places) {
    // Neighbours share a box, or a catalogue's axis would be solid black.
    const places = [...filter.places].sort((one, other) => one - other);
    const ends = places.filter((place) => !filter.places.has(place + 1));
    return places.filter((place) => !filter.places.has(place - 1)).map((start, index) => [start - 0.4, ends[index] + 0.4]);
  }
  return filter ? [[Math.max(filter.low ?? bottom, bottom), Math.max(filter.high ?? top, bottom)]] : [];
}

function lineUnder([x, y]) {
  const next = parallel.axes.findIndex((axis) => axis.x >= x);
  if (next < 1) return undefined;
  const [from, to] = parallel.axes.slice(next - 1);
  const part = (x - from.x) / (to.x - from.x);
  const height = (row) => (1 - part) * from.y(from.column.values[row]) + part * to.y(to.column.values[row]);
  return nearestRow(having([from.column, to.column], parallel.rows), (row) => Math.abs(height(row) - y), 6);
}

const axisUnder = ([x, y]) => parallel.axes.find((axis) => Math.abs(axis.x - x) <= 10 && y > AXIS_TOP - 20);

Object.assign(parallel.node, {
  onpointerdown(event) {
    const point = pointIn(parallel.node, event);
    const axis = axisUnder(point);
    if (event.button !== 0) return;
    if (!axis) return select(lineUnder(point));
    parallel.drag = { name: axis.column.name, value: axis.value, start: point[1], range: null };
    parallel.node.setPointerCapture(event.pointerId);
  },
  onpointermove(event) {
    const point = pointIn(parallel.node, event);
    const { drag } = parallel;
    if (drag) {
      const ends = [Math.max(drag.start, point[1]), Math.min(drag.start, point[1])];
      drag.range = ends[0] - ends[1] > 3 ? ends.map(drag.value) : null;
      return markParallel();
    }
    const row = axisUnder(point) ? undefined : lineUnder(point);
    parallel.node.style.cursor = axisUnder(point) ? "ns-resize" : row == null ? "" : "pointer";
    showTooltip(row, run.objectives.length > 0 ? run.objectives : run.outputs.slice(0, 4));
  },
  onlostpointercapture() {
    const { drag } = parallel;
    parallel.drag = null;
    if (!drag) return;
    setFilter(drag.name, drag.range && draggedFilter(run.column.get(drag.name), drag.range));
  },
  onpointerleave: () => showTooltip(),
});
