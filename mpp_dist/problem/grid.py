"""Every combination of the variables' values, for ``method = "grid"``."""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Design
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.declared import InvalidValuesError
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space

MAX_FILTERED = 50_000_000
"""A grid that exact limits thin out may have this many values before that: combinations times variables."""
_BLOCK = 50_000
_COUNTED = 2_000_000
"""A grid with more values is counted only until it has passed the budget."""


class Grid:
    """Numbers the combinations, with the last variable changing fastest.

    A real variable without a step gets `levels` values, evenly spaced on its scale from min to max.
    """

    def __init__(self, problem: Problem, levels: int) -> None:
        self._space, self._projection = Space(problem), Projection(problem)
        self._counts = [count or levels for count in self._space.levels]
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

    def check(self, budget: int, baseline: Design | None) -> None:
        """Raise StudyError unless the budget covers the grid and the baseline."""
        counts = " × ".join(f"{count:,}" for count in self._counts[:8]) + " × ..." * (len(self._counts) > 8)
        size = f"{self.size:,}" if self.size < 10**15 else f"about 1e{round(math.log10(self.size))}"
        values, count, extent = self.size * len(self._counts), self.size, f"{size} points ({counts})"
        if self._projection and values <= MAX_FILTERED:
            count = 0
            for first in range(0, self.size, self._rows):
                count += len(self._block(first)[0])
                if partly := (count > budget and values > _COUNTED):
                    break
            if not count:
                fault = f"none of the grid's {extent} meets the limits on formulas; give the variables steps"
                raise InvalidValuesError([(("search", "method"), f'{fault} that can, or use "sample"')])
            extent = f"{'at least ' * partly}{count:,} points within the limits (of {counts})"
        elif self._projection:
            extent += ", too many to test against the limits"
        if count <= budget and baseline is not None and not self._has(baseline):
            count, extent = count + 1, f"{extent}, and the baseline is not one of them"
        if count > budget:
            cure = 'raise the budget, lower search.levels, lengthen the steps, or use method = "sample"'
            raise InvalidValuesError([(("budget",), f"is {budget:,}, but the grid has {extent}; {cure}")])

    def _has(self, design: Design) -> bool:
        space, last = self._space, np.array(self._counts) - 1
        point = space.encode([key := space.key(design)])
        return space.decode(np.where(space.discrete, point, np.rint(point * last) / last.clip(1))) == [key]

    def _block(self, first: int) -> tuple[NDArray[np.intp], Array]:
        """Return the rows of a block that meet the limits, and their points."""
        space, indices = self._space, np.arange(first, min(first + self._rows, self.size))
        levels = np.empty((len(indices), len(self._counts)))
        for axis, count in reversed(list(enumerate(self._counts))):
            indices, levels[:, axis] = np.divmod(indices, count)
        discrete = space.to_unit(space.numbers(np.zeros(len(self._counts))) + levels * space.spacing)
        points = np.where(space.discrete, discrete, levels / np.maximum(np.array(self._counts) - 1, 1))
        rows = np.flatnonzero(self._projection.meets(points)) if self._projection else np.arange(len(points))
        return rows, points[rows]
