"""What stages do to the coordinator: the cores' busy share with them, and the task rate without them.

Each figure comes from real runs on 64 local slots, whose simulations sleep or return at once.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mpp_dist as mpp
from benchmarks.scaling import model
from benchmarks.scaling.runs import STUDY, rate
from benchmarks.startup import ROOT, check_out

SLOTS = 64
VARIABLES = "\n".join(f"{name} = {{ min = 0, max = 1 }}" for name in model.VARIABLES)
STAGED_STUDY = f"""\
budget = 120
seed = 1
[variables]
{VARIABLES}
[objectives]
f1 = "minimize"
worst = "minimize"
[formulas]
worst = "max(f2)"
[stages.mesh]
function = "model.py:mesh"
[stages.solve]
function = "model.py:solve"
needs = ["mesh"]
cores = 4
for_each = {{ a = {{ load = 1 }}, b = {{ load = 2 }}, c = {{ load = 3 }}, d = {{ load = 4 }} }}
outputs.f2 = {{}}
[cluster]
slots = {SLOTS}
"""


def run(study: str, folder: Path, tree: Path = ROOT) -> mpp.Result:
    """Run a study with the package in `tree`."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    (folder / "study.toml").write_text(study)
    (folder / "model.py").write_text(Path(model.__file__).read_text())
    command = [sys.executable, "-m", "mpp_dist", "run", str(folder), "--dir", str(folder / "run")]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
    return mpp.load(folder / "run")


def print_busy_share(folder: Path) -> None:
    """Print the share of the cores on which a task slept, by the tasks' own clocks."""
    tasks = run(STAGED_STUDY, folder).history.tasks.values()
    cores, began, ended = np.array(
        [(each.cores, *each.outcome.outputs[f"{each.stage}_clock"]) for each in tasks]
    ).T
    spans = {"until the last start": began.max(), "until the last end": ended.max()}
    for name, closes in spans.items():
        worked = cores @ (np.minimum(ended, closes) - began)
        print(f"busy from the first start {name}: {worked / (SLOTS * (closes - began.min())):.1%}")


def print_rate_ratio(folder: Path, commit: str, pairs: int) -> None:
    trees = {commit: check_out(commit, folder / "commit"), "working tree": ROOT}
    settings = {"method": "paper", "schedule": "async", "slots": SLOTS, "budget": 3000, "mean": 0}
    study = STUDY.format(variables=VARIABLES, function="objectives", **settings)
    rates: dict[str, list[float]] = {name: [] for name in trees}
    for pair in range(pairs):
        for name in sorted(trees, reverse=pair % 2 == 1):
            evaluations = run(study, folder, trees[name]).evaluations
            rates[name].append(rate([each.finished for each in evaluations], SLOTS))
    for name, measured in rates.items():
        print(f"{name}: {statistics.median(measured):.0f} tasks a second")
    ratios = sorted(new / old for old, new in zip(*rates.values(), strict=True))
    print(f"ratio: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f} in {pairs} pairs)")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stages", description=__doc__)
    parser.add_argument("--beside", metavar="COMMIT", help="measure the task rate, and not the busy share")
    parser.add_argument("--pairs", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.beside:
            print_rate_ratio(Path(folder), given.beside, given.pairs)
        else:
            print_busy_share(Path(folder))


if __name__ == "__main__":
    main()
