// What the service's page downloads, and what it does with the selected design.

const MOST_FILES_LISTED = 200;
const MOST_OUTPUTS_COMPARED = 20;

/** The service's last answer about each design, by its id, since a rerun outlasts a selection. */
const designAnswers = new Map();
const awaitedDesigns = new Set();

const runId = () => decodeURIComponent(API.split("/").at(-1));
const downloadLink = (text, route, name) => element("a", { href: `${API}/${route}`, download: name }, text);

/** Where a reader finds what the page leaves out: the service's control, or else the command. */
const downloadOr = (text) => (SERVICE ? bold("Download") : command(text));
const everyEvaluation = () => downloadOr("mpp export --all");

function showDownloads() {
  const tables = (route, name, query = "") =>
    ["csv", "json"].map((form) => downloadLink(form.toUpperCase(), `${route}?format=${form}${query}`, `${runId()}-${name}.${form}`));
  const rows = [
    run.objectives.length > 0 && [run.objectives.length > 1 ? "The front" : "The best design", tables("front", "front")],
    ["Every evaluation", tables("export", "all")],
    ["The same, with seconds and core-hours", tables("export", "timed", "&timing=true")],
    models?.outputs?.length > 0 && ["What drives each output", downloadLink("JSON", "explain", `${runId()}-explanation.json`)],
    ["This report, for offline use", downloadLink("HTML", "report", `${runId()}.html`)],
    ["The journal, for a warm start", downloadLink("JSONL", "journal", "journal.jsonl")],
  ];
  fill(find("#downloads"), rows.map((cells) => cells && cells.map((cell) => element("span", cell))));
}

function showDesignActions() {
  const row = selectedRow();
  const id = run.ids[row];
  find("#design-actions").hidden = row == null || isComparing();
  find("#confirming").hidden = run.samples == null || ![FRONT, DOMINATED, INFEASIBLE, REPEAT].includes(run.kinds[row]);
  find("#samples").defaultValue = run.samples ?? 1;
  for (const button of find("#confirm").querySelectorAll("button")) button.disabled = awaitedDesigns.has(id);
  const answer = designAnswers.get(id);
  if (answer?.state && answer.state !== run.summary.state) designAnswers.delete(id);
  if (find("#design-answer").firstChild !== designAnswers.get(id)?.node) fill(find("#design-answer"), designAnswers.get(id)?.node);
}

/** `work` takes the design's id, and returns what to show. An error, and a `receipt`, go when the run's state changes. */
async function performOnDesign(work, meanwhile, { isReceipt = false } = {}) {
  // The default selection follows the run, and would otherwise move away from the answer.
  const id = (chosen.id = run.ids[selectedRow()]);
  awaitedDesigns.add(id);
  designAnswers.set(id, { node: element("p.muted", meanwhile) });
  showDesignActions();
  try {
    designAnswers.set(id, { node: element("div", await work(id)), state: isReceipt && run.summary.state });
  } catch (error) {
    designAnswers.set(id, { node: element("p.notice", error.message), state: run.summary.state });
  }
  awaitedDesigns.delete(id);
  showDesignActions();
  updateNow();
}

async function fileList(id) {
  const route = `evaluations/${id}`;
  const files = await ask("GET", `${API}/${route}/files`);
  const fileEntry = ({ name, bytes }) => {
    const parts = name.split("/");
    const saved = downloadLink(name, `${route}/files/${parts.map(encodeURIComponent).join("/")}`, parts.at(-1));
    return element("div.entry", element("span", saved), element("span.figure.muted", fileSize(bytes)));
  };
  const curveLink = ({ name }) =>
    element("p", downloadLink(`The curve ${name}, as CSV`, `${route}/curves/${encodeURIComponent(name)}?format=csv`, `${runId()}-${id}-${name}.csv`));
  const curves = ![FAILED, TIMEOUT].includes(run.kinds[run.row.get(id)]) && run.curves.map(curveLink);
  if (files.length === 0) return [element("p.muted", "Its files were not kept on the service's host. ", bold("Simulate again"), " makes them."), curves];
  const all = `Download ${counted(files.length, "file")} as a zip (${fileSize(sumOf(files, ({ bytes }) => bytes))})`;
  return [
    element("p", downloadLink(bold(all), `${route}/files?format=zip`, `${runId()}-${id}.zip`)),
    element("div.file-list", files.slice(0, MOST_FILES_LISTED).map(fileEntry), files.length > MOST_FILES_LISTED && element("p.note", "The zip has the rest.")),
    curves,
  ];
}

async function rerun(id) {
  const { same, recorded, repeated, warnings } = await ask("POST", `${API}/evaluations/${id}/rerun`);
  const values = (name) => [recorded, repeated].map(({ outputs }) => outputs[name]);
  const names = Object.keys({ ...recorded.outputs, ...repeated.outputs });
  const changed = names.filter((name) => new Set(values(name).map((value) => JSON.stringify(value))).size > 1);
  const text = (value, both) => (typeof value === "number" ? number(value, digitsApart(both, 5)) : shortened(String(value ?? "–"), 30));
  const pair = (name, both) => element("div.entry.paired", element("span", name), both.map((value) => element("span.figure", text(value, both))));
  return [
    element(same ? "p.better" : "p.notice", `Simulated again, it gives ${same ? "the same" : "a different"} result.`),
    !same && [
      pair("", ["in the run", "now"]),
      recorded.status !== repeated.status && pair("status", [recorded.status, repeated.status]),
      changed.slice(0, MOST_OUTPUTS_COMPARED).map((name) => pair(name, values(name))),
    ],
    repeated.reason && element("p.reason", repeated.reason),
    warnings.map((warning) => element("p.notice", sentence(warning))),
    await fileList(id),
  ];
}

if (SERVICE) {
  find("#files").onclick = () => performOnDesign(fileList, "Looking for its files.");
  find("#rerun").onclick = () =>
    confirm("Simulate this design again on the service's own host? It takes as long as a simulation, and leaves the run unchanged.") &&
    performOnDesign(rerun, "Simulating it on the service's host. If you leave this page, it goes on, and Files lists what it made.");
  find("#confirm").onsubmit = (event) => {
    event.preventDefault();
    const request = async (id) => {
      const { receipt } = await ask("POST", `${API}/evaluations/${id}/confirm`, { samples: find("#samples").valueAsNumber });
      return element("p.better", receiptText(receipt));
    };
    performOnDesign(request, "Waiting for the run to answer.", { isReceipt: true });
  };
}
