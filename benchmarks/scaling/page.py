"""docs/scaling.md and its picture, from the measured results."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[2] / "docs"

PAGE = """\
# How far one coordinator scales

`make scaling` measures all of this in about 20 minutes, and writes this page. Everything ran on one Linux
machine with {cores} shared cores: coordinator, scheduler, workers and every slot's processes. No cluster of
many machines was available, so network delays and a shared file system's `fsync` are not in these figures.

## Busy slots

Simulations sleep for log-normal times (σ = 0.7) and report their own clocks. The share is counted from the
start that first fills every slot to the last start, which leaves out start-up and the final drain. One run
each.

| search | schedule | slots | mean simulation | simulations | busy |
|---|---|--:|--:|--:|--:|
{busy}

`generational` can use only one slot for each of its predators, and waits for the slowest hunt. pymoo's
NSGA-II has one individual a slot here, and waits for the slowest of each generation.

![Front quality against wall time](images/scaling.png)

The problem is ZDT1 with ten variables and its optimum inside the box. Time is in mean simulations, so that
runs with different sleeps compare.

## Tasks a second

With simulations that take no time, `paper` under `async` on {slots} slots, against a bare Dask refill loop
with no TLS, journal, search, work directory or supervisor. They take turns, with {tasks:,} tasks each.

| round | mpp-dist | bare Dask | ratio |
|--:|--:|--:|--:|
{rates}

The median ratio is {ratio:.2f}. Slots stay busy while slots ÷ mean simulation time is well below that rate.
With `guided` the limit is the time that a proposal takes ([benchmarks.md](benchmarks.md)).

## Long runs

The same no-op simulations. Memory is the peak of the run's largest process, the coordinator. A resume lasts
from the command to the start of its first simulation. Restoring is the part of that from opening the journal
to a search that can propose. Both are medians of three. A full replay is what a lost checkpoint costs.

| evaluations | run | memory | journal | resume | restore | its share of the run | full replay |
|--:|--:|--:|--:|--:|--:|--:|--:|
{growth}

For {factor:g} times the evaluations, the run took {seconds:.1f} times as long, memory grew {megabytes:.1f}
times, a resume {resume:.1f} times and restoring {restore:.1f} times. Restoring reads the whole journal, and
every evaluation stays in the coordinator's memory.
"""


def write_page(results: dict) -> None:
    throughput, (small, large) = results["throughput"], results["growth"]
    busy = "| {method} | {schedule} | {slots} | {mean} s | {budget:,} | {busy:.1%} |"
    growth = (
        "| {budget:,} | {seconds:.0f} s | {megabytes:.0f} MB | {journal:.0f} MB | {resume:.1f} s "
        "| {restore:.2f} s | {share:.2%} | {replay:.1f} s |"
    )
    text = PAGE.format(
        cores=results["cores"],
        busy="\n".join(busy.format(**row) for row in results["busy"]),
        slots=throughput["slots"],
        tasks=throughput["tasks"],
        rates="\n".join(
            f"| {number} | {ours:.0f} | {bare:.0f} | {ours / bare:.2f} |"
            for number, (ours, bare) in enumerate(throughput["rounds"], 1)
        ),
        ratio=statistics.median(ours / bare for ours, bare in throughput["rounds"]),
        growth="\n".join(
            growth.format(**row, share=row["restore"] / row["seconds"]) for row in (small, large)
        ),
        factor=large["budget"] / small["budget"],
        **{key: large[key] / small[key] for key in ("seconds", "megabytes", "resume", "restore")},
    )
    (DOCS / "scaling.md").write_text(text)
    _plot(results["busy"])


def _plot(runs: list[dict]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for run in runs:
        label = "{method}, {schedule}, {slots} slots".format(**run)
        axes.plot(*zip(*run["quality"], strict=True), label=label, linewidth=2)
    axes.set(xscale="log", xlabel="wall time, in mean simulations", ylabel="share of the true hypervolume")
    axes.set_ylim(0, 1.02)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=9)
    figure.savefig(DOCS / "images/scaling.png", dpi=110)
