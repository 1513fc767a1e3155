// Estimates, which must never look like simulated values, and the chances that limits hold.

/** A 95% interval reaches this many standard errors to each side. */
const INTERVAL = 1.96;
const ESTIMATE_NOTE = "A figure with ≈ is an estimate, not a simulated value, and ± gives its standard error.";
const MOST_SIMULATED_VALUES = 6;

/** Null for a simulated value. Too few results give an infinite error, which JSON has as text. */
const errorAt = (column, row) => (column.errors?.[row] == null ? null : Number(column.errors[row]));
const isEstimated = (columns, row) => columns.some((column) => errorAt(column, row) != null);

const chanceAt = (column, row) => column.chances?.[row];
const isUnsupported = (row) => run.constrained.some((column) => chanceAt(column, row)?.isSupported === false);

/** An estimate keeps the digits that its error leaves some meaning. */
function figureParts(column, row, digits) {
  const [value, error] = [column.values[row], errorAt(column, row)];
  if (isUnused(column, row)) return ["unused"];
  if (error == null) return [valueText(column, value, digits)];
  if (error === Infinity) return [`≈\u00a0${number(value, 3)}`, "±\u00a0unknown"];
  const meaningful = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(error)) + 2;
  return [`≈\u00a0${number(value, Math.min(Math.max(meaningful || 1, 1), digits ?? 5))}`, `±\u00a0${number(error, 2)}`];
}

function figureAt(column, row, digits) {
  const [value, error] = figureParts(column, row, digits);
  return error ? element("span.estimate", value, " ", element("span.error", error)) : value;
}

const requiredText = (column) => `${number(100 * column.required, 12)}%`;

/** The short form, for a table's cell. */
function chanceUnder(column, row) {
  const chance = chanceAt(column, row);
  if (chance?.text === null) return element("span.change", "chance unknown");
  return chance && element("span.change", `holds ${chance.text}${chance.isSupported ? "" : ", unsupported"}`);
}

function chanceLines(column, row) {
  const chance = chanceAt(column, row);
  if (!chance) return false;
  if (chance.text === null) return element("small.wide.unsupported", bold("The chance that it holds is unknown. "), "The results so far can't tell.");
  const subject = column.count ? "its weakest item" : "it";
  const share = bold(chance.text);
  return [
    element(
      chance.isShort ? "small.wide.chance.broken" : "small.wide.chance",
      run.hasScatter ? [share, ` of built parts keep ${subject}`] : [share, ` sure that ${subject} holds`],
      chance.interval && ` (95% interval: ${chance.interval})`,
      column.required ? `; ${requiredText(column)} is needed.` : ".",
    ),
    !chance.isSupported &&
      element("small.wide.unsupported", bold("Unsupported. "), `The results are too few or too far from this design to vouch for ${column.required ? requiredText(column) : "that"}.`),
  ];
}

/** What the design's own simulations gave, under an estimate. */
function simulatedLine(column, row) {
  if (errorAt(column, row) == null) return false;
  const repeats = (run.repeatsOf[run.ids[row]] ?? []).map((id) => column.values[run.row.get(id)]);
  const values = [column.simulated[row], ...repeats].filter((value) => value != null);
  const few = values.length <= MOST_SIMULATED_VALUES;
  const text = few ? values.map((value) => number(value)).join(", ") : extent({ values }, values.keys()).map((value) => number(value)).join(" to ");
  return element("small.wide.muted", `Simulated${column.statistic ? " without scatter" : ""}: ${text}`);
}

/** What a result is, if it is not simply a design's one simulation. */
function basisNote(row) {
  const id = run.ids[row];
  const original = run.originals[id];
  const repeats = run.repeatsOf[id] ?? [];
  if (run.kinds[row] === COARSE) {
    const fine = run.fidelities?.twins[id];
    const twin = fine == null ? "The design has none." : ["That result is ", designLink(fine), "."];
    return [`Only a result at ${lastLevel()} can be feasible. `, twin];
  }
  if (run.kinds[row] === REPEAT) return ["This is one more simulation of ", original == null ? "a design" : designLink(original), ", which has the estimate."];
  if (run.kinds[row] === COPY) return ["This is ", original == null ? "a design" : designLink(original), " as it might be built. It can't be ordered or recommended."];
  return [
    isEstimated(run.columns, row) && `${ESTIMATE_NOTE} `,
    repeats.length > 0 && [`It was simulated ${count(repeats.length + 1)} times, again as `, designLinks(repeats, 8), "."],
  ];
}

const isRefuted = (id) => Boolean(run.confirmations[id]?.limits.some(({ verdict }) => verdict === "refuted"));
const VERDICT_TONES = { confirmed: "good", refuted: "bad", undecided: "warning" };

/** What `mpp confirm` counted for a design. */
function confirmationEntries(id) {
  if (!(id in run.confirmations)) return [];
  const { samples, failed, limits, means } = run.confirmations[id];
  const limitEntry = ({ name, held, verdict }) =>
    element(
      "div.entry",
      element("span", run.column.get(name).count ? `${name}, weakest item` : name),
      element("span.figure", verdict && badge(sentence(verdict), VERDICT_TONES[verdict])),
      element("small.wide", "Held in ", bold(held)),
    );
  const meanEntry = ({ name, mean, error }) =>
    element("div.entry", element("span", `${name}, mean`), element("span.figure", figureAt({ values: [mean], errors: [error] }, 0)));
  const unknown = failed > 0 ? `, of which ${count(failed)} failed` : "";
  const basis = `Counted in ${counted(samples, "further simulation")}${unknown}, with no model. Brackets hold 95% intervals.`;
  return [element("p.note", basis), limits.map(limitEntry), means.map(meanEntry)];
}

/** The error bars of a plotly trace. */
function errorBars(columns, rows, colour) {
  // The 3D view draws thinner lines than it is asked for.
  const look = columns.length === 3 ? { color: colour, thickness: 2 } : { color: `${colour}88`, thickness: 1 };
  const sides = columns.map((column, side) => {
    const array = rows.map((row) => plottable(INTERVAL * errorAt(column, row)));
    return array.some(Boolean) ? [[`error_${"xyz"[side]}`, { array, ...look, width: 0 }]] : [];
  });
  return Object.fromEntries(sides.flat());
}
