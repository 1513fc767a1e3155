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
