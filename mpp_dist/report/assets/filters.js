// The filters, which narrow every chart, the table, the steps and the suggested designs.
// A filter has the `places` of the choices that pass, or a `low` and a `high` limit, which are null if open.

const NEAREST_SUGGESTED = 5;

function passesFilters(row) {
  for (const [name, { low, high, places }] of chosen.filters) {
    if (!places && low == null && high == null) continue;
    const value = run.column.get(name).values[row];
    if (value == null || (places ? !places.has(value) : value < (low ?? value) || value > (high ?? value))) return false;
  }
  return true;
}

const costsOf = (row) => run.objectives.map(({ values, sense }) => (sense === "minimize" ? values[row] : -values[row]));

function dominates(one, other) {
  let isBetter = false;
  for (let index = 0; index < one.length; index++) {
    if (one[index] > other[index]) return false;
    isBetter ||= one[index] < other[index];
  }
  return isBetter;
}

/** The front with the filters as further constraints. A dominated design joins it if all its betters fail them. */
function filteredFront() {
  const rows = run.front.filter(passesFilters);
  if (rows.length === run.front.length) return rows;
  const inOrder = (one, other) => one.costs.map((cost, index) => cost - other.costs[index]).find(Boolean) ?? 0;
  const costed = (row) => ({ row, costs: costsOf(row) });
  const front = rows.map(costed);
  // In this order, no design comes before one that dominates it.
  for (const design of run.dominated.filter(passesFilters).map(costed).sort(inOrder)) {
    const place = front.findIndex(({ costs }) => dominates(costs, design.costs));
    if (place < 0) front.push(design);
    // A design that dominates one is likely to dominate the next, so it moves forward.
    else [front[place >> 1], front[place]] = [front[place], front[place >> 1]];
  }
  return front.sort((one, other) => inOrder(one, other) || one.row - other.row).map(({ row }) => row);
}

/** The design whose largest weighted shortfall is least, as `mpp pick` finds it. */
function compromiseAmong(rows, weights = new Map()) {
  const factors = run.objectives.map(({ name }) => weights.get(name) ?? 1);
  const ends = run.objectives.map((column) => extent(column, rows));
  const ranked = rows.map((row) => {
    const shortfalls = run.objectives.map(({ values, sense }, index) => {
      const [low, high] = ends[index];
      const share = (sense === "minimize" ? values[row] - low : high - values[row]) / (high - low) || 0;
      return share * (factors[index] / Math.max(...factors));
    });
    return { row, worst: Math.max(...shortfalls), sum: sumOf(shortfalls, Number) };
  });
  return ranked.sort((one, other) => one.worst - other.worst || one.sum - other.sum)[0].row;
}

function suggestionsAmong(rows) {
  const pick = (label, row) => ({ label, id: run.ids[row] });
  if (noneIsFeasible()) return rows.slice(0, NEAREST_SUGGESTED).map((row, index) => pick(`nearest ${index + 1}`, row));
  if (rows.length === 0 || run.objectives.length === 0) return [];
  const bests = run.objectives.map((column) => {
    const best = bestOf(column, rows);
    return pick(`best ${column.name}`, compromiseAmong(rows.filter((row) => column.values[row] === best)));
  });
  return bests.length > 1 ? [pick("compromise", compromiseAmong(rows, chosen.weights)), ...bests] : bests;
}

/** Work out the designs that the arrows step through, and those that are suggested. */
function applyFilters() {
  for (const name of chosen.filters.keys()) {
    if (!run.column.has(name)) chosen.filters.delete(name);
  }
  const others = noneIsFeasible() ? run.nearest.map((id) => run.row.get(id)) : run.dominated;
  run.steps = run.front.length > 0 ? filteredFront() : others.filter(passesFilters);
  run.suggested = chosen.filters.size + chosen.weights.size > 0 ? suggestionsAmong(run.steps) : run.picks;
}

/** Without a `filter`, that on the column is removed. */
function setFilter(name, filter) {
  if (filter) chosen.filters.set(name, filter);
  else chosen.filters.delete(name);
  showFiltered();
}

function showFiltered() {
  chosen.tablePage = 0;
  applyFilters();
  drawFront();
  showSelection();
}

