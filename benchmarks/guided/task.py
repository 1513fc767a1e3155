"""A benchmark problem with its simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem


@dataclass(frozen=True)
class Task:
    """`simulate` returns None where the solver fails. `front` gives the true front's costs, where known."""

    name: str
    title: str
    problem: Problem
    simulate: Callable[[Design], Outputs | None]
    front: Callable[[], np.ndarray] | None = None
    can_fail: bool = False

    def costs(self, outputs: Outputs) -> list[float]:
        senses = self.problem.objectives.items()
        return [-outputs[name] if sense == "maximize" else outputs[name] for name, sense in senses]

    def breaches(self, outputs: Outputs) -> list[float]:
        """One value for each finite limit, at most zero when it is kept, relative to the limit's size."""
        return [
            sign * (outputs[name] - limit) / (abs(limit) or 1)
            for name, constraint in self.problem.constraints.items()
            for sign, limit in zip((-1, 1), constraint.limits, strict=True)
            if np.isfinite(limit)
        ]

    @property
    def limit_count(self) -> int:
        return sum(int(np.isfinite(c.limits).sum()) for c in self.problem.constraints.values())

    def feasible_costs(self, history: Sequence[Outputs | None]) -> np.ndarray:
        """One row for each simulation: its costs, or NaN if it failed or broke a constraint."""
        blank = [np.nan] * len(self.problem.objectives)
        return np.array([self.costs(o) if o and self.problem.is_feasible(o) else blank for o in history])


def box(*bounds: tuple[float, float]) -> dict[str, dict[str, float]]:
    """Real variables x1, x2, ..."""
    return {f"x{i}": {"min": low, "max": high} for i, (low, high) in enumerate(bounds, 1)}


def minimize(count: int) -> dict[str, str]:
    """Objectives f1, f2, ..."""
    return {f"f{i}": "minimize" for i in range(1, count + 1)}


def at_least_zero(count: int) -> dict[str, dict[str, float]]:
    """Constraints g1, g2, ..."""
    return {f"g{i}": {"min": 0} for i in range(1, count + 1)}


def numbered(objectives: Sequence[float], constraints: Sequence[float] = ()) -> Outputs:
    """Outputs under the names that `minimize` and `at_least_zero` give."""
    return {f"f{i}": float(v) for i, v in enumerate(objectives, 1)} | {
        f"g{i}": float(v) for i, v in enumerate(constraints, 1)
    }
