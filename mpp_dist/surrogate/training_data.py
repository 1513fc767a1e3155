"""All evaluations so far as arrays, and the bounded share of them that a model is fitted to."""

from dataclasses import dataclass
from functools import cached_property

import moocore
import numpy as np
from numpy.typing import NDArray

from mpp_dist.problem import Problem
from mpp_dist.surrogate.hyperparameters import distances
from mpp_dist.surrogate.warps import Array

Rows = NDArray[np.intp]

WINDOW = 1500
"""Of the evaluations off the front, only the first few and this many of the latest are looked at."""
_ABSURD = 1e7
"""Times an output's usual size."""


@dataclass(frozen=True)
class Goals:
    """The outputs that a problem names: objectives come first. An open side of a limit is infinite."""

    signs: Array
    """1 for an objective to minimise, -1 for one to maximise."""
    lows: Array
    highs: Array

    @classmethod
    def of(cls, problem: Problem) -> "Goals":
        constraints, free = problem.constraints, (-np.inf, np.inf)
        limits = [constraints[name].limits if name in constraints else free for name in problem.output_names]
        signs = [-1.0 if sense == "maximize" else 1.0 for sense in problem.objectives.values()]
        return cls(np.array(signs), *np.array(limits).T)

    def costs(self, values: Array) -> Array:
        return values[..., : len(self.signs)] * self.signs

    def breaches(self, values: Array) -> Array:
        return np.maximum(np.maximum(self.lows - values, values - self.highs), 0)


@dataclass(frozen=True)
class Evidence:
    """A row for each evaluation, oldest first. A failed one's values are NaN."""

    goals: Goals
    points: Array
    values: Array
    front: Rows
    """The feasible non-dominated rows, the oldest of each tie."""

    @classmethod
    def empty(cls, goals: Goals, dimension: int) -> "Evidence":
        return cls(
            goals, np.empty((0, dimension)), np.empty((0, len(goals.lows))), np.empty(0, dtype=np.intp)
        )

    def __len__(self) -> int:
        return len(self.points)

    def extended(self, points: Array, values: Array) -> "Evidence":
        feasible = np.flatnonzero((self.goals.breaches(values) == 0).all(axis=1)) + len(self)
        values = np.vstack([self.values, values])
        rows = np.concatenate([self.front, feasible])
        if len(feasible):
            rows = rows[undominated(self.goals.costs(values[rows]))]
        return Evidence(self.goals, np.vstack([self.points, points]), values, rows)

    def first(self, count: int) -> "Evidence":
        return self.empty(self.goals, self.points.shape[1]).extended(self.points[:count], self.values[:count])

    @cached_property
    def failed(self) -> NDArray[np.bool_]:
        """Also true where a simulation reported its failure as an absurd number, like 1e10."""
        failed: NDArray[np.bool_] = np.isnan(self.values[:, 0])
        sizes = np.abs(self.values)
        for column in np.flatnonzero((sizes > _ABSURD).any(axis=0)):
            levels = np.unique(sizes[~np.isnan(sizes[:, column]), column][:100])
            if len(levels) > 4:
                failed |= sizes[:, column] / _ABSURD > max(levels[len(levels) // 2], 1)
        return failed

    @cached_property
    def leaders(self) -> Rows:
        """The front, best first objective first. Until there is one, the designs nearest to feasible."""
        if len(self.front):
            return self.front[np.argsort(self.values[self.front, 0] * self.goals.signs[0], kind="stable")]
        rows = np.flatnonzero(~self.failed)[-WINDOW:]
        breaches = self.goals.breaches(self.values[rows])
        typical = np.array([np.median(column[column > 0]) if column.any() else 1 for column in breaches.T])
        return rows[np.argsort((breaches / typical).sum(axis=1), kind="stable")[:8]]

    def readings(self, rows: Rows) -> Array:
        """These rows' values for a model. A violation that is clipped at zero puts every feasible design
        right on the limit, where a model gives it even odds, so such designs are moved inside."""
        values, goals = self.values[rows], self.goals
        for limits, inward in ((goals.lows, 1), (goals.highs, -1)):
            slacks = inward * (values - limits)
            clipped = (slacks.max(axis=0) == 0) & np.isinf(goals.highs - goals.lows)
            clipped[: len(goals.signs)] = False
            for column in np.flatnonzero(clipped):
                broken = slacks[:, column] < 0
                if broken.any():
                    values[~broken, column] -= inward * np.median(slacks[broken, column])
                else:
                    values[:, column] += inward * (abs(limits[column]) or 1)
        return values

    def sample(self, size: int, *, failures: bool = False) -> Rows:
        """At most `size` rows: the latest correct the model's last errors, the first span the whole box,
        and the front with its nearest neighbours describes the region that matters."""
        rows = np.arange(len(self)) if failures else np.flatnonzero(~self.failed)
        if len(rows) <= size:
            return rows
        leaders = spread(self.leaders, size // 3)
        kept = np.unique(np.concatenate([rows[: size // 6], rows[-size // 5 :], leaders]))
        others = np.setdiff1d(rows[-WINDOW:], kept, assume_unique=True)
        # Old members of the front say less than the neighbours that turned out worse than expected.
        remoteness = distances(self.points[others], self.points[leaders]).min(axis=1)
        nearest = others[np.lexsort((remoteness, np.isin(others, self.front)))[: size - len(kept)]]
        return np.sort(np.concatenate([kept, nearest]))


def undominated(costs: Array) -> Rows:
    """The indices of the non-dominated rows: of equal ones, the first."""
    if costs.shape[1] == 1:
        return costs.argmin(axis=0)
    rows = np.flatnonzero(moocore.is_nondominated(costs, keep_weakly=True))
    rows = rows[np.lexsort(costs[rows].T)]
    return np.sort(rows[np.append(True, np.diff(costs[rows], axis=0).any(axis=1))])


def spread(rows: Rows, count: int) -> Rows:
    """At most `count` of the rows at even steps, both ends included."""
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(np.intp)]
