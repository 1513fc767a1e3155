"""Writes docs/background/scaling.md and its picture from the measured results."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.scaling.measure import WORKLOADS
from mpp_dist.run.proposals.search_loop import Pacing

DOCS = Path(__file__).parents[2] / "docs"
PACED = ((64, 1), (8, 60), (64, 3600))
"""Slots and mean seconds of the examples of pacing."""

PAGE = """\
<!-- Written by `make scaling` from benchmarks/scaling/page.py. -->
# How far one coordinator scales

Everything here ran on one Linux machine with {cores} shared cores, so network delays and a shared file
system are not in the figures. The problem is ZDT1 with ten variables and its optimum inside the bounds,
with seed 1. The long runs are from commit {growth_commit}, and the other figures from {commits}.

## Busy slots

Each simulation sleeps for a log-normal time (σ = 0.7). The busy share leaves out the run's start-up and end.
Each row is one run, and other work on the machine idles slots.

| search | schedule | slots | mean simulation | simulations | busy |
|---|---|--:|--:|--:|--:|
{busy}

`generational` uses at most one slot for each predator. It waits for the slowest simulation of a generation,
as does NSGA-II, whose population equals the slots.

![Front quality against wall time](../images/scaling.png)

## The time that a proposal gets

Under `effort = "auto"` and `async`, the search [chooses its effort](guided.md) from the CPU time that it is
given:

- It works half of the time at most, so that it keeps up when results come together.
- A free slot waits about 2% of a simulation's length at most. That is the mean of the last 64, or the median
  age of the running ones if that is more, and at first a minute.
- Proposals that overrun, as on a busy machine, get less.
- Any proposal may idle the slots for half a second in all, so that a quick function still gets a good front.

With one slot free, that gives {pacing}.

## Tasks a second

With instant simulations, `paper` and `async` on {slots} slots did {rates} tasks a second, in rounds of
{tasks:,}. That is {ratio:.2f} of a bare Dask loop beside it, which has no encryption, journal, search or
supervision. A run needs a rate well above its slots divided by its mean simulation time.

## Long runs

These have the same settings. Memory is the coordinator's peak. Resume is the time until the first simulation
starts, and restore is the part that rebuilds the search, both as medians of three. A lost checkpoint needs a
full replay.

| evaluations | memory | journal | resume | restore | full replay |
|--:|--:|--:|--:|--:|--:|
{growth}

For {factor:g} times the evaluations, the run took {seconds:.1f} times as long.

`make scaling` measures everything in about 30 minutes, and writes this page. Use a quiet machine.
`python -m benchmarks.scaling --only PART` measures one part.
"""


def write_page(results: dict) -> None:
    throughput, (small, large) = results["throughput"], results["growth"]
    commits = results["commits"]
    growth = (
        "| {budget:,} | {megabytes:.0f} MB | {journal:.0f} MB | {resume:.1f} s | {restore:.2f} s "
        "| {replay:.1f} s |"
    )
    text = PAGE.format(
        cores=results["cores"],
        growth_commit=commits["growth"],
        commits=" and ".join(dict.fromkeys(commit for part, commit in commits.items() if part != "growth")),
        busy="\n".join(_busy_row(results.get(name) or w._asdict()) for name, w in WORKLOADS.items()),
        pacing=";\n".join(_pacing_example(*case) for case in PACED),
        slots=throughput["slots"],
        tasks=throughput["tasks"],
        rates=", ".join(f"{ours:.0f}" for ours, _ in throughput["rounds"]),
        ratio=statistics.median(ours / bare for ours, bare in throughput["rounds"]),
        growth="\n".join(growth.format(**row) for row in (small, large)),
        factor=large["budget"] / small["budget"],
        seconds=large["seconds"] / small["seconds"],
    )
    (DOCS / "background/scaling.md").write_text(text, encoding="utf-8")
    _plot([results[name] for name in WORKLOADS if name in results])


def _busy_row(run: dict) -> str:
    share = f"{run['busy']:.1%}" if "busy" in run else "not measured"
    settings = "| {method} | {schedule} | {slots:,} | {mean} s | {budget:,} |".format(**run)
    return f"{settings} {share} |"


def _pacing_example(slots: int, mean: int) -> str:
    return f"{Pacing([mean]).seconds(0, slots=slots, idle=1):.2g} s for {slots:,} slots of {mean:,} s"


def _plot(runs: list[dict]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for run in runs:
        label = "{method}, {schedule}, {slots} slots, {mean} s".format(**run)
        axes.plot(*zip(*run["quality"], strict=True), label=label, linewidth=2)
    axes.set(xscale="log", xlabel="wall time, in mean simulations", ylabel="share of the true hypervolume")
    axes.set_ylim(0, 1.02)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=9)
    figure.savefig(DOCS / "images/scaling.png", dpi=110)
