// Three objectives in 3D: the only chart that needs WebGL. Without it, the pairs take its place.

const MOST_IN_SPACE = 4000;
const space = { node: find("#space"), possible: null, started: false, press: {} };

function canDrawSpace() {
  space.possible ??= Boolean(element("canvas").getContext("webgl"));
  return space.possible;
}

async function drawSpace(shown) {
  const points = (rows) => {
    const [x, y, z] = run.objectives.map((column) => rows.map((row) => column.values[row]));
    return { type: "scatter3d", mode: "markers", x, y, z };
  };
  const traces = shown.map(({ name, rows: all, colour }) => {
    const rows = sampled(all, MOST_IN_SPACE);
    const size = (name === "front" ? 2.2 : 1.6) + (rows.length < 1000 ? 0.8 : 0);
    const customdata = rows.map((row) => run.ids[row]);
    return { ...points(rows), name, customdata, hoverinfo: "none", marker: { size, color: rows.map(colour) } };
  });
  for (const { name, rows, colour } of baselineLayer()) {
    const marker = { symbol: "diamond", size: 5, color: colour() };
    traces.push({ ...points(rows), name, customdata: [run.baseline], hoverinfo: "none", marker });
  }
  const marker = { symbol: "circle-open", size: 8, color: COLOUR.ink };
  traces.push({ ...points([selectedRow()]), name: "selected", hoverinfo: "skip", marker });
  const [xaxis, yaxis, zaxis] = run.objectives.map((column) => ({
    title: { text: literal(`${column.sense} ${shortened(titled(column), 30)}`), font: { size: 12, color: COLOUR.ink } },
    gridcolor: "#d5dae2",
    zeroline: false,
    showspikes: false,
    exponentformat: "power",
    minexponent: 5,
    showbackground: true,
    backgroundcolor: styleValue("page"),
    nticks: 6,
  }));
  // From above, along the diagonal from worst to best, a front is seen face on.
  const [x, y, z] = run.objectives.map((column) => (column.sense === "minimize" ? 1 : -1));
  const camera = { eye: { x: 1.75 * x * z, y: 1.3 * y * z, z: 0.8 }, center: { x: 0, y: 0, z: -0.14 } };
  const scene = { xaxis, yaxis, zaxis, camera, aspectmode: "cube" };
  const first = !space.started;
  space.started = true;
  await plot(space.node, traces, { scene, margin: { l: 0, r: 0, t: 0, b: 0 } }, ["resetCameraLastSave3d", "toImage"]);
  if (first) makeSelectable(space.node, () => run.objectives);
}

// plotly sees a click in 3D only if it draws a frame while the button is down, so it misses quick ones.
space.node.addEventListener("pointerdown", () => (space.press = { ...pointer }), true);
space.node.addEventListener("click", () => {
  const { x, y, row } = space.press;
  if (Math.hypot(pointer.x - x, pointer.y - y) < 4) select(row);
});
