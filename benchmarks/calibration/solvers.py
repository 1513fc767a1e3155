"""Runs each solver on a fit until it reaches its goal, and counts what that took."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import dfols
import numpy as np
from scipy.optimize import least_squares

from mpp_dist import Optimizer, Problem

FAILED = 1e3
"""The peers can't be told of a failure, so they get this many times their start's greatest residual."""


@dataclass(frozen=True)
class Fit:
    """`residuals` gives None for a failed simulation. A sum of squares of `goal` or less solves it."""

    name: str
    residuals: Callable[[np.ndarray], np.ndarray | None]
    lows: np.ndarray
    highs: np.ndarray
    goal: float
    budget: int
    start: np.ndarray | None = None


def guided(fit: Fit, seed: int, slots: int = 1) -> float:
    """Return the rounds of `slots` simulations that `guided` takes, or infinity."""
    bounds = zip(fit.lows, fit.highs, strict=True)
    variables = {f"x{n}": {"min": low, "max": high} for n, (low, high) in enumerate(bounds)}
    problem = Problem(variables, {"misfit": "minimize"}, formulas={"misfit": "sum(r**2)"})
    baseline = None if fit.start is None else dict(zip(variables, fit.start, strict=True))
    optimizer = Optimizer(problem, budget=fit.budget * slots, seed=seed, baseline=baseline)
    for count in range(1, fit.budget + 1):
        for trial in [optimizer.ask() for _ in range(slots)]:
            if (residuals := _simulated(fit, np.array(list(trial.design.values())))) is None:
                optimizer.fail(trial.id)
            elif residuals @ residuals <= fit.goal:
                return count
            else:
                optimizer.tell(trial.id, {"r": residuals.tolist()})
    return math.inf


def dfo_ls(fit: Fit, seed: int, **options: object) -> float:
    """Return the simulations that DFO-LS takes, or infinity. If it stops early, it begins again at random."""
    calls, rng = _Calls(fit), np.random.default_rng(seed)
    np.random.seed(seed)
    start, bounds = fit.start, (fit.lows, fit.highs)
    with suppress(_Finished), warnings.catch_warnings(action="ignore"):
        while True:
            start = rng.uniform(*bounds) if start is None else start
            if calls.can_start(start):
                dfols.solve(calls, start, bounds=bounds, maxfun=fit.budget + 1, do_logging=False, **options)
            start = None
    return calls.solved


def scipy_rounds(fit: Fit, slots: int, **options: object) -> float:
    """Return the rounds that `least_squares` takes if each Jacobian's differences run side by side.

    The start shares a round with the first differences.
    """
    calls = _Calls(fit)

    def side_by_side(function: Callable, points: object) -> list[np.ndarray]:
        first, values = calls.count, []
        is_shared = first == 1
        for index, point in enumerate(points):
            calls.count = first - is_shared + (index + is_shared) // slots
            values.append(function(point))
        return values

    with suppress(_Finished), warnings.catch_warnings(action="ignore"):
        calls.can_start(fit.start)
        tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
        bounds = fit.lows, fit.highs
        least_squares(calls, fit.start, bounds=bounds, workers=side_by_side, **tolerances, **options)
    return calls.solved


class _Finished(Exception):
    pass


class _Calls:
    """The residuals as a peer sees them. It raises `_Finished` at the goal, or at the end of the budget."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self.count, self.solved = fit, 0, math.inf
        self._failure = None

    def can_start(self, start: np.ndarray) -> bool:
        """Return whether the start can be simulated. Only a failure is counted, as the peer asks again."""
        if (residuals := _simulated(self._fit, start)) is None:
            self(start)
            return False
        self._failure = np.full(len(residuals), FAILED * np.abs(residuals).max())
        return True

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.count >= self._fit.budget:
            raise _Finished
        self.count += 1
        if (residuals := _simulated(self._fit, x)) is None:
            return self._failure
        if residuals @ residuals <= self._fit.goal:
            self.solved = self.count
            raise _Finished
        return residuals


def _simulated(fit: Fit, x: np.ndarray) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        residuals = fit.residuals(x)
    return residuals if residuals is not None and np.abs(residuals).max() < 1e100 else None
