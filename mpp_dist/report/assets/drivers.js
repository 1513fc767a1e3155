// What drives each output: its model's fit, the variables' total indices, and their main effects.

const FOLDED_OUTPUTS = 8;
const FIT_TONES = { exact: "good", good: "good", rough: "warning", poor: "bad", unpredictable: "bad", constant: "" };

function showDrivers() {
  const card = find("#drivers");
  card.hidden = run.solved.length === 0 || !(models || SERVICE);
  if (card.hidden) return;
  const outputs = (models?.outputs ?? []).filter(({ name }) => outputColumn(name));
  const isOpen = chosen.unfolded.has(card);
  const waiting = models ? models.unavailable && `${sentence(models.unavailable)}.` : "The models are being fitted.";
  fill(find("#drivers .answer"), waiting || models.notes.join(" "));
  fill(
    find("#driver-rows"),
    outputs.slice(0, isOpen ? undefined : FOLDED_OUTPUTS).map(driverRow),
    outputs.length > FOLDED_OUTPUTS && outputsLink(card, outputs.length, showDrivers),
  );
  fill(
    find("#drivers .note"),
    !waiting && [
      "A bar is a total Sobol index: the share of the output's variance that involves the variable, over its whole range. ",
      "A plot is a main effect: the output's mean over all other variables. ",
      `The models are of ${counted(models.results, "result")}; `,
      downloadOr("mpp explain"),
      " gives every index, more precisely.",
    ],
  );
}

/** An undeclared output that has a variable's name is listed under a prefix. */
const outputColumn = (name) => run.outputs.find((column) => [name, `output_${name}`].includes(column.name));

const indexBar = (label, index, text = index.toFixed(2)) => [
  fittedName(label),
  element("i", { style: `width:${100 * index}%` }),
  element("span.figure", text),
];

function driverRow({ name, fit, r2, notes, drivers, nearFront, lists, effects }) {
  // The models are of the output itself, and not of its statistic.
  const column = { ...outputColumn(name), statistic: null };
  const verdict = { exact: "Exact formula", good: "Good fit", rough: "Rough fit", poor: "Poor fit" }[fit] ?? sentence(fit);
  const remark = fit === "good" ? `Cross-validated R² ${r2}` : notes.join(" ");
  const heading = element("p", bold(titled(column)), badge(verdict, FIT_TONES[fit]), element("span.muted", remark));
  if (nearFront.length > 0) {
    const bars = element("div.indices", nearFront.map(([label, index]) => indexBar(label, index)));
    const local = element("p", bold(titled(column)), badge("Predictable only near the front", "warning"), element("span.muted", remark));
    return element("div.driver-row", local, element("div.driver-body", bars, element("span.note", "Each bar is a share of the squared slope along the front, and says nothing of the rest of the ranges.")));
  }
  if (["constant", "unpredictable"].includes(fit)) return element("div.driver-row", heading);
  const bars = [...lists.map(([list, index]) => [`${list}, all items`, index]), ...drivers].map(([label, index]) => indexBar(label, index));
  const means = effects.flatMap((effect) => effect.means);
  const up = scale({}, [Math.min(...means), Math.max(...means)]);
  const place = (effect) => drivers.findIndex(([variable]) => variable === effect.name);
  const plots = effects
    .filter((effect) => effect.means.length > 0 && run.column.has(effect.name))
    .sort((one, other) => place(one) - place(other))
    .map((effect) => effectPlot(column, effect, up));
  const indices = bars.length > 0 ? element("div.indices", bars) : element("span.muted", "No variable has an index of 0.01.");
  return element(`div.driver-row.${fit}`, heading, element("div.driver-body", indices, element("div.effects", plots)));
}

/** An output's plots share the scale `up`, so that their effects can be compared by eye. */
function effectPlot(output, { name, at, means }, up) {
  const variable = run.column.get(name);
  const [left, right, top, bottom] = [44, 176, 4, 80];
  const across = variable.choices ? scale({}, [-0.5, at.length - 0.5]) : scale(variable, [at[0], at.at(-1)]);
  const inset = variable.choices ? 0 : 5;
  const x = (index) => left + inset + across.share(variable.choices ? index : at[index]) * (right - left - 2 * inset);
  const y = (value) => bottom - 5 - up.share(value) * (bottom - top - 10);
  const label = (text, x, y, anchor) => shape("text", { x, y, "text-anchor": anchor }, text);
  const [digits, places] = [digitsApart([up.low, up.high], 3), digitsApart([at[0], at.at(-1)], 4)];
  const tip = (index) => shape("title", {}, `${quantity(variable, at[index], places)}: ${quantity(output, means[index], digits + 1)}`);
  const dot = (_, index) => {
    const fill = variable.choices || variable.step ? COLOUR.front : "transparent";
    return shape("circle", { cx: x(index), cy: y(means[index]), r: variable.choices ? 4 : 2.5, fill }, tip(index));
  };
  const points = means.map((mean, index) => `${x(index)},${y(mean)}`).join(" ");
  const dashed = { stroke: styleValue("warning"), "stroke-dasharray": "4 3" };
  const names = variable.choices && at.map((place) => shortened(variable.choices[place], Math.max(Math.floor(26 / at.length), 1)));
  const ticks = names
    ? new Set(names).size === at.length && names.map((text, index) => label(text, x(index), 93, "middle"))
    : [label(number(at[0], places), left, 93, "start"), label(number(at.at(-1), places), right, 93, "end")];
  const picture = shape(
    "svg",
    { viewBox: "0 0 180 96", role: "img", "aria-label": `The main effect of ${name} on ${output.name}` },
    shape("rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "none", stroke: COLOUR.line }),
    (output.limits ?? [])
      .filter((limit) => limit != null && limit >= up.low && limit <= up.high)
      .map((limit) => shape("line", { x1: left, x2: right, y1: y(limit), y2: y(limit), ...dashed })),
    !variable.choices && shape("polyline", { points, fill: "none", stroke: COLOUR.front, "stroke-width": 2 }),
    means.map(dot),
    [up.low, up.high].map((value) => label(number(value, digits), left - 4, y(value) + 3, "end")),
    ticks,
  );
  const remark = variable.log ? ", log scale" : at.length < variable.choices?.length && `, ${at.length} most tried`;
  return element("figure", picture, element("figcaption", fittedName(titled(variable)), remark));
}
