"""Measures whatever results/ lacks, and writes docs/benchmarks.md."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.guided import ablation, page
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.effort import kept, proposal_costs, raw_hypervolumes
from benchmarks.guided.figures import draw_curves
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import GP, GUIDED, LONG, NSGA2, PAPER, PARALLEL, TPE, measure_missing

DOCS = Path(__file__).parents[2] / "docs"
COMPARED = [GUIDED, PAPER, *NSGA2, TPE, GP]
CHECKED = [GUIDED, PAPER, *NSGA2]


def machine() -> dict[str, str]:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    versions = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pymoo", "optuna", "torch")]
    return {
        "processor": named[1] if named else platform.machine(),
        "versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }


def main() -> None:
    measure_missing(
        [
            *((contender, MAIN) for contender in (*COMPARED, PARALLEL)),
            *((contender, HELD_OUT + AWKWARD) for contender in CHECKED),
            *((contender, tasks) for *pair, tasks in ablation.PAIRS for contender in pair),
            (LONG, MAIN),
        ]
    )
    timed = [task for task in MAIN if task.name in ("truss", "dtlz2")]
    costs = {task.title: kept(f"cost-{task.name}", lambda task=task: proposal_costs(task)) for task in timed}
    volumes = kept("published", raw_hypervolumes)

    draw_curves(MAIN, COMPARED, DOCS / "images" / "bench" / "curves.png")
    draw_curves(HELD_OUT, CHECKED, DOCS / "images" / "bench" / "held-out.png")
    (DOCS / "benchmarks.md").write_text(page.render(costs, volumes, kept("machine", machine)))
    print(f"Wrote {DOCS / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
