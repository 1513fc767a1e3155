"""A benchmark problem with its simulation."""

import heapq
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpp_dist import Optimizer, Problem
from mpp_dist.evaluation import Design, Outputs


@dataclass(frozen=True)
class Task:
    """`simulate` returns None where the solver fails. `front` gives the true front's costs, where known."""

    name: str
    title: str
    problem: Problem
    simulate: Callable[[Design], Outputs | None]
    front: Callable[[], np.ndarray] | None = None
    can_fail: bool = False

    def optimize(self, budget: int, seed: int, slots: int = 1, **settings: Any) -> list[Outputs | None]:
        """Run our optimizer, with simulations that take log-normal times (σ = 0.7) on a simulated clock."""
        optimizer = Optimizer(self.problem, budget=budget, seed=seed, **settings)
        durations = np.random.default_rng(seed)
        running: list[tuple[float, int, Design]] = []
        history, now = [], 0.0
        with warnings.catch_warnings():
            # The search survives a broken model, so a mistake in it would only lower the score.
            warnings.filterwarnings("error", "the model failed.*(Type|Attribute|Name|Index|Value)Error")
            while not optimizer.done:
                while len(running) < slots and (trial := optimizer.ask()):
                    heapq.heappush(running, (now + durations.lognormal(0, 0.7), trial.id, trial.design))
                now, trial_id, design = heapq.heappop(running)
                history.append(outputs := self.simulate(design))
                if outputs is None:
                    optimizer.fail(trial_id)
                else:
                    optimizer.tell(trial_id, outputs)
        return history

    def costs(self, outputs: Outputs) -> list[float]:
        return list(self.problem.cost_vector(outputs))

    def breaches(self, outputs: Outputs) -> list[float]:
        """Return how far each finite limit is passed, as a share of its size. It is negative inside."""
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
        """Return a row for each simulation: its costs, or NaN if it failed or broke a constraint."""
        blank = [np.nan] * len(self.problem.objectives)
        return np.array([self.costs(o) if o and self.problem.is_feasible(o) else blank for o in history])


def box(*bounds: tuple[float, float]) -> dict[str, dict[str, float]]:
    """Return the real variables x1, x2, ..."""
    return {f"x{i}": {"min": low, "max": high} for i, (low, high) in enumerate(bounds, 1)}


def minimize(count: int) -> dict[str, str]:
    """Return the objectives f1, f2, ..."""
    return {f"f{i}": "minimize" for i in range(1, count + 1)}


def at_least_zero(count: int) -> dict[str, dict[str, float]]:
    """Return the constraints g1, g2, ..."""
    return {f"g{i}": {"min": 0} for i in range(1, count + 1)}


def numbered(objectives: Sequence[float], constraints: Sequence[float] = ()) -> Outputs:
    """Return outputs under the names that `minimize` and `at_least_zero` give."""
    return {f"f{i}": float(v) for i, v in enumerate(objectives, 1)} | {
        f"g{i}": float(v) for i, v in enumerate(constraints, 1)
    }
