// The header, the order of drawing, and live updates.

const POLL_MILLISECONDS = 2000;
const MODEL_POLL_MILLISECONDS = 5000;
const STATE_TONES = { running: "blue", finished: "good", stopped: "warning", failed: "bad", crashed: "bad", queued: "" };

const REFUSALS = { 401: SIGNED_OUT, 403: SIGNED_OUT, 404: "This run is no longer on the service: it was deleted or moved." };

const hasPartialCosts = () => run.summary.spent !== run.summary.evaluations - run.summary.imported;

function showHeader() {
  const { state, reason, spent, budget, imported, evaluations, pending, screened, failed, method, schedule, seed } = run.summary;
  fill(find("#state"), sentence(state)).className = `badge ${STATE_TONES[state]}`;
  const situation = {
    running: `${counted(pending, "simulation")} in progress`,
    crashed: "Its coordinator died, and it can be resumed",
  };
  const parts = [
    reason ? sentence(shortened(reason.split("\n")[0], 200)) : situation[state],
    `${method} method, ${schedule} schedule`,
    seed != null && `seed ${seed}`,
  ];
  fill(find("#subtitle"), parts.filter(Boolean).join("  ·  "));
  const figure = (name, ...value) => element("div", element("dt", name), element("dd", value));
  fill(
    find("#figures"),
    hasPartialCosts() && figure(run.fidelities ? "Simulations" : "Designs", count(evaluations - imported)),
    figure(hasPartialCosts() ? "Cost in full simulations" : "Simulations", count(spent), element("small", ` of ${count(budget)}`)),
    imported > 0 && figure("Imported", count(imported)),
    figure("Feasible", count(countOf(FRONT, DOMINATED))),
    run.objectives.length > 1 && figure("On the front", count(run.summary.front_size)),
    screened > 0 && figure("Screened", count(screened)),
    run.summary.suspect > 0 && figure("Suspect", count(run.summary.suspect)),
    figure("Failed", element(failed > 0 ? "span.bad" : "span", count(failed))),
  );
}

function showDeleted() {
  document.body.classList.add("deleted");
  fill(find("#state"), "Deleted").className = "badge bad";
  fill(find("#subtitle"));
}

function showWarnings() {
  const { warnings } = run.summary;
  find("#warnings").hidden = warnings.length + run.doubts.length === 0;
  fill(find("#warnings h2"), counted(warnings.length + run.doubts.length, "warning"));
  fill(find("#warnings ul"), warnings.map((text) => element("li", sentence(text))), run.doubts.map(doubtItem));
}

function doubtItem({ cause, count: amount, ids }) {
  const rest = amount > Math.min(ids.size, 20) && ["; ", everyEvaluation(), " marks them all"];
  return element("li", `${counted(amount, "suspect result")} (${cause}): `, designLinks([...ids], 20), rest);
}

function showEmpty() {
  const card = find("#empty");
  card.hidden = run.ids.length > 0;
  const goals = listed(run.objectives.map((column) => `${column.sense} ${column.name}`), 6) || "explore them";
  const limits = listed(run.constrained.map((column) => `${column.name} ${column.isMargin ? "within each item's limits" : limitText(column)}`));
  const update = document.body.dataset.poll ? "This page updates by itself." : "Write the report again later.";
  fill(
    card,
    element("h2", "No simulation has finished yet"),
    element("p", `The study varies ${listed(run.variables.map(titled), 6)} to ${goals}${limits && `, with ${limits}`}.`),
    element("p", isActive() ? update : [SERVICE ? bold("Resume") : command("mpp resume"), " continues the run."]),
  );
}

async function drawEverything() {
  showHeader();
  showWarnings();
  showEmpty();
  // Every card takes its place before any chart measures its width.
  showDesign();
  find("#progress").hidden = !run.progress;
  find("#timeline").hidden = !run.timeline;
  showSteering();
  showUsage();
  showDrivers();
  showCalibration();
  showScatterEffects();
  showBinding();
  await Promise.all([drawFront(), drawCurves(), drawFidelities(), drawFailures(), drawProgress(), drawTimeline()]);
  document.body.dataset.spent = run.summary.spent;
}

function select(row) {
  if (row != null) selectId(run.ids[row]);
}

function selectId(id) {
  if (id === chosen.id) return;
  chosen.id = id;
  showSelection();
}

function showSelection() {
  showDesign();
  drawCurves();
  showScatterEffects();
  if (run.failures) failureScatter.mark();
  // plotly's 3D view fires its click again if it is redrawn from inside the handler.
  clearTimeout(showSelection.redraw);
  showSelection.redraw = setTimeout(markFront);
}

function choose(change) {
  Object.assign(chosen, change);
  drawFront();
}

/** Redrawing a chart under a pressed button would cut a zoom or a turn short. */
let pressed = false;
for (const type of ["pointerdown", "pointermove", "pointerup", "pointercancel"]) {
  addEventListener(type, (event) => (pressed = event.buttons > 0), true);
}
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Ends the wait for the next update, so that a command's effect shows at once. */
let updateNow = () => {};

async function follow(url) {
  const notice = find("#connection");
  let [tag, wait] = [null, POLL_MILLISECONDS];
  for (;;) {
    await Promise.race([pause(wait), new Promise((resolve) => (updateNow = resolve))]);
    if (document.hidden || pressed) continue;
    const started = performance.now();
    const headers = tag && !document.body.matches(".deleted") ? { "If-None-Match": tag } : {};
    const request = fetch(url, { headers, cache: "no-store", signal: AbortSignal.timeout(120_000) });
    const response = await request.catch(() => null);
    const data = response?.ok && (await response.json().catch(() => null));
    if (response?.status === 404) showDeleted();
    if (data && !pressed) {
      document.body.classList.remove("deleted");
      tag = response.headers.get("ETag");
      adopt(data);
      await drawEverything();
    }
    notice.hidden = Boolean(data) || response?.status === 304;
    const trouble = REFUSALS[response?.status] ?? `The service ${response ? `answers with status ${response.status}` : "doesn't answer"}; trying again.`;
    fill(notice, !notice.hidden && `${trouble} This is the run as last seen.`);
    // A large run takes at most a fifth of the time of the service and of this page.
    wait = Math.min(60_000, Math.max(POLL_MILLISECONDS, 4 * (performance.now() - started)));
  }
}

/** Follow a part that changes at a pace of its own. `follow` tells of any trouble with the connection. */
async function followPart(part, wait, show) {
  for (let tag = null; ; await pause(wait)) {
    if (document.hidden) continue;
    const headers = tag ? { "If-None-Match": tag } : {};
    const response = await fetch(`${SERVICE}/${part}`, { headers, cache: "no-store" }).catch(() => null);
    const data = response?.ok && (await response.json().catch(() => null));
    if (!data || pressed) continue;
    tag = response.headers.get("ETag");
    show(data);
  }
}

adopt(JSON.parse(find("#data").textContent));
models = JSON.parse(find("#models").textContent);
drawEverything();
if (document.body.dataset.poll) follow(document.body.dataset.poll);
if (SERVICE) {
  followPart("models", MODEL_POLL_MILLISECONDS, (data) => {
    models = data;
    showDownloads();
    showDrivers();
    showCalibration();
    showScatterEffects();
    showBinding();
  });
  followPart("running", POLL_MILLISECONDS, (data) => {
    steering.latest = data;
    showSteering();
    if (!find("#log").hidden) showLog();
  });
}

whenResized(drawEverything);
