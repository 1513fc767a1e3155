// The form for a design of one's own, which the run simulates or the models predict.

function fillQueue() {
  const row = selectedRow();
  const field = (column) => {
    const value = column.values[row];
    const range = column.bounds && `${column.bounds[0]} to ${column.bounds[1]}${column.step ? `, by ${column.step}` : ""}`;
    const input = column.choices
      ? element("select", column.choices.map((choice) => element("option", { value: choice }, choice)))
      : element("input", { required: "", autocomplete: "off", placeholder: range });
    input.dataset.variable = column.name;
    if (value != null) input.value = column.choices?.[value] ?? String(value);
    return element("label", fittedName(titled(column)), input, range && element("small.muted", range));
  };
  fill(find("#queue-fields"), run.variables.map(field));
}

function openQueue() {
  if (find("#queue-fields").children.length === 0) fillQueue();
  find("#queue-level").hidden = run.levels.length === 0;
  offer(find("#queue-level select"), run.levels, find("#queue-level select").value || run.levels.at(-1));
}

const typedDesign = () =>
  Object.fromEntries([...find("#queue-fields").querySelectorAll("[data-variable]")].map((input) => [input.dataset.variable, input.value]));

/** `body` is the route's JSON, or a file with a table. */
function queueDesigns(body) {
  const level = run.levels.length > 0 && !body.uncorrected ? { fidelity: find("#queue-level select").value } : {};
  perform(async () => {
    const { receipt, state } = await ask("POST", `${API}/add?${new URLSearchParams(level)}`, body);
    const results = run.added.size;
    const isOutdated = () => run.added.size > results;
    return { content: receiptText(receipt), isOutdated, state, tone: receipt.warnings.length > 0 ? "notice" : "better" };
  });
}

function predictionTable(answers) {
  const outputs = Object.entries(answers);
  const isShared = (note) => outputs.every(([, { notes }]) => notes.includes(note));
  const rows = outputs.map(([name, { value, low, high, fit, chance }]) => {
    const column = run.column.get(name) ?? { name };
    const holds = chance?.value != null && element("span.change", `holds ${percent(chance.value)}${chance.supported ? "" : ", unsupported"}`);
    return element(
      "tr",
      element("td", abridged(titled({ name, unit: column.unit }), 40)),
      element("td.figure", element(low < high ? "span.estimate" : "span", low < high && "≈\u00a0", number(value, 4)), holds),
      element("td.figure", low < high ? `${number(low, 4)} to ${number(high, 4)}` : "–"),
      element("td", fit),
    );
  });
  const table = element("table");
  showTable(table, ["Output", "Predicted", "95% interval", "Fit"].map((text) => element("th", text)), rows);
  const notes = outputs.flatMap(([name, each]) => each.notes.map((note) => (isShared(note) ? note : `${name}: ${note}`)));
  return element("div.scroll", table, [...new Set(notes)].map((note) => element("p.note", note)));
}

if (SERVICE) {
  find("#queue-fill").onclick = () => {
    fillQueue();
    tell(null);
  };
  find("#queue").onsubmit = (event) => {
    event.preventDefault();
    queueDesigns({ designs: [typedDesign()] });
  };
  find("#uncorrected").onclick = () => queueDesigns({ uncorrected: true });
  find("#queue-choose").onclick = () => find("#queue-table").click();
  find("#queue-table").onchange = ({ target }) => {
    queueDesigns(target.files[0]);
    target.value = "";
  };
  find("#predict").onclick = () => {
    const design = typedDesign();
    const predict = async () => {
      const content = predictionTable(await ask("POST", `${API}/predict`, { design }));
      // The fields may have been edited while the models were fitted.
      return JSON.stringify(typedDesign()) === JSON.stringify(design) ? { content } : null;
    };
    if (find("#queue").reportValidity()) perform(predict, "Asking the models.");
  };
}
