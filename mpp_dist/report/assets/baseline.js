// The baseline's marks, and each design's change from it.

/** Undefined if there is no baseline, or it has no outputs to compare with. */
function baselineRow() {
  const row = run.row.get(run.baseline);
  return row == null || [FAILED, TIMEOUT].includes(run.kinds[row]) ? undefined : row;
}

/** It is drawn whatever the filters, as the mark that everything else is measured against. */
const baselineLayer = () =>
  baselineRow() == null ? [] : [{ name: "baseline", rows: [baselineRow()], colour: () => COLOUR.baseline }];

const baselineLabel = () =>
  baselineRow() == null ? [] : [{ row: baselineRow(), text: "Baseline", yanchor: "bottom", yshift: 8 }];

function drawDiamond(pen, x, y) {
  pen.fillStyle = COLOUR.baseline;
  stroke(pen, [[x - 6, y], [x, y - 6], [x + 6, y], [x, y + 6], [x - 6, y]], COLOUR.card, 2);
  pen.fill();
}

/** A change as a share of the value before it, or in the output's own unit if that was zero. */
function changeText(before, change) {
  if (change === 0) return "±0";
  const share = Math.abs(change / before);
  const size = Number.isFinite(share) ? `${number(100 * share, share < 0.1 ? 2 : 3)}%` : number(Math.abs(change), 3);
  return (change > 0 ? "+" : "−") + size;
}

/** The change from the design in the row `reference`. Outputs of two levels of fidelity can't be compared. */
function changeFrom(reference, column, row) {
  const [before, after] = [column.values[reference], column.values[row]];
  if (column.text || column.choices || before == null || after == null || row === reference) return false;
  if (isUnused(column, row) || isUnused(column, reference)) return false;
  if (!isInput(column) && run.coarseLevels[run.ids[row]] !== run.coarseLevels[run.ids[reference]]) return false;
  const improved = after < before === (column.sense === "minimize");
  const tone = column.sense && after !== before ? (improved ? "better" : "worse") : "";
  const title = `Design ${run.ids[reference]} has ${figureParts(column, reference).join(" ")}`;
  const about = isEstimated([column], row) || isEstimated([column], reference) ? "≈\u00a0" : "";
  return element(`span.change.${tone}`, { title }, about + changeText(before, after - before));
}

/** A variable's value in the baseline, and its change. */
function baselineValue(column, row) {
  const before = column.values[baselineRow()];
  if (before == null || row === baselineRow()) return false;
  if (isUnused(column, baselineRow())) return isUnused(column, row) ? "as in the baseline" : "unused in the baseline";
  if (before === column.values[row] && !isUnused(column, row)) return "as in the baseline";
  return [`baseline ${quantity(column, before, 6)}`, changeFrom(baselineRow(), column, row)];
}

function baselineNote(row) {
  if (run.baseline == null || run.ids[row] === run.baseline) return false;
  if (baselineRow() == null) return `The baseline, design ${run.baseline}, failed, so there is no change from it.`;
  return `Signed figures are changes from the baseline, design ${run.baseline}, whose variables have a tick.`;
}
