// Three objectives in 3D: the only chart that needs WebGL. Without it, the pairs take its place.

const MOST_IN_SPACE = 4000;
const space = { node: find("#space"), possible: null, started: false };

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
    const size = (name === "front" ? 2.5 : 1.8) + (rows.length < 1000 ? 1.2 : 0);
    const customdata = rows.map((row) => run.ids[row]);
    return { ...points(rows), name, customdata, hoverinfo: "none", marker: { size, color: rows.map(colour) } };
  });
  const marker = { symbol: "circle-open", size: 10, color: COLOUR.ink };
  traces.push({ ...points([selectedRow()]), name: "selected", hoverinfo: "skip", marker });
  const [xaxis, yaxis, zaxis] = run.objectives.map((column) => ({
    title: { text: literal(shortened(withDirection(column), 36)), font: { size: 12, color: COLOUR.ink } },
    gridcolor: COLOUR.line,
    zeroline: false,
    showspikes: false,
    exponentformat: "e",
    nticks: 6,
  }));
  const camera = { eye: { x: 1.55, y: 1.3, z: 0.75 }, center: { x: 0, y: 0, z: -0.15 } };
  const scene = { xaxis, yaxis, zaxis, camera, aspectmode: "cube" };
  const first = !space.started;
  space.started = true;
  await plot(space.node, traces, { scene, margin: { l: 0, r: 0, t: 0, b: 0 } }, ["resetCameraLastSave3d", "toImage"]);
  if (first) makeSelectable(space.node, () => run.objectives);
}