/** The filter for a drag along an axis. Its limits are rounded, so that what the reader sees is what holds. */
function draggedFilter(column, [low, high]) {
  if (column.choices) return { places: new Set([...column.choices.keys()].filter((place) => place >= low && place <= high)) };
  const digits = digitsApart([low, high], 3);
  return { low: Number(low.toPrecision(digits)), high: Number(high.toPrecision(digits)) };
}

/** A typed limit is a number, null if it is empty, or NaN. A comma could mean two things, so it is refused. */
function typedLimit(text) {
  const plain = text.trim().replaceAll("−", "-");
  if (plain === "") return null;
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(plain) && Number.isFinite(Number(plain)) ? Number(plain) : NaN;
}

function limitInputs(column) {
  const fault = element("span.broken", { role: "alert" });
  const onchange = () => {
    const [low, high] = inputs.map((input) => typedLimit(input.value));
    const isReversed = low != null && high != null && low > high;
    [low, high].forEach((limit, side) => (inputs[side].ariaInvalid = isReversed || Number.isNaN(limit)));
    const advice = isReversed ? "The first limit is above the second." : [low, high].includes(NaN) && "Type a number like 1.5 or 2e-3.";
    fill(fault, advice && `${advice} The last limits still hold.`);
    if (!advice) setFilter(column.name, { low, high });
  };
  const inputs = ["Least", "Greatest"].map((side) =>
    element("input", { "aria-label": `${side} ${column.name}`, placeholder: "any", autocomplete: "off", onchange }),
  );
  return [inputs[0], "to", inputs[1], fault];
}

function choiceBoxes(column) {
  const onchange = () => setFilter(column.name, { places: new Set(boxes.flatMap((box, place) => (box.checked ? [place] : []))) });
  const boxes = column.choices.map(() => element("input", { type: "checkbox", onchange }));
  const tick = (text, places) => link(text, () => setFilter(column.name, { places: new Set(places) }));
  return [
    tick("All", [...column.choices.keys()]),
    tick("None", []),
    boxes.map((box, place) => element("label", box, shortened(column.choices[place], 40))),
  ];
}

/** The element of each filter. It stays through a live update, so that typing in it is not cut short. */
const filterEditors = new Map();

function showFilterEditor(name, filter) {
  const column = run.column.get(name);
  if (!filterEditors.has(name)) {
    const remove = element("button.link", { type: "button", "aria-label": `Remove the filter on ${name}`, onclick: () => setFilter(name) }, "Remove");
    const fields = element("div.fields", column.choices ? choiceBoxes(column) : limitInputs(column));
    filterEditors.set(name, { node: find("#filter-list").appendChild(element("div.filter", bold(titled(column)), fields, remove)) });
  }
  const editor = filterEditors.get(name);
  if (editor.filter === filter) return;
  editor.filter = filter;
  editor.node.querySelector("[role=alert]")?.replaceChildren();
  editor.node.querySelectorAll("input").forEach((input, place) => {
    const limit = [filter.low, filter.high][place];
    if (filter.places) input.checked = filter.places.has(place);
    else if (typedLimit(input.value) !== limit) input.value = limit ?? "";
    input.ariaInvalid = false;
  });
}

function showFilters(passing, total) {
  const clear = () => {
    chosen.filters.clear();
    showFiltered();
  };
  const filtered = listed([...chosen.filters.keys()].map((name) => abridged(name, 24)));
  const text = `${count(passing)} of ${count(total)} pass the filter on ${filtered}`;
  fill(find("#filters"), chosen.filters.size > 0 && [element("span", text), link("Clear", clear)]);
  for (const [name, { node }] of filterEditors) {
    if (chosen.filters.has(name)) continue;
    filterEditors.delete(name);
    node.remove();
  }
  for (const [name, filter] of chosen.filters) showFilterEditor(name, filter);
  offer(find("#filter-add"), ["", ...run.column.keys()], "");
}

find("#filter-add").onchange = ({ target: { value: name } }) => {
  if (!name) return;
  const { choices } = run.column.get(name);
  setFilter(name, chosen.filters.get(name) ?? (choices ? { places: new Set(choices.keys()) } : { low: null, high: null }));
  filterEditors.get(name).node.querySelector("input").focus();
};
