// The running simulations and, on the service's page, stopping, resuming and the budget.

const { service: SERVICE, api: API } = document.body.dataset;
const MOST_RUNNING_ROWS = 200;
const steering = { latest: null, waiting: 0, answer: null };

const isActive = () => ["running", "queued"].includes(run.summary.state);

function showSteering() {
  const isRunning = run.summary.state === "running";
  // What ran before a stop must not come back with a quick resume.
  if (!isRunning) steering.latest = null;
  const { running = [], queued, draining } = steering.latest ?? run.summary;
  find("#steering").hidden = !SERVICE && running.length === 0;
  fill(find("#steering h2"), isRunning ? "Running now" : isActive() ? "Waiting to start" : "Not running");
  fill(
    find("#steering .answer"),
    isRunning && draining && [bold("Draining."), " It starts nothing new, and stops when these have finished. "],
    queued > 0 && `${counted(queued, "design")} of yours ${queued === 1 ? "is" : "are"} queued${isActive() ? "" : " until you resume the run"}. `,
    run.awaited.length > 0 && `Yours with no result yet: ${listed(run.awaited.map(String), 8)}. `,
    Boolean(SERVICE) && run.added.size > 0 && ["Results of designs that you queued: ", designLinks([...run.added].reverse(), 8), ". "],
    running.length > MOST_RUNNING_ROWS && `These are the oldest ${MOST_RUNNING_ROWS} of ${count(running.length)}.`,
  );
  const cell = (text) => element("td.left", { title: text }, text);
  const oldest = [...running].sort((one, other) => other.age - one.age).slice(0, MOST_RUNNING_ROWS);
  showTable(
    find("#running"),
    [element("th", "Design"), element("th.left", "Hosts"), element("th", "Age"), element("th.left", "Last line"), SERVICE && element("th")],
    oldest.map(({ id, stage, point, hosts, age, attempt, last_line: line }) =>
      element(
        "tr",
        element("td", String(id), id in run.coarseLevels && `, ${run.coarseLevels[id]}`, stage && `, ${placeName(stage, point)}`, attempt > 1 && element("span.muted", `, attempt ${attempt}`)),
        cell(hosts.join(", ")),
        element("td", duration(Math.round(age ?? 0))),
        cell(line ?? ""),
        SERVICE && element("td.end", link("End", () => endTrial(id))),
      ),
    ),
  );
  if (!SERVICE) return;
  find("#drain").hidden = !isRunning;
  find("#stop").hidden = !isActive();
  find("#resume").hidden = isActive();
  find("#retry-failed").parentNode.hidden = isActive() || run.summary.failed === 0;
  fill(find("#budget-send"), isActive() ? "Set the budget" : "Resume with this budget");
  fill(find("#uncorrected"), `Queue the ${counted(run.uncorrected, "uncorrected design")}`).hidden = run.uncorrected === 0;
  // A stop stays possible while a slow command, such as a prediction, is waiting.
  for (const button of find("#steering").querySelectorAll("#resume, #uncorrected, form button")) button.disabled = steering.waiting > 0;
  find("#drain").disabled = Boolean(draining);
  showAnswer();
}

/**
 * An answer goes when the run leaves its `states`: the one at the command, and the one that the command led to.
 * It also goes when it `isOutdated()`.
 */
function showAnswer() {
  const { answer } = steering;
  if (answer && steering.waiting === 0) {
    const reached = answer.states.indexOf(run.summary.state);
    if (reached < 0 || answer.isOutdated?.()) answer.content = null;
    answer.states = answer.states.slice(Math.max(reached, 0));
  }
  const box = find("#steering-answer");
  // Filling it again would scroll a table back.
  if (showAnswer.shown !== answer?.content) fill(box, answer?.content);
  showAnswer.shown = answer?.content;
  Object.assign(box, { hidden: !answer?.content, className: answer?.tone ?? "" });
}

function tell(answer) {
  steering.answer = answer && { tone: "better", states: [run.summary.state, answer.state], ...answer };
  showSteering();
}

/** Do some `work` with the service, and show the answer that it returns, or its error. */
async function perform(work, meanwhile = "Waiting for the run to answer.") {
  steering.waiting += 1;
  tell({ content: meanwhile, tone: "muted" });
  const answer = await work().catch((error) => ({ content: error.message, tone: "notice" }));
  steering.waiting -= 1;
  tell(answer);
  updateNow();
}

const receiptText = ({ message, warnings }) => [message, ...warnings].map((text) => `${sentence(text)}.`).join("\n");

async function steer(action, body) {
  const { receipt, state } = await ask("POST", `${API}/${action}`, body);
  return receipt && { content: receiptText(receipt), state };
}

function endTrial(id) {
  if (confirm(`End the simulation of design ${id}? It will count as failed.`)) perform(() => steer("stop", { trial: id }));
}

const OPENING = {
  queue: () => openQueue(),
  budget: () => Object.assign(find("#budget-total"), { value: run.summary.budget }).select(),
  study: () => openStudy(),
  log: () => showLog({ atEnd: true }),
  downloads: () => showDownloads(),
};

/** One form is open at a time. */
function openForm(name) {
  for (const each of Object.keys(OPENING)) {
    find(`#${each}`).hidden = each !== name;
    find(`#${each}-open`).ariaExpanded = each === name;
  }
  if (steering.waiting === 0) tell(null);
  OPENING[name]?.();
}

if (SERVICE) {
  for (const name of Object.keys(OPENING)) {
    find(`#${name}-open`).onclick = () => openForm(find(`#${name}`).hidden ? name : null);
    find(`#${name}`).oninput = () => steering.waiting === 0 && tell(null);
  }
  find("#drain").onclick = () =>
    confirm("Start nothing new, and stop the run when its running simulations have finished?") && perform(() => steer("stop", { drain: true }));
  find("#stop").onclick = () =>
    confirm("Stop now? Every result is kept, and a resume starts the running simulations again.") && perform(() => steer("stop"), "Stopping.");
  find("#resume").onclick = () => {
    if (run.summary.state !== "finished") return perform(() => steer("resume"));
    openForm("budget");
    return tell({ content: "This run has finished. To go on, raise its budget or change its study.", tone: "muted" });
  };
  find("#budget").onsubmit = (event) => {
    event.preventDefault();
    const retries = find("#retry-failed").checked && !find("#retry-failed").parentNode.hidden;
    perform(async () => {
      const answer = await steer("resume", { budget: find("#budget-total").valueAsNumber, retry_failed: retries });
      find("#retry-failed").checked = false;
      openForm(null);
      return answer;
    });
  };
}
