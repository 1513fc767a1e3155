"""All evaluations so far as arrays, and the bounded share of them that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpp_dist.outputs import penalty_values
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.scoring import is_non_dominated
from mpp_dist.surrogate.linalg import distances

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]

WINDOW = 1500
"""Of the evaluations off the front, only the first few and this many of the latest are looked at."""


@dataclass(frozen=True)
class TrainingData:
    """Holds a row of `points` and of output `values` for each evaluation, oldest first.

    A missing value is NaN. Each row is `complete`, `partial` or `failed`. Any columns after the problem's
    outputs hold the sources of formulas, which may be modelled but don't judge a design.
    """

    problem: Problem
    points: Array
    values: Array
    errors: Mask
    """Whether each simulation ended in an error, and so has no values."""
    front: Rows
    """The feasible non-dominated rows. Of rows with equal costs, only the oldest is listed."""
    noisy: Mapping[str | int, int] = field(default_factory=dict)
    """The column of `deviations` for each noisy output, by its name, and each noisy source, by its number."""
    deviations: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The standard deviations of each row's noise, with NaN where they are unknown."""

    @classmethod
    def empty(cls, problem: Problem) -> "TrainingData":
        points, values = np.empty((0, len(problem.variables))), np.empty((0, len(problem.output_names)))
        return cls(problem, points, values, np.empty(0, dtype=bool), np.empty(0, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def _outputs(self) -> slice:
        return slice(len(self.problem.output_names))

    def extended(self, points: Array, values: Array, errors: Mask | None = None) -> "TrainingData":
        """Return the data with more rows. By default, those without any value are the `errors`."""
        errors = np.append(self.errors, np.isnan(values).all(axis=1) if errors is None else errors)
        feasible = np.flatnonzero((self.problem.array_violations(values[:, self._outputs]) == 0).all(axis=1))
        feasible += len(self)
        values = np.vstack([self.values.reshape(len(self), values.shape[1]), values])
        rows = np.concatenate([self.front, feasible])
        if len(feasible):
            rows = rows[undominated(self.problem.array_costs(values[rows]))]
        return replace(
            self, points=np.vstack([self.points, points]), values=values, errors=errors, front=rows
        )

    def first(self, count: int) -> "TrainingData":
        return self.at(slice(count))

    def at(self, rows: Rows | slice, values: Array | None = None) -> "TrainingData":
        """Return the data of these rows. With `values`, they have those in the place of their own."""
        values = self.values[rows] if values is None else values
        data = self.empty(self.problem).extended(self.points[rows], values, self.errors[rows])
        return replace(data, noisy=self.noisy, deviations=self.deviations[rows]) if self.noisy else data

    def noise_of(self, column: int) -> Array | None:
        """Return a column's `deviations`, or None if it has no noise."""
        names = self.problem.output_names
        place = self.noisy.get(names[column] if column < len(names) else int(column) - len(names))
        return None if place is None else self.deviations[:, place]

    def costs(self, rows: Rows) -> Array:
        return self.problem.array_costs(self.values[rows])

    def violations(self, rows: Rows) -> Array:
        """Return how far each value lies outside its limits, which is NaN where it is missing."""
        return self.problem.array_violations(self.values[rows, self._outputs])

    @cached_property
    def failed(self) -> Mask:
        """Whether each evaluation failed, or reported its failure as a penalty value such as 1e10."""
        failed: Mask = self.errors | are_penalties(self.values[:, self._outputs], self.problem.signs).any(
            axis=1
        )
        return failed

    @cached_property
    def known(self) -> Mask:
        """Whether each of the `values` is there to be learnt."""
        return ~np.isnan(self.values) & ~self.failed[:, None]

    @cached_property
    def complete(self) -> Mask:
        return np.asarray(self.known[:, self._outputs].all(axis=1))

    @cached_property
    def partial(self) -> Mask:
        """Whether each evaluation lacks some values though it did not fail, as a screened one does."""
        return ~self.complete & ~self.failed

    def blocks(self, columns: Rows) -> list[Rows]:
        """Split the columns into sets that have their values in the same rows, and all have noise or none."""
        blocks: dict[tuple[bytes, bool], list[int]] = {}
        for column, pattern in zip(columns, self.known[self.partial].T[columns], strict=True):
            blocks.setdefault((pattern.tobytes(), self.noise_of(column) is None), []).append(column)
        return [np.array(block) for block in blocks.values()]

    @cached_property
    def leaders(self) -> Rows:
        """The front's rows, sorted by their first cost. Until there is a front, those nearest to feasible.

        They are complete if any row is, since a missing value may hide any violation.
        """
        if len(self.front):
            return self.front[np.argsort(self.costs(self.front)[:, 0], kind="stable")]
        rows = np.flatnonzero(self.complete if self.complete.any() else self.partial)[-WINDOW:]
        violations = np.nan_to_num(self.violations(rows))
        typical = np.array([np.median(column[column > 0]) if column.any() else 1 for column in violations.T])
        return rows[np.argsort((violations / typical).sum(axis=1), kind="stable")[:8]]

    def targets_at(self, rows: Rows) -> Array:
        """Return these rows' values for a model to learn.

        A violation that is clipped at zero puts every feasible design right on the limit, where a model would
        give it even odds, so such designs are moved inside the limit.
        """
        values, (lows, highs) = self.values[rows], np.array(self.problem.limits).T
        for limits, inward in ((lows, 1), (highs, -1)):
            slacks = inward * (values[:, self._outputs] - limits)
            clipped = (slacks.max(axis=0) == 0) & np.isinf(highs - lows)
            clipped[: len(self.problem.signs)] = False
            for column in np.flatnonzero(clipped):
                broken = slacks[:, column] < 0
                if broken.any():
                    values[~broken, column] -= inward * np.median(slacks[broken, column])
                else:
                    values[:, column] += inward * (abs(limits[column]) or 1)
        return values

    def remoteness(self, rows: Rows) -> Array:
        """Return how far each row is from the leaders and the latest, to the fourth power and about 1."""
        near = np.append(spread(self.leaders, 96), rows[-min(24, len(rows) // 2) :])
        squares = distances(self.points[rows], self.points[near]).min(axis=1) ** 2
        remoteness: Array = (squares / (squares.mean() + 1e-9)) ** 2
        return remoteness

    def _overruled(self) -> Mask:
        """Return which failures say nothing about their design, because it was simulated again later."""
        overruled = np.zeros(len(self), dtype=bool)
        if self.failed.any():
            last = {point.tobytes(): row for row, point in enumerate(self.points)}
            overruled[self.failed] = True
            overruled[list(last.values())] = False
        return overruled

    def sample(self, size: int, *, column: int | None = None, failures: bool = False) -> Rows:
        """Return at most `size` rows to fit a model to, which all have a value in `column` if that is given.

        With `failures`, they are those that show whether the solver fails, which a partial row does not.

        The latest correct the model's last errors, the first span the whole box, and the front and its
        nearest neighbours describe the region that matters.
        """
        if failures:
            usable = ~self._overruled() & ~self.partial
        else:
            usable = ~self.failed if column is None else self.known[:, column]
        rows = np.flatnonzero(usable)
        if self.noisy and column is not None and self.noise_of(column) is None:
            rows = rows[design_numbers(self.points[rows])[1]]  # Repeats say no more about an exact output.
        if len(rows) <= size:
            return rows
        leaders = spread(self.leaders, size // 3)
        kept = np.unique(np.concatenate([rows[: size // 6], rows[-size // 5 :], leaders[usable[leaders]]]))
        others = np.setdiff1d(rows[-WINDOW:], kept, assume_unique=True)
        # Old members of the front say less than the neighbours that turned out worse than expected.
        remoteness = distances(self.points[others], self.points[leaders]).min(axis=1)
        nearest = others[np.lexsort((remoteness, np.isin(others, self.front)))[: size - len(kept)]]
        return np.sort(np.concatenate([kept, nearest]))


def are_penalties(values: Array, signs: Sequence[float]) -> Mask:
    """Return which values are `penalty_values` of their column. The first columns are objectives."""
    found = np.zeros(values.shape, dtype=bool)
    for column in range(values.shape[1]):
        sign = signs[column] if column < len(signs) else 0
        known = values[~np.isnan(values[:, column]), column]
        if penalties := penalty_values(known.tolist(), sign):
            found[:, column] = np.isin(values[:, column], list(penalties))
    return found


def design_numbers(points: Array) -> tuple[Rows, Rows]:
    """Return a number for each row, which repeats of a design share, and each design's first row."""
    numbers: dict[bytes, int] = {}
    designs = np.array([numbers.setdefault(point.tobytes(), len(numbers)) for point in points], dtype=np.intp)
    return designs, np.unique(designs, return_index=True)[1]


def undominated(costs: Array) -> Rows:
    """Return the indices of the non-dominated rows. Of equal rows, only the first is kept."""
    if costs.shape[1] == 1:
        return costs.argmin(axis=0)
    rows = np.flatnonzero(is_non_dominated(costs))
    rows = rows[np.lexsort(costs[rows].T)]
    return np.sort(rows[np.append(True, np.diff(costs[rows], axis=0).any(axis=1))])


def spread(rows: Rows, count: int) -> Rows:
    """Return at most `count` of the rows, at even steps and with both ends included."""
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(np.intp)]


def recency_weights(count: int, memory: float) -> Array:
    """Return weights for `count` results. The last is 1, and they fall by a factor e every `memory`."""
    weights: Array = np.exp(-np.arange(count)[::-1] / memory)
    return weights
