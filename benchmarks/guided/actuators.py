"""Four of the MODAct actuator problems (Picard and Schiffmann, 2021), declared as an engineer would.

MODAct packs a whole number and a fraction into 7 of its 20 numbers. Here each is a variable of its own.
"""

import math
from functools import cache

from benchmarks.guided.task import Task
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem

MOTORS = ["A", "B", "C", "D", "E"]
STAGES = (1, 2, 3)
_FRACTION = {"min": 0, "max": 1 - 1e-6}
_STAGE = {
    "pinion": {"min": 9, "max": 40, "type": "integer"},
    "pinion_shift": _FRACTION,
    "wheel": {"min": 30, "max": 80, "type": "integer"},
    "wheel_shift": _FRACTION,
    "module": {"min": 0.3, "max": 1.0},
    "width": {"min": 5, "max": 15},
    "offset": {"min": -20, "max": 20},
    "angle": {"min": -math.pi, "max": math.pi},
}
VARIABLES = {
    "motor": {"choices": MOTORS},
    "fill": _FRACTION,
    "resistance": {"min": 0.3, "max": 2.0},
    **{f"{name}{stage}": variable for stage in STAGES for name, variable in _STAGE.items()},
}


@cache
def _model(name: str):
    from modact.problems import get_problem

    return get_problem(name)


def _actuator(name: str, constraints: int) -> Task:
    def simulate(design: Design) -> Outputs | None:
        packed = [MOTORS.index(design["motor"]) + design["fill"], design["resistance"]]
        for stage in STAGES:
            pinion, pinion_shift, wheel, wheel_shift, *others = (design[f"{key}{stage}"] for key in _STAGE)
            packed += [pinion + pinion_shift, wheel + wheel_shift, *others]
        model = _model(name)
        objectives, limited = model(packed)
        # These are pymoo's signs: every objective is minimised, and every constraint is at most zero.
        outputs = {f"f{i + 1}": -model.weights[i] * float(v) for i, v in enumerate(objectives)}
        outputs |= {f"g{i + 1}": model.c_weights[i] * float(v) for i, v in enumerate(limited)}
        return outputs if all(map(math.isfinite, outputs.values())) else None

    limits = {f"g{i + 1}": {"max": 0} for i in range(constraints)}
    return Task(name, name, Problem(VARIABLES, {"f1": "minimize", "f2": "minimize"}, limits), simulate)


ACTUATORS = [_actuator("cs1", 7), _actuator("ct1", 7), _actuator("ct2", 8), _actuator("cs3", 10)]

BEST_KNOWN = {
    "cs1": ([0.2020, -180.61], [0.9816, -24.126], 0.9653),
    "ct1": ([0.1423, -1.9922], [0.9683, 0.5966], 0.8846),
    "ct2": ([0.1450, -1.9919], [0.9820, 0.5981], 0.8852),
    "cs3": ([0.2023, -97.414], [0.4316, -20.307], 0.8935),
}
"""The ideal, nadir and scaled hypervolume of the authors' best-known fronts (doi:10.5281/zenodo.3824302)."""
