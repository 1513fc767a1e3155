"""Measures whatever results/ lacks, and writes the pages on small and on large problems."""

import argparse
import platform
import re
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from benchmarks.guided import large_page, large_runs, page
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.effort import largest_proposal, proposal_costs, raw_hypervolumes
from benchmarks.guided.figures import draw_curves
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.problems import MAIN
from benchmarks.guided.records import load_or_measure
from benchmarks.guided.runs import GP, GUIDED, LONG, NSGA2, PAPER, PARALLEL, SHORT, TPE, measure_missing

DOCS = Path(__file__).parents[2] / "docs"
COMPARED = [GUIDED, PAPER, *NSGA2, TPE, GP]
CHECKED = [GUIDED, PAPER, *NSGA2]
RUNS = [
    *((contender, MAIN) for contender in (*COMPARED, PARALLEL)),
    *((contender, HELD_OUT + AWKWARD) for contender in CHECKED),
    (SHORT, MAIN),
    (LONG, MAIN),
]
TIMED = [task for task in MAIN if task.name in ("truss", "dtlz2")]


def machine() -> dict[str, str]:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    installed = [name for name in ("numpy", "scipy", "pymoo", "optuna", "torch") if find_spec(name)]
    versions = [f"{name} {version(name)}" for name in installed]
    return {
        "processor": named[1] if named else platform.machine(),
        "versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }


def small(seeds: int | None) -> None:
    measure_missing(RUNS, seeds)
    costs = {
        task.title: load_or_measure(f"cost-{task.name}", partial(proposal_costs, task)) for task in TIMED
    }
    volumes = load_or_measure("published", raw_hypervolumes)
    high_volumes = load_or_measure("published-high", partial(raw_hypervolumes, effort="high"))
    draw_curves(MAIN, COMPARED, DOCS / "images" / "bench" / "curves.png")
    draw_curves(HELD_OUT, CHECKED, DOCS / "images" / "bench" / "held-out.png")
    write("benchmarks.md", page.render(costs, volumes, high_volumes, load_or_measure("machine", machine)))


def large(only: list[str] | None, seeds: int | None) -> None:
    # This comes first, because it reads the most memory that the process has ever used.
    widest = load_or_measure("cost-largest", largest_proposal)
    measure_missing((run for run in large_runs.RUNS if only is None or run[0].name in only), seeds)
    measured_on = load_or_measure("large-machine", machine)
    write("large-benchmarks.md", large_page.render(widest, measured_on))


def write(name: str, text: str) -> None:
    (path := DOCS / "background" / name).write_text(text, encoding="utf-8")
    print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.guided", description=__doc__)
    parser.add_argument("size", nargs="?", choices=["small", "large"], help="write only this page")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=[contender.name for contender, _ in large_runs.RUNS],
        metavar="NAME",
        help="of the runs on large problems, make only those of these files in results/",
    )
    parser.add_argument("--seeds", type=int, choices=range(1, 6), help="measure only this many seeds of each")
    arguments = parser.parse_args()
    if arguments.only is not None and arguments.size != "large":
        parser.error("--only chooses among the runs on large problems, so give `large` with it")
    if arguments.size != "small":
        large(arguments.only, arguments.seeds)
    if arguments.size != "large":
        small(arguments.seeds)


if __name__ == "__main__":
    main()
