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

// Which constraints and bounds hold the front where it is?

function showBinding() {
  const hasFront = run.front.length > 0;
  find("#binding").hidden = run.constraints.length + run.bounds.length === 0;
  const waiting = run.objectives.length > 0 && "There is no front yet. ";
  fill(find("#binding .answer"), hasFront ? bindingAnswer() : [waiting, "This is how often each constraint is broken."]);
  const header = [
    element("th", "Constraint"),
    element("th.left", "Limit"),
    element("th", hasFront ? "Closest on the front" : "Closest reached"),
    element("th", "Broken by"),
    hasFront && element("th", "Binds on the front"),
  ];
  const pressure = ({ binds, broken }) => 1000 * binds + broken;
  showTable(find("#constraints"), header, foldedRows(run.constraints, pressure, (row) => [constraintRow(row, hasFront), easingRows(row.name)]));
  showTable(
    find("#bounds"),
    [
      element("th", "Variable"),
      element("th", "Min"),
      element("th.left", "Where the front lies"),
      element("th.left", "Max"),
      element("th", "Binds on the front"),
    ],
    foldedRows(run.bounds, ({ low = 0, high = 0 }) => low + high, (row) => [boundRow(row), easingRows(row.name)], easingRows),
  );
  const rule = "A constraint binds within 2% of its limit, and a bound within 1% of the variable's range.";
  fill(find("#binding .note"), hasFront && [rule, easingNote()]);
}

function bindingAnswer() {
  const strongest = (found) =>
    found.filter(([, share, notable]) => share > 0 && share >= notable).sort((a, b) => b[1] - a[1]).map(([name]) => name);
  const constraints = strongest(run.constraints.filter(({ name }) => !run.listOf.has(name)).map(({ name, binds }) => [name, binds, 0]));
  const bounds = strongest(
    run.bounds.flatMap(({ name, low, high, notable }) => [
      [`${name} (min)`, low, notable],
      [`${name} (max)`, high, notable],
    ]),
  );
  if (constraints.length + bounds.length === 0) {
    return [bold("None holds much of the front."), " Easing them is unlikely to move it."];
  }
  return [
    "The front presses against ",
    constraints.length > 0 && [constraints.length > 1 ? "the limits on " : "the limit on ", bold(listed(constraints))],
    constraints.length > 0 && bounds.length > 0 && ", and ",
    bounds.length > 0 && [bounds.length > 1 ? "the bounds of " : "the bound of ", bold(listed(bounds))],
    constraints.length + bounds.length > 1 ? ". Easing these may give better designs." : ". Easing it may give better designs.",
  ];
}

const nameCell = (text) => element("td", { title: text }, text);
const shareBadge = (share, notable, where) =>
  share > 0 && badge(`${percent(share)} ${where}`, share >= notable ? "warning" : "");
const never = () => element("span.muted", "no");

function constraintRow({ name, binds, broken, closest }, hasFront) {
  const column = run.column.get(name);
  return element(
    "tr",
    nameCell(labelled(column)),
    element("td.left", limitText(column)),
    element("td", quantity(column, closest)),
    element(broken === 1 ? "td.broken" : "td", `${percent(broken)} of designs`),
    hasFront && element("td", shareBadge(binds, 0, "at the limit") || never()),
  );
}

function boundRow({ name, shares, histogram, low, high, notable }) {
  const column = run.column.get(name);
  if (shares) {
    const text = shares.map(([place, share]) => `${column.choices[place]} ${percent(share)}`).join("  ·  ");
    return element("tr", nameCell(titled(column)), element("td"), element("td.left", { colspan: 3, title: text }, text));
  }
  const tallest = Math.max(...histogram);
  const bars = histogram.map((amount, bin) => {
    const binds = (bin === 0 && low >= notable) || (bin === histogram.length - 1 && high >= notable);
    return element(binds ? "i.binds" : "i", { style: `height:${amount && 10 + (90 * amount) / tallest}%` });
  });
  return element(
    "tr",
    nameCell(titled(column)),
    element("td.muted", number(column.bounds[0])),
    element("td", element("div.histogram", { title: column.log ? "On a log scale" : "" }, bars)),
    element("td.left.muted", number(column.bounds[1])),
    element("td", low + high > 0 ? [shareBadge(low, notable, "at min"), " ", shareBadge(high, notable, "at max")] : never()),
  );
}
