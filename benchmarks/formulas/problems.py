"""Problems with limits that need no simulation. Each `Task` returns those as outputs, to be modelled."""

from dataclasses import dataclass

import numpy as np

from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.task import Task
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem


@dataclass(frozen=True)
class Comparison:
    """`formulas` gives some of the task's constrained outputs, in terms of its variables."""

    task: Task
    formulas: dict[str, str]

    @property
    def declared(self) -> Problem:
        return Problem(**self.task.problem.as_table(), formulas=self.formulas)


def blend(design: Design) -> Outputs:
    """Five ingredients that interact, by Scheffé's quadratic model."""
    x = np.array(design["share"])
    strength = x @ [30, 55, 20, 42, 12] + 90 * x[0] * x[1] + 60 * x[2] * x[3] - 70 * x[1] * x[4]
    return {
        "cost": float(x @ [3, 9, 1.5, 6, 0.5] + 4 * x[1] * x[3]),
        "strength": float(strength),
        "viscosity": float(np.exp(x @ [1.0, 2.2, 0.3, 1.6, 2.0])),
        "total": float(x.sum()),
        "binder": float(x[0] - 2 * x[2]),
    }


_BLEND = Problem(
    {"share": {"min": 0, "max": 1, "count": 5}},
    {"cost": "minimize", "strength": "maximize"},
    {"viscosity": {"max": 5}, "total": {"equals": 1}, "binder": {"min": 0}},
)
_TASKS = {task.name: task for task in HELD_OUT}

COMPARISONS = [
    Comparison(
        _TASKS["reducer"],
        {
            "g5": "40 - x2 * teeth",
            "g6": "12 - x1 / x2",
            "g7": "x1 / x2 - 5",
            "g8": "x3 - 1.5 * x5 - 1.9",
            "g9": "x4 - 1.1 * x6 - 1.9",
        },
    ),
    Comparison(_TASKS["brake"], {"g1": "x2 - x1 - 20", "g2": "30 - 2.5 * (surfaces + 1)"}),
    Comparison(
        _TASKS["sink"], {"slenderness": "x2 / x1", "mass": "2700 * x3 * (0.06 * x4 + fins * x1 * x2)"}
    ),
    Comparison(
        Task("blend", "blend of five", _BLEND, blend),
        {"total": "sum(share)", "binder": "share[0] - 2 * share[2]"},
    ),
]
