"""The one place that turns outputs into costs and violations, and finds the front."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import moocore
import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Evaluation, Trial
from mpp_dist.lists import flatten, items_of
from mpp_dist.problem.constraints import Constraint
from mpp_dist.problem.objectives import Sense

HUGE = 1e300
"""Solvers write the largest float to mean "no result", and a difference of two such would overflow."""

Array = NDArray[np.float64]
Judged = TypeVar("Judged", bound=Evaluation)


class Scoring:
    """The methods of `Problem` that compare outputs with its objectives and limits."""

    if TYPE_CHECKING:
        objectives: dict[str, Sense]
        constraints: dict[str, Constraint]

        @cached_property
        def output_names(self) -> tuple[str, ...]: ...
        @cached_property
        def constraint_counts(self) -> dict[str, int]: ...
        @property
        def flat(self) -> "Scoring": ...
        def flatten(self, evaluation: Evaluation) -> Evaluation: ...
        def is_copy(self, trial: Trial | Evaluation) -> bool: ...

    @cached_property
    def signs(self) -> tuple[float, ...]:
        """The factor that turns each objective into a cost: 1 to minimise it, and -1 to maximise it."""
        return tuple(-1.0 if sense == "maximize" else 1.0 for sense in self.objectives.values())

    @cached_property
    def limits(self) -> tuple[tuple[float, float], ...]:
        """The least and greatest allowed value of each of `output_names`. An open side is infinite."""
        limited, free = self.constraints, (-np.inf, np.inf)
        return tuple(limited[name].limits if name in limited else free for name in self.output_names)

    def is_feasible(self, outputs: Mapping[str, Any]) -> bool:
        return all(
            min(limit.margins(items_of(outputs[name]))) >= 0 for name, limit in self.constraints.items()
        )

    def breaks_a_limit(self, outputs: Mapping[str, Any]) -> bool:
        """Return whether these outputs, which may be incomplete, show a design to be infeasible."""
        values = flatten(outputs, self.constraint_counts)
        limited = (
            (limit, x) for name, limit in self.flat.constraints.items() for x in items_of(values.get(name))
        )
        return any(isinstance(x, int | float) and limit.margin(x) < 0 for limit, x in limited)

    def cost_vector(self, outputs: Mapping[str, Any]) -> tuple[float, ...]:
        """Return the objectives' values, with maximised ones negated, so that lower is always better."""
        return tuple([sign * outputs[name] for name, sign in zip(self.objectives, self.signs, strict=True)])

    def violation_vector(self, outputs: Mapping[str, Any]) -> tuple[float, ...]:
        """Return how far each of `flat`'s constraints is broken, in its own unit, or zero if it is met."""
        values = flatten(outputs, self.constraint_counts) if self.constraint_counts else outputs
        return tuple([limit.violation(values[name]) for name, limit in self.flat.constraints.items()])

    def costs(self, evaluations: Iterable[Evaluation]) -> Array:
        """Return the `cost_vector` of each `ok` evaluation, in the shape (evaluations, objectives)."""
        rows = [self.cost_vector(evaluation.outputs) for evaluation in evaluations]
        return np.array(rows, dtype=float).reshape(-1, len(self.signs))

    def array_costs(self, values: Array) -> Array:
        """Return the costs of `values`, which has a column for each of `output_names`."""
        return values[..., : len(self.signs)] * self.signs

    def array_violations(self, values: Array) -> Array:
        """Return how far each of `values` lies outside the `limits` of its column."""
        lows, highs = np.array(self.limits).T
        return np.maximum(np.maximum(lows - values, values - highs), 0)

    @np.errstate(over="ignore")
    def total_violations(self, evaluations: Sequence[Evaluation]) -> list[float]:
        """Return the sum of each `ok` evaluation's violations, each taken as a share of its limit."""
        total = np.zeros(len(evaluations))
        flat = list(map(self.flatten, evaluations))
        for name, limit in self.flat.constraints.items():
            excess = np.array([limit.violation(e.outputs[name]) for e in flat]).clip(max=HUGE)
            size = max(abs(value or 0) for value in (limit.min, limit.max, limit.equals))
            if excess.any():
                total += excess / (limit.scale or size or np.median(excess[excess > 0]))
        return list(map(float, total.clip(max=HUGE)))

    def front(self, evaluations: Iterable[Judged]) -> list[Judged]:
        """Return the feasible non-dominated evaluations, ties included, sorted by the first objective.

        A problem without objectives has no front. With noise or scatter, pass the estimates.
        """
        feasible = [e for e in evaluations if e.feasible and not self.is_copy(e)]
        feasible.sort(key=lambda e: e.id)
        if not feasible or not self.objectives:
            return []
        costs = self.costs(feasible)
        best = is_non_dominated(costs)
        return [feasible[i] for i in np.lexsort(costs.T[::-1]) if best[i]]


def is_non_dominated(costs: Array) -> NDArray[np.bool_]:
    """Return, for each row of `costs`, whether no other row dominates it. Equal rows are all kept."""
    if costs.shape[1] == 1:
        return costs[:, 0] == costs.min()
    return moocore.is_nondominated(costs, keep_weakly=True)
