"""Writes docs/background/scaling.md and its picture from the measured results."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.scaling.measure import WORKLOADS
from mpp_dist.run.proposals.pacing import Pacing

DOCS = Path(__file__).parents[2] / "docs"
PACED = ((4, 1), (64, 1), (1000, 60), (8, 60), (64, 3600))
"""Slots and mean seconds of the examples of pacing."""

PAGE = """\
<!-- Written by `make scaling` from benchmarks/scaling/page.py. -->
# How far one coordinator scales

A run has one coordinator, which proposes designs and records results, and many slots, each of which runs one
simulation at a time. This page measures how busy the coordinator keeps the slots, and what a long run costs.

Everything ran on one Linux machine with {cores} shared cores: the coordinator, Dask and every slot. Network
delays and a shared file system are therefore not in these figures. The problem is ZDT1 with ten variables and
its optimum inside the bounds, and every run has seed 1.

## Busy slots

Each simulation sleeps for a log-normal time (σ = 0.7), and reports when it began and ended. The busy share is
counted from the moment when every slot has started until the last simulation starts, so it leaves out the
start-up and the end of the run. Each row is one run. The default search is `guided` with `async`, and
`effort = "auto"`. The load is the machine's load average just before the run. Other work idles slots.
Runs differ by a few points: three of the default search on 64 slots gave 94.4%, 97.7% and 98.2%.

| search | schedule | slots | mean simulation | simulations | busy | load |
|---|---|--:|--:|--:|--:|--:|
{busy}

The `generational` schedule uses at most one slot for each of its predators, and waits for the slowest of
them. pymoo's NSGA-II has a population as large as the number of slots, and waits for the slowest simulation
of each generation.

![Front quality against wall time](../images/scaling.png)

Time is in units of the mean simulation, so that runs with different simulation lengths can be compared.

## The time that a proposal gets

Under `effort = "auto"` and `async`, the search is told before each proposal how many CPU seconds it may take,
and [chooses its effort](guided.md) from that. `run/proposals/pacing.py` has the rules:

- The search works for half of the time at most, so that it keeps up when results come together.
- A free slot waits for about 2% of a simulation's length at most. Proposals are quicker while many wait.
- A simulation's length is the mean of the last 64, or the median age of the running ones if that is more.
  Until one has finished, it is taken to be a minute.
- If proposals take longer than they were given, as on a slow or busy machine, they are given less.
- Any proposal may idle the slots for half a second in all, so that a quick function on a laptop still gets a
  good front. With few slots and simulations of a few seconds, this puts the front before the busy share.

| slots | mean simulation | with one slot free | with every slot free |
|--:|--:|--:|--:|
{pacing}

## Tasks a second

Here simulations take no time, so the coordinator sets the pace. The search is `paper` with `async` on {slots}
slots. The baseline is a bare Dask loop with no encryption, journal, search, work directory or supervision.
The two take turns, with {tasks:,} tasks each. The rates change with the machine's load, so go by the ratio.

| round | mpp-dist | bare Dask | ratio |
|--:|--:|--:|--:|
{rates}

The median ratio is {ratio:.2f}. To keep its slots busy, a run needs a rate well above its number of slots
divided by its mean simulation time. With `guided` at a fixed `effort`, the rate is also limited by
[the time that a proposal takes](benchmarks.md#what-a-proposal-costs).

## Long runs

These runs use `paper` with `async` on 64 slots, and simulations that take no time. Each size ran once.

| evaluations | memory | journal | resume | restore | full replay |
|--:|--:|--:|--:|--:|--:|
{growth}

- **Memory** is the peak of the run's largest process, the coordinator, which holds every evaluation.
- **Resume** is the time from typing `mpp resume` until its first simulation starts, as a median of three.
- **Restore** is the part of that which reads the journal and rebuilds the search, as a median of three.
- **Full replay** is the time that restoring takes if the checkpoint is lost.

For {factor:g} times the evaluations, the run took {seconds:.1f} times as long. Memory grew {megabytes:.1f}
times, the time to resume {resume:.1f} times, and the time to restore {restore:.1f} times.

## Measuring it again

`make scaling` measures everything in about 30 minutes, and writes this page. Run it on a quiet machine. To
measure some parts and keep the others, name them:

```sh
python -m benchmarks.scaling --only guided-64-1s throughput
```

The parts are {workloads}, `throughput` and `growth`.
"""


def write_page(results: dict) -> None:
    throughput, (small, large) = results["throughput"], results["growth"]
    growth = (
        "| {budget:,} | {megabytes:.0f} MB | {journal:.0f} MB | {resume:.1f} s | {restore:.2f} s "
        "| {replay:.1f} s |"
    )
    text = PAGE.format(
        cores=results["cores"],
        busy="\n".join(_busy_row(results.get(name) or w._asdict()) for name, w in WORKLOADS.items()),
        workloads=", ".join(f"`{name}`" for name in WORKLOADS),
        pacing="\n".join(_pacing_row(*case) for case in PACED),
        slots=throughput["slots"],
        tasks=throughput["tasks"],
        rates="\n".join(
            f"| {number} | {ours:.0f} | {bare:.0f} | {ours / bare:.2f} |"
            for number, (ours, bare) in enumerate(throughput["rounds"], 1)
        ),
        ratio=statistics.median(ours / bare for ours, bare in throughput["rounds"]),
        growth="\n".join(growth.format(**row) for row in (small, large)),
        factor=large["budget"] / small["budget"],
        **{key: large[key] / small[key] for key in ("seconds", "megabytes", "resume", "restore")},
    )
    (DOCS / "background/scaling.md").write_text(text, encoding="utf-8")
    _plot([results[name] for name in WORKLOADS if name in results])


def _busy_row(run: dict) -> str:
    share = f"{run['busy']:.1%}" if "busy" in run else "not measured"
    load = f"{run['load']:.1f}" if "load" in run else "not recorded" if "busy" in run else ""
    settings = "| {method} | {schedule} | {slots:,} | {mean} s | {budget:,} |".format(**run)
    return f"{settings} {share} | {load} |"


def _pacing_row(slots: int, mean: int) -> str:
    one, every = (Pacing([mean]).seconds(0, slots=slots, idle=idle) for idle in (1, slots))
    return f"| {slots:,} | {mean:,} s | {one:.2g} s | {every:.2g} s |"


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
