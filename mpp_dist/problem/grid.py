"""Every combination of the variables' values, for ``method = "grid"``."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import DIGITS, Design
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.declared import InvalidValuesError
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space
from mpp_dist.terminal import counted

MAX_FILTERED = 50_000_000
"""A grid that exact limits thin out may have this many values before that: combinations times variables."""
_BLOCK = 50_000
_COUNTED = 2_000_000
"""A grid with more values is counted only until it has passed the budget."""
_NEAR_LIMIT = 1e-6
"""A point that breaks the limits by more than this `Projection.excess` does not break them by rounding."""


class Grid:
    """Numbers the combinations, with the last variable changing fastest.

    A real variable without a step gets `levels` values, evenly spaced on its scale from min to max.
    A variable's own `levels` comes first. One whose `when` doesn't hold has only its first value.
    """

    def __init__(self, problem: Problem, levels: int) -> None:
        self._space, self._projection = Space(problem), Projection(problem)
        variables = problem.flat.variables.values()
        wanted = [getattr(variable, "levels", None) for variable in variables]
        pairs = list(zip(wanted, self._space.levels, strict=True))
        self._counts: list[int] = [
            min(own or count, count) if count else own or levels for own, count in pairs
        ]
        self._is_thinned = bool(self._projection or problem.conditions)
        self.size = math.prod(self._counts)
        self._rows = max(_BLOCK // len(self._counts), 1)
        self._latest: tuple[int, list[tuple[int, Key]]] = (-1, [])

    def designs(self, start: int) -> Iterator[tuple[int, Key]]:
        """Yield the designs from number `start` on that meet the exact limits, each with its number."""
        for first in range(start - start % self._rows, self.size, self._rows):
            if self._latest[0] != first:
                rows, points = self._block(first)
                self._latest = (
                    first,
                    list(zip((first + rows).tolist(), self._space.decode(points), strict=True)),
                )
            found = self._latest[1]
            yield from (found[place] for place in range(bisect_left(found, (start,)), len(found)))

    def check(
        self,
        budget: int,
        baseline: Design | None,
        imported: Sequence[Design] = (),
        charged: Sequence[Design] = (),
    ) -> None:
        """Raise StudyError unless the budget covers the rest of the grid, the baseline and `charged`.

        `imported` designs have their results at no cost. Each of `charged` has taken a simulation of the
        budget, or will. Those of either kind that are points of the grid are not simulated again.
        """
        free, paid = ({self._space.key(design) for design in group} for group in (imported, charged))
        first = set() if baseline is None else {self._space.key(baseline)} - free - paid
        on_grid = self._among(free | paid | first)
        saved = len(on_grid & free)
        others = len(charged) - len(on_grid & paid - free)
        count, extent = self._count(budget + saved)
        if count - saved + others + len(first - on_grid) <= budget:
            return
        facts = [f"the grid has {extent}"]
        if saved:
            facts.append(f"[start] has the results of only {saved:,}")
        if others:
            facts.append(f"designs beside the grid take {counted(others, 'simulation')}")
        if first - on_grid:
            facts.append("the baseline is not one of its points")
        cure = 'raise the budget, lower search.levels, lengthen the steps, or use method = "sample"'
        raise InvalidValuesError([(("budget",), f"is {budget:,}, but {', and '.join(facts)}; {cure}")])

    def _count(self, most: int) -> tuple[int, str]:
        """Return the number of points within the limits, and its description. It may stop beyond `most`."""
        counts = " × ".join(f"{count:,}" for count in self._counts[:8]) + " × ..." * (len(self._counts) > 8)
        size = f"{self.size:,}" if self.size < 10**15 else f"about 1e{round(math.log10(self.size))}"
        values, extent = self.size * len(self._counts), f"{size} points ({counts})"
        if not self._is_thinned:
            return self.size, extent
        if values > MAX_FILTERED:
            return self.size, f"{extent}, too many to test against the limits"
        count = 0
        for first in range(0, self.size, self._rows):
            count += len(self._block(first)[0])
            if count > most and values > _COUNTED:
                return count, f"at least {count:,} points within the limits (of {counts})"
        if not self._projection:
            return count, f"{count:,} different points (of {counts})"
        if not count:
            fault = f"none of the grid's {extent} meets the limits on formulas; give the variables steps"
            raise InvalidValuesError([(("search", "method"), f'{fault} that can, or use "sample"')])
        return count, f"{count:,} points within the limits (of {counts})"

    def _among(self, keys: set[Key]) -> set[Key]:
        """Return those of the designs that `designs` yields."""
        if not keys:
            return keys
        space, last = self._space, np.array(self._counts) - 1
        points = space.encode(keys)
        low, high = space.to_unit(space.ends)
        levels = np.rint((points - low) / np.where(high > low, high - low, 1) * last)
        steps = np.rint((space.numbers(points) - space.ends[0]) / space.spacing)
        nearest = self._points(np.where(space.discrete, np.minimum(levels, steps), levels))
        return keys.intersection(space.decode(self._within_limits(nearest)[1]))

    def _block(self, first: int) -> tuple[NDArray[np.intp], Array]:
        """Return the rows of a block that meet the limits, and their points."""
        space, indices = self._space, np.arange(first, min(first + self._rows, self.size))
        levels = np.empty((len(indices), len(self._counts)))
        for axis, count in reversed(list(enumerate(self._counts))):
            indices, levels[:, axis] = np.divmod(indices, count)
        points = self._points(levels)
        distinct = np.flatnonzero(~(space.idle(points) & (levels > 0)).any(axis=1))
        rows, points = self._within_limits(points[distinct])
        return distinct[rows], points

    def _points(self, levels: Array) -> Array:
        """Return the points at these levels, evenly spaced from each least value to the greatest.

        Where a log scale would put two levels on one integer or step, they take consecutive ones.
        """
        space, shares = self._space, levels / np.maximum(np.array(self._counts) - 1, 1)
        low, high = space.to_unit(space.ends)
        consecutive = space.to_unit(space.ends[0] + levels * space.spacing)
        return np.where(space.discrete, np.maximum(low + shares * (high - low), consecutive), shares)

    def _within_limits(self, points: Array) -> tuple[NDArray[np.intp], Array]:
        """Return the rows that meet the limits, and their points.

        Rounded to a design's digits, 1/6 + 1/6 + 2/3 is above 1. A point that lies on a limit is therefore
        kept by rounding some of its values the other way, so that it meets the limit as it is written.
        """
        if not self._projection:
            return np.arange(len(points)), points
        space, excess = self._space, self._projection.excess(points)
        if len(near := np.flatnonzero((excess > 0) & (excess < _NEAR_LIMIT))):
            numbers = space.numbers(points[near])
            last_digit = 10 ** (np.floor(np.log10(np.abs(numbers) + (numbers == 0))) + 1 - DIGITS)
            error = (space.from_unit(points[near]) - numbers) / last_digit
            was_rounded = (np.abs(error) > 1e-3) & ~space.discrete
            other_way = space.to_unit(numbers + np.sign(error) * was_rounded * last_digit)
            for axis in np.flatnonzero(was_rounded.any(axis=0)):
                tried = points[near]
                tried[:, axis] = other_way[:, axis]
                after = self._projection.excess(tried)
                better = after < excess[near]
                points[near[better]], excess[near[better]] = tried[better], after[better]
        rows = np.flatnonzero(self._projection.meets(points))
        return rows, points[rows]
