// Where does the solver fail, and why?

function failureColumns() {
  const [x, y = "id"] = run.failures.telling;
  return [run.column.get(chosen.failureX ?? x), run.column.get(chosen.failureY ?? y)];
}

const failureScatter = new Scatter(find("#failures .chart"), () => ({
  columns: failureColumns(),
  layers: [
    { name: "screened", rows: run.screened, colour: () => COLOUR.screened },
    { name: "solved", rows: run.solved.filter((row) => ![SCREENED, COARSE].includes(run.kinds[row])), colour: () => COLOUR.dominated },
    { name: "coarse", rows: run.coarse, colour: () => COLOUR.coarse },
    { name: "failed", rows: run.failed, colour: () => COLOUR.failed },
  ],
}));

async function drawFailures() {
  const { failures, summary } = run;
  find("#failures").hidden = summary.evaluations === 0;
  find("#failures .halves").hidden = !failures;
  find("#failure-screened").hidden = run.screened.length === 0;
  find("#failure-coarse").hidden = run.coarse.length === 0;
  const answer = find("#failures .answer");
  const everyOne = summary.failed === summary.evaluations;
  find("#failures").classList.toggle("first", everyOne);
  answer.classList.toggle("notice", everyOne);
  if (!failures) return fill(answer, bold("Nowhere."), " No simulation has failed.");
  const causes = counted(failures.causes.length + failures.more, "cause");
  const share = `${count(summary.failed)} of ${count(summary.evaluations)} failed`;
  if (everyOne) {
    const advice = SERVICE
      ? "Look at a design's log and files. If only the reading of the outputs is wrong, correct the study file and read them again."
      : [command("mpp check"), " runs one design, keeps its work directory and shows its log."];
    fill(answer, bold("Every simulation failed, so there is no front. "), advice);
  } else {
    fill(answer, bold(`${share} (${percent(summary.failed / summary.evaluations)})`), `, from ${causes}.`);
  }
  const more = `And ${counted(failures.more, "rarer cause")}; `;
  const rest = element("p.muted", more, everyEvaluation(), " has every reason.");
  fill(find("#causes"), failures.causes.map(causeItem), failures.more > 0 && element("li", rest));
  const names = [...[...run.variables, ...run.uncertain].map((column) => column.name), "id"];
  failureColumns().forEach((column, side) => offer(find(`#failure-${"xy"[side]}`), names, column.name));
  await failureScatter.draw();
}

function causeItem({ text, count: amount, example, region }) {
  const show = designLink(example, `Show design ${example}${example in run.logs ? " and its log" : ""}`);
  const where = region ? regionText(region) : run.solved.length > 0 && "No part of the design space stands out.";
  return element("li", badge(count(amount), "bad"), bold(text), where && element("p.muted", where), element("p", show));
}

function regionText({ boxes, outside }) {
  const condition = ({ name, sign, value }) => {
    const column = run.column.get(name);
    return `${name} ${sign} ${quantity(column, value, digitsApart(column.bounds ?? [0, 1], 4))}`;
  };
  const parts = boxes.map(({ conditions, inside }) => `${percent(inside)} of designs with ${conditions.map(condition).join(" and ")}`);
  return `It hit ${parts.join(", ")}, and ${percent(outside)} of the others.`;
}

for (const [id, key] of [["#failure-x", "failureX"], ["#failure-y", "failureY"]]) {
  find(id).onchange = ({ target }) => {
    chosen[key] = target.value;
    failureScatter.draw();
  };
}
