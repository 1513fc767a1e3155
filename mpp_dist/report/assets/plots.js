// What the plotly charts and the tooltip share.

/** plotly reads tags in its labels. */
const literal = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

/** plotly fails near the largest and the smallest floats, which solvers do write. */
function plottable(value) {
  if (value == null || Math.abs(value) > 1e300) return null;
  return Math.abs(value) < 1e-300 ? 0 : value;
}

/** At most `most` rows, evenly spread. */
function sampled(rows, most) {
  if (rows.length <= most) return rows;
  return Array.from({ length: most }, (_, index) => rows[Math.round((index * (rows.length - 1)) / (most - 1))]);
}

const MOST_TITLE_LINES = 3;
const ruler = Object.assign(element("canvas").getContext("2d"), { font: `12px ${FONT}` });

/** Break an axis's title into lines of `room` pixels, since plotly would clip it. */
function wrapped(text, room) {
  const lines = [""];
  for (const piece of text.match(/[^ _]{1,14}[ _]*|[ _]+/gu) ?? []) {
    if (lines.at(-1) && ruler.measureText(lines.at(-1) + piece).width > room) lines.push("");
    lines[lines.length - 1] += piece;
  }
  if (lines.length > MOST_TITLE_LINES) lines.splice(MOST_TITLE_LINES - 1, Infinity, `…${lines.at(-1)}`);
  return lines.map(literal).join("<br>");
}

function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 10, font: { size: 12, color: COLOUR.ink } },
    gridcolor: COLOUR.grid,
    linecolor: COLOUR.dominated,
    showline: true,
    zeroline: false,
    exponentformat: "power",
    minexponent: 5,
    ticklabelstandoff: 4,
    automargin: true,
    ...more,
  };
}

function columnAxis(column) {
  const direction = column.sense ? `  ·  ${better(column)}` : "";
  const title = column.name === "id" ? "simulation (id)" : titled(column) + direction;
  const ticks = column.choices && sampled([...column.choices.keys()], 20);
  return axis(title, {
    type: column.log ? "log" : "linear",
    ...(ticks && { tickvals: ticks, ticktext: ticks.map((place) => literal(shortened(column.choices[place], 24))) }),
  });
}

function plot(node, traces, layout, buttons = []) {
  const common = {
    font: { family: FONT, size: 11, color: COLOUR.muted },
    hoverlabel: { bgcolor: COLOUR.ink, bordercolor: COLOUR.ink, font: { family: FONT, color: COLOUR.card } },
    modebar: { bgcolor: COLOUR.card, color: COLOUR.dominated, activecolor: COLOUR.ink },
    margin: { l: 10, r: 12, t: 10, b: 10 },
    width: node.clientWidth,
    height: node.clientHeight,
    separators: ".",
    showlegend: false,
    uirevision: true,
  };
  const config = {
    displaylogo: false,
    displayModeBar: buttons.length > 0 && "hover",
    modeBarButtons: [buttons],
    doubleClick: "autosize",
    showTips: false,
    toImageButtonOptions: { filename: "front", scale: 2 },
  };
  for (const trace of traces) {
    for (const side of ["x", "y", "z"]) trace[side] &&= trace[side].map(plottable);
  }
  for (const { title, domain: [from, to] = [0, 1] } of [layout.yaxis, layout.yaxis2].filter(Boolean)) {
    title.text = wrapped(title.text, (common.height - 70) * (to - from));
  }
  if (layout.xaxis) layout.xaxis.title.text = wrapped(layout.xaxis.title.text, common.width - 110);
  return Plotly.react(node, traces, { ...common, ...layout }, config);
}

/** Charts are drawn to the page's width, so a new width draws them again. */
function whenResized(draw) {
  let [drawnWidth, later] = [find("main").clientWidth];
  new ResizeObserver(() => {
    if (find("main").clientWidth === drawnWidth) return;
    drawnWidth = find("main").clientWidth;
    clearTimeout(later);
    later = setTimeout(draw, 100);
  }).observe(find("main"));
}

/** Make the points of a plotted chart, which carry their ids as `customdata`, selectable. */
function makeSelectable(node, columnsShown) {
  const rowOf = (event) => run.row.get(event.points[0].customdata);
  node.on("plotly_click", (event) => select(rowOf(event)));
  node.on("plotly_hover", (event) => showTooltip(rowOf(event), columnsShown()));
  node.on("plotly_unhover", () => showTooltip());
  node.addEventListener("pointerleave", () => showTooltip());
}

const pointer = { x: 0, y: 0, row: undefined };
addEventListener("pointermove", (event) => Object.assign(pointer, { x: event.clientX, y: event.clientY }), true);

function showTooltip(row, columns) {
  pointer.row = row;
  const tooltip = find("#tooltip");
  tooltip.hidden = row == null;
  if (tooltip.hidden) return;
  const known = [...new Set(columns)].filter((column) => column.name !== "id" && column.values[row] != null);
  fill(
    tooltip,
    bold(`Design ${run.ids[row]}`),
    spaced(marks(row)),
    known.map((column) => element("div", `${column.name}: `, figureAt(column, row), column.unit && `\u00a0${column.unit}`)),
    run.ids[row] in run.reasons && element("div", run.reasons[run.ids[row]]),
  );
  const place = (at, size, room) => `${at + 14 + size < room ? at + 14 : Math.max(0, at - 14 - size)}px`;
  tooltip.style.left = place(pointer.x, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(pointer.y, tooltip.offsetHeight, innerHeight);
}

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
  for (let length = text.length - 1; length > 1 && pen.measureText(fitted).width > width; length--) fitted = abridged(text, length);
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

/** Draw the lines of the baseline, the pinned design and the selected one, with `strokeRow(row, colour, width)`. */
function strokeMarked(pen, strokeRow) {
  pen.lineJoin = "round";
  for (const [row, colour, width, dash] of [
    [baselineRow(), COLOUR.baseline, 2, [6, 4]],
    [pinnedRow(), COLOUR.ink, 2, [2, 2]],
    [selectedRow(), COLOUR.card, 5, []],
    [selectedRow(), run.kinds[selectedRow()] === COARSE ? COLOUR.coarse : COLOUR.ink, 2, []],
  ]) {
    pen.setLineDash(dash);
    strokeRow(row, colour, width);
  }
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

/** A click reports whole pixels, so a move is cut to those too. Otherwise the two could find different designs. */
function pointIn(node, event) {
  const box = node.getBoundingClientRect();
  return [Math.floor(event.clientX) - box.left, Math.floor(event.clientY) - box.top];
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
