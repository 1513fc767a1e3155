"""Measures whatever results/ lacks, and writes docs/background/benchmarks.md."""

import argparse
import platform
import re
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks.guided import ablation, cache, large_runs, page
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.effort import largest_proposal, proposal_costs, raw_hypervolumes
from benchmarks.guided.figures import draw_curves
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import GP, GUIDED, LONG, NSGA2, PAPER, PARALLEL, TPE, measure_missing

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "background" / "benchmarks.md"
COMPARED = [GUIDED, PAPER, *NSGA2, TPE, GP]
CHECKED = [GUIDED, PAPER, *NSGA2]
RUNS = [
    *((contender, MAIN) for contender in (*COMPARED, PARALLEL)),
    *((contender, HELD_OUT + AWKWARD) for contender in CHECKED),
    *((contender, tasks) for *pair, tasks in ablation.PAIRS for contender in pair),
    (LONG, MAIN),
]
TIMED = [task for task in MAIN if task.name in ("truss", "dtlz2")]


def machine() -> dict[str, str]:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    versions = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pymoo", "optuna", "torch")]
    return {
        "processor": named[1] if named else platform.machine(),
        "versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--skip-large", action="store_true", help="show only the large runs that results/ has"
    )
    skip_large = parser.parse_args().skip_large
    # This comes first, because it reads the most memory that the process has ever used.
    widest = cache.cached("cost-largest", largest_proposal, ours=True)
    measure_missing(RUNS + ([] if skip_large else large_runs.RUNS))
    costs = {t.title: cache.cached(f"cost-{t.name}", partial(proposal_costs, t), ours=True) for t in TIMED}
    volumes = cache.cached("published", raw_hypervolumes, ours=True)
    high_volumes = cache.cached("published-high", partial(raw_hypervolumes, effort="high"), ours=True)

    draw_curves(MAIN, COMPARED, DOCS / "images" / "bench" / "curves.png")
    draw_curves(HELD_OUT, CHECKED, DOCS / "images" / "bench" / "held-out.png")
    text = page.render(costs, widest, volumes, high_volumes, cache.cached("machine", machine, ours=False))
    PAGE.write_text(text, encoding="utf-8")
    print(f"Wrote {PAGE}")


if __name__ == "__main__":
    main()
