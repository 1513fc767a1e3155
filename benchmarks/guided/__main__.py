"""Measures whatever results/ lacks, and writes docs/benchmarks.md."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.guided import ablation, page
from benchmarks.guided.effort import kept, proposal_costs, raw_hypervolumes
from benchmarks.guided.figures import draw_curves
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import GP, GUIDED, LONG, NSGA2, PAPER, PARALLEL, TPE

DOCS = Path(__file__).parents[2] / "docs"


def machine() -> dict[str, str]:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    versions = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pymoo", "optuna", "torch")]
    return {
        "processor": named[1] if named else platform.machine(),
        "versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }


def main() -> None:
    compared, checked = [GUIDED, PAPER, *NSGA2, TPE, GP], [GUIDED, PAPER, *NSGA2]
    for contender in (*compared, PARALLEL, LONG):
        contender.measure(MAIN)
    for contender in checked:
        contender.measure(HELD_OUT)
    for variant, whole, tasks in ablation.PAIRS:
        whole.measure(tasks)
        variant.measure(tasks)
    timed = [task for task in MAIN if task.name in ("truss", "dtlz2")]
    costs = {task.title: kept(f"cost-{task.name}", lambda task=task: proposal_costs(task)) for task in timed}
    volumes = kept("published", raw_hypervolumes)

    draw_curves(MAIN, compared, DOCS / "images" / "bench" / "curves.png")
    draw_curves(HELD_OUT, checked, DOCS / "images" / "bench" / "held-out.png")
    (DOCS / "benchmarks.md").write_text(page.render(costs, volumes, kept("machine", machine)))
    print(f"Wrote {DOCS / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
