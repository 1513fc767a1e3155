"""The standing cluster with a study of three stages, whose solvers are killed too."""

import contextlib
import math
import random
import shutil
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.faults import staged_model
from benchmarks.faults.site import Fault
from benchmarks.faults.standing import StandingSite
from mpp_dist import Evaluation

_COSTS = {"mesh": 0.5, "solve": 1, "gather": 0.5}
_POINTS = ", ".join(f"{point} = {{ load = {load} }}" for point, load in staged_model.LOADS.items())
_STUDY = f"""\
name = "faults"
budget = 1_000_000
seed = 1
[variables]
cells = {{ min = 1, max = 50, type = "integer" }}
x = {{ min = 0, max = 1 }}
y = {{ min = 0, max = 1 }}
[objectives]
f = "minimize"
g = "minimize"
[constraints]
mass = {{ max = {staged_model.HEAVIEST} }}
[search]
method = "paper"
schedule = "async"
[simulation]
retries = 5
retry_delay = 0.1
[stages.mesh]
function = "staged_model.py:mesh"
uses = ["cells"]
screen = ["mass"]
cost = {_COSTS["mesh"]}
[stages.solve]
function = "staged_model.py:solve"
needs = ["mesh"]
for_each = {{ {_POINTS} }}
cost = {_COSTS["solve"]}
[stages.gather]
function = "staged_model.py:gather"
needs = ["solve"]
cost = {_COSTS["gather"]}
[cluster]
kind = "scheduler"
"""


class StagedSite(StandingSite):
    """The workers share the run directory, so its disk fills for them too."""

    def __init__(self, folder: Path, *, lost_after: float = 15, long_freezes: float = 0.1) -> None:
        super().__init__(folder, lost_after=lost_after, long_freezes=long_freezes)
        self.faults["solver killed"] = Fault(4, ["a solver"], self._kill_solver)

    def write_study(self, cluster: str) -> None:
        shutil.copy(staged_model.__file__, self.folder / "study")
        (self.folder / "study/study.toml").write_text(_STUDY + cluster)

    def is_right(self, evaluation: Evaluation) -> bool:
        return (evaluation.status, evaluation.outputs) == staged_model.expected(
            evaluation.id, evaluation.design
        )

    def audit_tasks(self, evaluations: list[Evaluation]) -> dict[str, int]:
        records = self.records("task")
        done = {each["id"]: each for each in records if each["status"] == "ok"}
        labels = Counter(each["outputs"][f"{each['stage']}_label"] for each in done.values())
        whole = sum(_COSTS.values()) + (len(staged_model.LOADS) - 1) * _COSTS["solve"]
        paid = Counter[int]()
        for each in records:
            paid[each["trial"]] += _COSTS[each["stage"]] / whole  # type: ignore[assignment]
        needed = {"ok": 2 + len(staged_model.LOADS), "screened": 1}
        return {
            "tasks": len(records),
            "tasks_reused": sum(
                done[task]["trial"] != each.id for each in evaluations for task in each.tasks if task in done
            ),
            "tasks_failed": sum(each["status"] != "ok" for each in records),
            "tasks_missing": sum(
                needed.get(each.status, 0) > len(done.keys() & set(each.tasks)) for each in evaluations
            ),
            "tasks_duplicated": sum(each["status"] == "ok" for each in records) - len(labels),
            # A design that only reuses tasks costs a hundredth.
            "mischarged": sum(
                not math.isclose(each.cost, paid[each.id] or 0.01, abs_tol=1e-6) for each in evaluations
            ),
        }

    def _kill_solver(self, target: str, chance: random.Random) -> bool:
        lines = [line.split() for line in (self.folder / "witness.log").read_text().splitlines()]
        latest = {int(pid): event for event, _, pid in lines}
        solvers = [process for process in self._alive() if latest.get(process.pid) == "start"]
        with contextlib.suppress(IndexError, psutil.NoSuchProcess):
            chance.choice(solvers).kill()
            return True
        return False
