"""MFSEGO and our search, on smt-optim's constrained problems of two levels and real variables."""

import contextlib
import warnings
from functools import cache, partial

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.fidelities.runs import COARSE_COST, optimize
from benchmarks.guided.task import box
from mpp_dist import Problem

TUNING = ("Branin1", "Sasena1", "Gano")
HELD_OUT = ("Branin2", "BraninMF", "Rosenbrock", "MFG08", "MFConstraintRosenbrock")
BUDGET, TOLERANCE = 15, 1e-4
"""The tolerance on each limit is smt-optim's own, and both methods get it."""


@cache
def _source(name: str):
    from smt_optim.benchmarks.registry import get_problem

    return get_problem(name)


def _values(name: str, level: int, x: np.ndarray) -> list[float]:
    """Return the objective and the constraints. Each gets a copy of x, since some of them change it."""
    source = _source(name)
    return [
        float(np.squeeze(each[level](np.array(x, dtype=float))))
        for each in (source.objective, *source.constraints)
    ]


@cache
def target(name: str) -> float:
    """Return the value that counts as a solution: the optimum plus 1% of its size, or 0.01 if it is 0."""

    def penalised(x: np.ndarray) -> float:
        objective, *limited = _values(name, 1, x)
        return objective + 1e4 * max(*limited, 0)

    best = min(differential_evolution(penalised, _source(name).bounds, tol=1e-6, rng=s).fun for s in range(4))
    return best + 0.01 * (abs(best) if abs(best) > 1e-3 else 1)


def ours(name: str, seed: int) -> dict:
    source = _source(name)
    limits = {f"g{index}": {"max": TOLERANCE} for index in range(source.num_cstr)}
    problem = Problem(box(*source.bounds.tolist()), {"f": "minimize"}, limits)

    def simulation(level: int):
        return lambda design: dict(
            zip(["f", *limits], _values(name, level, list(design.values())), strict=True)
        )

    return optimize(
        problem, {"coarse": (COARSE_COST, simulation(0)), "fine": (1, simulation(1))}, BUDGET, seed
    )


class _SolvedError(Exception):
    """Ends a run that can't score any better, since each of MFSEGO's steps takes seconds."""


def mfsego(name: str, seed: int) -> dict:
    """Return a record like `optimize`'s. MFSEGO may overrun the budget by one step, and keeps that result."""
    from smt.surrogate_models.krg_based import distances
    from smt_optim import minimize

    distances.check_pairwise_arrays = lambda *arrays: arrays  # It changes no number, and is slow.
    source, counts, front = _source(name), [0, 0], []

    def objective(x: np.ndarray, level: int) -> float:
        counts[level] += 1
        value, *limited = _values(name, level, x)
        if level and max(limited) <= TOLERANCE:
            front.append([round(COARSE_COST * counts[0] + counts[1], 4), value])
            if value <= target(name):
                raise _SolvedError
        return value

    def limited(index: int) -> list:
        return [lambda x, level=level: _values(name, level, x)[1 + index] for level in (0, 1)]

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_SolvedError):
        minimize(
            [partial(objective, level=level) for level in (0, 1)],
            source.bounds.astype(float),
            method="mfsego",
            costs=[COARSE_COST, 1],
            max_budget=BUDGET,
            constraints=[{"fun": limited(index), "upper": 0.0} for index in range(source.num_cstr)],
            driver_kwargs={"seed": seed, "results_dir": None},
            strategy_kwargs={"seed": seed},
            verbose=False,
        )
    return {"coarse": counts[0], "fine": counts[1], "front": front}
