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

function changeFromBaseline(column, row) {
  const [before, after] = [column.values[baselineRow()], column.values[row]];
  if (column.role === "variable" || column.text || before == null || after == null) return false;
  if (row === baselineRow()) return false;
  const improved = after < before === (column.sense === "minimize");
  const tone = column.sense && after !== before ? (improved ? "better" : "worse") : "";
  const title = `The baseline has ${quantity(column, before)}`;
  return element(`span.change.${tone}`, { title }, changeText(before, after - before));
}

function baselineNote(row) {
  if (run.baseline == null || run.ids[row] === run.baseline) return false;
  if (baselineRow() == null) return `The baseline, design ${run.baseline}, failed, so there is no change from it.`;
  return `Signed figures are changes from the baseline, design ${run.baseline}, whose variables have a tick.`;
}
