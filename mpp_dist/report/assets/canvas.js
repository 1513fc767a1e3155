// Charts with too many marks for SVG are drawn on a 2D canvas, which needs no WebGL.

/** A cleared canvas that fills `node`. Level 0 holds the data and level 1 the selection, which redraws alone. */
function surface(node, level) {
  while (node.children.length <= level) node.append(element("canvas"));
  const canvas = node.children[level];
  const [width, height] = [node.clientWidth, node.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function write(pen, text, x, y, { align = "center", colour = COLOUR.muted, size = 11, width = 200, turned } = {}) {
  pen.save();
  pen.font = `${size}px ${FONT}`;
  let fitted = text;
  while (fitted.length > 2 && pen.measureText(fitted).width > width) fitted = shortened(fitted, fitted.length - 1);
  pen.translate(x, y);
  if (turned) pen.rotate(-Math.PI / 2);
  Object.assign(pen, { textAlign: align, textBaseline: "middle", lineJoin: "round", lineWidth: 3 });
  Object.assign(pen, { fillStyle: colour, strokeStyle: COLOUR.card });
  pen.strokeText(fitted, 0, 0);
  pen.fillText(fitted, 0, 0);
  pen.restore();
}

function stroke(pen, points, colour, width = 1) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

/** Round values between two ends, no more than `most` of them. */
function roundValues(low, high, most) {
  const rough = (high - low) / most;
  if (!(rough > 1e-12 * Math.abs(high))) return [low];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function pointIn(node, event) {
  const box = node.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

/** The row nearest to the pointer within `reach` pixels. On a tie, the one drawn last. */
function nearestRow(rows, distance, reach) {
  let found;
  for (const row of rows) {
    const away = distance(row);
    if (away <= reach) [found, reach] = [row, away];
  }
  return found;
}
