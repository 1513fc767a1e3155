// Were the slots busy?

const NOTABLE_IDLE = 0.2;
const QUICK_SECONDS = 0.5;

function idleAdvice({ busy, median }) {
  if (1 - busy < NOTABLE_IDLE) return null;
  if (median < QUICK_SECONDS) return " Simulations this quick wait mostly for their next design.";
  return run.summary.schedule === "generational" && " The async schedule doesn't wait for a generation to end.";
}

function drawTimeline() {
  const { timeline } = run;
  find("#timeline").hidden = !timeline;
  if (!timeline) return undefined;
  const most = Math.max(...timeline.slots);
  fill(
    find("#timeline .answer"),
    bold(`${sentence(percent(timeline.busy))} busy`),
    ` over ${duration(timeline.seconds)}, with up to ${counted(Math.ceil(most), "slot")}.`,
  );
  const paused = timeline.paused > 0.05 * timeline.seconds;
  fill(
    find("#timeline .note"),
    `The median simulation took ${duration(timeline.median)}, the longest ${duration(timeline.longest)}.`,
    " Dots mark the slots there were.",
    timeline.failed.some(Boolean) && " Red is time spent on failures.",
    paused && ` ${duration(timeline.paused)} without any slot is left out.`,
    idleAdvice(timeline),
  );
  const [unit, size] = timeUnit(timeline.seconds);
  const x = timeline.slots.map((_, bin) => (((bin + 0.5) / timeline.slots.length) * timeline.seconds) / size);
  const hovertemplate = "%{fullData.name}: %{y:.1f}<extra></extra>";
  const areas = [["ok", "solved", "#8fb0f5"], ["running", "still running", "#cfdcfb"], ["failed", "failed", "#ea8f88"]]
    .filter(([key]) => timeline[key].some(Boolean))
    .map(([key, name, fillcolor]) => ({ x, y: timeline[key], name, fillcolor, stackgroup: "busy", line: { width: 0 } }));
  const slots = { x, y: timeline.slots, name: "slots", line: { color: COLOUR.ink, width: 1.5, dash: "dot" } };
  return plot(
    find("#timeline .chart"),
    [...areas, slots].map((trace) => ({ ...trace, mode: "lines", hovertemplate })),
    {
      xaxis: axis(`time (${unit})`, { hoverformat: ".3~r", range: [0, timeline.seconds / size] }),
      yaxis: axis("busy slots", { rangemode: "tozero", dtick: most < 6 ? 1 : undefined }),
      hovermode: "x unified",
    },
  );
}
