// Beside a limit or a bound that binds: what the models expect from easing it, and the edit that does so.

function easingRows(name) {
  return (models?.easings ?? [])
    .filter((easing) => easing.name === name)
    .map((easing) => element("tr.easing", element("td", { colspan: 5 }, easingText(easing))));
}

function easingText({ name, side, value, table, edit, design, doubtful, changes }) {
  const isList = run.lists.has(name);
  const column = isList ? itemsOf(name)[0] : run.column.get(name);
  const change = `With a ${side} of ${quantity(column, value, 8)}${isList ? ` for all of ${name}` : ""}, `;
  const reference = link(`design ${design}`, () => select(run.row.get(design)));
  const gains = changes.filter(({ by }) => by !== 0).map(({ name: objective, from, by }, index) => {
    const digits = digitsApart([from, from + by], 4);
    return [
      index > 0 && " or ",
      bold(`${objective} ${changeText(from, by)}`),
      element("span.muted", ` (${number(from, digits)} to ${quantity(run.column.get(objective), from + by, digits)})`),
    ];
  });
  let verdict = ["the models expect about ", gains, " at ", reference, "."];
  if (gains.length === 0) verdict = ["the models expect next to no gain at ", reference, "."];
  if (changes.length === 0) verdict = "there is no estimate, since every variable moves in coarse steps.";
  if (doubtful.length > 0) verdict = `there is no estimate, since the model of ${listed(doubtful)} is poor.`;
  return [change, verdict, element("div.muted", `Under [${table}], write `, command(edit))];
}

function easingNote() {
  return (
    models?.easings?.length > 0 && [
      " A gain is a first-order estimate from the models' slopes at one design",
      run.objectives.length > 1 && ", with the other objectives no worse",
      ". No simulation has confirmed it, and the solver may not hold beyond a bound. After an edit, ",
      command("mpp resume DIR --budget N"),
      " goes on from every result so far.",
    ]
  );
}
