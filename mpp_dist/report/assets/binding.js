// What the models expect from easing a limit or a bound that binds, and the edit that does so.

/** The easings that the models know of, the greatest gain first. Those of an earlier form of the study are left out. */
function rankedEasings() {
  const isKnown = (name) => run.column.has(name) || run.lists.has(name);
  return (models?.easings ?? []).filter(({ name, changes }) => isKnown(name) && changes.every((change) => isKnown(change.name)));
}

function showEasings(easings) {
  const leading = easings.filter(({ worthwhile }) => worthwhile);
  const rest = easings.slice(leading.length);
  const item = (easing) => element("div.easing", easingText(easing));
  const what = rest.some(({ gain }) => gain > 0) ? "little gain or none" : "no gain or no estimate";
  const summary = `${counted(rest.length, leading.length > 0 ? "more easing" : "easing")}, with ${what}`;
  fill(find("#easings"), leading.map(item), rest.length > 0 && folded(showEasings, summary, () => rest.map(item)));
}

function easingVerdict(easings, several) {
  if (easings.length === 0) return several ? "Easing these may give better designs." : "Easing it may give better designs.";
  if (easings[0].worthwhile) return "The models expect most from these edits:";
  const isEstimated = easings.every(({ changes }) => changes.length > 0);
  return isEstimated ? "The models expect next to no gain from easing any." : "The models can show no gain from easing any.";
}

function easingText({ name, side, value, table, edit, design, doubtful, changes }) {
  const isList = run.lists.has(name);
  const column = isList ? itemsOf(name)[0] : run.column.get(name);
  const change = [`With a ${side} of ${quantity(column, value, 8)} for ${isList ? "all of " : ""}`, bold(name), ", "];
  const reference = designLink(design);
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
      SERVICE ? ["made under ", bold("Study file"), ", a resume with a greater ", bold("Budget")] : command("mpp resume DIR --budget N"),
      " goes on from every result so far.",
    ]
  );
}

// Which constraints and bounds hold the front where it is?

function showBinding() {
  const hasFront = run.front.length > 0;
  find("#binding").hidden = run.constraints.length + run.bounds.length === 0;
  const easings = hasFront ? rankedEasings() : [];
  const waiting = run.objectives.length > 0 && "There is no front yet. ";
  fill(find("#binding .answer"), hasFront ? bindingAnswer(easings) : [waiting, "This is how often each constraint is broken."]);
  showEasings(easings);
  const header = [
    element("th", "Constraint"),
    element("th.left", "Limit"),
    element("th", hasFront ? "Closest on the front" : "Closest reached"),
    element("th", "Broken by"),
    hasFront && element("th", "Binds on the front"),
  ];
  const pressure = ({ binds, broken }) => 1000 * binds + broken;
  showTable(find("#constraints"), header, foldedRows(run.constraints, pressure, (row) => constraintRow(row, hasFront)));
  showTable(
    find("#bounds"),
    [
      element("th", "Variable"),
      element("th", "Min"),
      element("th.left", "Where the front lies"),
      element("th.left", "Max"),
      element("th", "Binds on the front"),
    ],
    foldedRows(run.bounds, ({ low = 0, high = 0 }) => low + high, boundRow),
  );
  const rule = "A constraint binds within 2% of its limit, and a bound within 1% of the variable's range.";
  const byChance = run.hasEstimates && " The margin that noise or a probability holds in reserve counts as used.";
  fill(find("#binding .note"), hasFront && [rule, byChance, easingNote()]);
}

function bindingAnswer(easings) {
  const strongest = (found) =>
    found.filter(([, share, notable]) => share > 0 && share >= notable).sort((a, b) => b[1] - a[1]).map(([name]) => name);
  const constraints = strongest(run.constraints.filter(({ name }) => !run.listOf.has(name)).map(({ name, binds }) => [name, binds, 0]));
  const bounds = strongest(
    run.bounds.flatMap(({ name, low, high, notable }) => [
      [`${abridged(name, 24)} (min)`, low, notable],
      [`${abridged(name, 24)} (max)`, high, notable],
    ]),
  );
  if (constraints.length + bounds.length === 0) {
    return [bold("None holds much of the front."), easings[0]?.worthwhile ? " A part of it may gain from these edits:" : " Easing them is unlikely to move it."];
  }
  return [
    "The front presses against ",
    constraints.length > 0 && [constraints.length > 1 ? "the limits on " : "the limit on ", bold(listed(constraints))],
    constraints.length > 0 && bounds.length > 0 && ", and ",
    bounds.length > 0 && [bounds.length > 1 ? "the bounds of " : "the bound of ", bold(listed(bounds))],
    `. ${easingVerdict(easings, constraints.length + bounds.length > 1)}`,
  ];
}

const nameCell = (text) => element("td", fittedName(text));
const shareBadge = (share, notable, where) =>
  share > 0 && badge(`${percent(share)} ${where}`, share >= notable ? "warning" : "");
const never = () => element("span.muted", "no");

function constraintRow({ name, binds, broken, closest }, hasFront) {
  const column = run.column.get(name);
  return element(
    "tr",
    nameCell(labelled(column)),
    element("td.left", limitText(column), Boolean(column.required) && `, ${requiredText(column)} ${run.hasScatter ? "of parts" : "sure"}`),
    element("td", column.errors && "≈\u00a0", quantity(column, closest)),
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
