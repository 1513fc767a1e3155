"""Runs for the report's tests: a spherical front, with infeasible, failed and dominated designs."""

import numpy as np

from benchmarks.insight.samples import sampled
from mpp_dist.evaluation import Outcome, round_real
from mpp_dist.problem import Problem, Real
from tests.run.fabricate import fabricate

OBJECTIVES = ["mass", "stiffness", "cost", "drag", "noise", "heat"]


def problem(objectives, stress_limit=250):
    return Problem(
        variables={
            "height": {"min": 20, "max": 80, "unit": "mm"},
            "damping": {"min": 1e-4, "max": 1, "scale": "log"},
            "ribs": {"min": 0, "max": 6, "type": "integer"},
            "material": {"choices": ["steel", "aluminium"]},
        },
        objectives={
            name: "maximize" if name == "stiffness" else "minimize" for name in OBJECTIVES[:objectives]
        },
        constraints={"stress": {"max": stress_limit, "unit": "MPa"}},
        units={"mass": "kg"},
    )


def rows(objectives, count):
    """Designs above 74 mm fail, and those with damping above 0.1 break the stress limit of 250."""
    random = np.random.default_rng(1)
    for _ in range(count):
        height, damping = random.uniform(20, 80), random.random()
        design = {
            "height": round_real(height),
            "damping": round_real(10 ** (4 * damping - 4)),
            "ribs": int(random.integers(7)),
            "material": ["steel", "aluminium"][random.integers(2)],
        }
        ray = np.abs(random.normal(size=objectives))
        costs = ray / np.linalg.norm(ray) * (1 + random.random() / 2)
        outputs = {
            name: 10 - c if name == "stiffness" else c
            for name, c in zip(OBJECTIVES, costs.tolist(), strict=False)
        }
        failure = Outcome("failed", reason=f"negative volume in cell {int(height)}", log="checking the mesh")
        yield design, failure if height > 74 else outputs | {"stress": 100 + 200 * damping}


def bracket(directory, objectives=2, count=150, *, stress_limit=250, **options):
    return fabricate(directory, problem(objectives, stress_limit), rows(objectives, count), **options)


def with_baseline(directory, *, baseline_fails=False):
    """A run whose best design, x = y = 1 at a cost of 2, lies on its limit. The baseline costs 4.5."""
    problem = Problem(
        dict.fromkeys("xy", Real(0.1, 2)),
        {"cost": "minimize"},
        {"load": {"min": 2}, "gap": {"max": 1.8}},
        formulas={"gap": "x - y"},
    )

    def simulate(design):
        return {"cost": design["x"] ** 2 + design["y"] ** 2, "load": design["x"] + design["y"]}

    baseline = {"x": 1.5, "y": 1.5}
    designs = [{"x": 1.0, "y": 1.0}, *(e.design for e in sampled(problem, simulate, 30, 1))]
    first = Outcome("failed", reason="diverged") if baseline_fails else simulate(baseline)
    return fabricate(
        directory, problem, [(baseline, first), *((d, simulate(d)) for d in designs)], baseline=baseline
    )
