"""Runs the released search on a problem, in a process that imports that release from git."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.guided.actuators import ACTUATORS
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.large import LARGE
from benchmarks.guided.problems import MAIN
from benchmarks.guided.task import Task
from mpp_dist import Optimizer

RELEASE = "8831a86"
ROOT = Path(__file__).parents[2]


def released(task: Task, budget: int, seed: int) -> list:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["git", "-C", ROOT, "archive", "-o", f"{folder}/code.zip", RELEASE, "mpp_dist"], check=True
        )
        shutil.unpack_archive(f"{folder}/code.zip", folder)
        command = [
            sys.executable,
            "-P",
            "-m",
            "benchmarks.guided.released",
            task.name,
            str(budget),
            str(seed),
        ]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        return json.loads(subprocess.check_output(command, env=environment))


def main(name: str, budget: str, seed: str) -> None:
    (task,) = (task for task in MAIN + AWKWARD + HELD_OUT + LARGE + ACTUATORS if task.name == name)
    optimizer, history = Optimizer(task.problem, budget=int(budget), seed=int(seed)), []
    while trial := optimizer.ask():
        history.append(outputs := task.simulate(trial.design))
        if outputs is None:
            optimizer.fail(trial.id)
        else:
            optimizer.tell(trial.id, outputs)
    print(json.dumps(history, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
