"""Writes docs/background/scaling.md and its picture from the measured results."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.scaling.measure import WORKLOADS

DOCS = Path(__file__).parents[2] / "docs"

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
start-up and the end of the run. Each row is one run. The default search is `guided` with `async`.

| search | schedule | slots | mean simulation | simulations | busy |
|---|---|--:|--:|--:|--:|
{busy}

The `generational` schedule uses at most one slot for each of its predators, and waits for the slowest of
them. pymoo's NSGA-II has a population as large as the number of slots, and waits for the slowest simulation
of each generation.

![Front quality against wall time](../images/scaling.png)

Time is in units of the mean simulation, so that runs with different simulation lengths can be compared.

## Tasks a second

Here simulations take no time, so the coordinator sets the pace. The search is `paper` with `async` on {slots}
slots. The baseline is a bare Dask loop with no encryption, journal, search, work directory or supervision.
The two take turns, with {tasks:,} tasks each. The rates change with the machine's load, so go by the ratio.

| round | mpp-dist | bare Dask | ratio |
|--:|--:|--:|--:|
{rates}

The median ratio is {ratio:.2f}. To keep its slots busy, a run needs a rate well above its number of slots
divided by its mean simulation time. With `guided`, the rate is also limited by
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

`make scaling` measures everything in about 20 minutes, and writes this page. Run it on a quiet machine. To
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
    return "| {method} | {schedule} | {slots} | {mean} s | {budget:,} | {share} |".format(**run, share=share)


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
