"""Changes one unordered choice of a climb's starts, which no gradient can do."""

from collections.abc import Callable

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.surrogate.features import Features

Switch = Callable[[Array, np.random.Generator], Array]
"""Returns the given points with one variable set to a choice that the first of them doesn't have."""


class Switches:
    """Lists every choice of every unordered variable. A catalogue of sizes climbs as a number instead."""

    def __init__(self, space: Space, features: Features, tried: Array) -> None:
        self._axes, self._values, self._uses = np.empty(0, dtype=np.intp), np.empty(0), np.empty(0)
        for axis in np.setdiff1d(np.flatnonzero(space.unordered), features.numeric):
            if (levels := space.levels[axis]) > 1:
                self._axes = np.append(self._axes, np.full(levels, axis))
                self._values = np.append(self._values, (np.arange(levels) + 0.5) / levels)
                self._uses = np.append(self._uses, np.histogram(tried[:, axis], levels, (0, 1))[0])
        self.possible = len(self._axes) > 0

    def to_any(self, points: Array, rng: np.random.Generator) -> Array:
        return self._switched(points, np.ones(len(self._uses)), rng)

    def to_rare(self, points: Array, rng: np.random.Generator) -> Array:
        """Switch to one of the choices that have been tried least, most of the time."""
        return self._switched(points, 1 / (1 + self._uses) ** 2, rng)

    def _switched(self, points: Array, weights: Array, rng: np.random.Generator) -> Array:
        weights = weights * ~np.isclose(points[0, self._axes], self._values, rtol=0)
        row = rng.choice(len(weights), p=weights / weights.sum())
        switched = points.copy()
        switched[:, self._axes[row]] = self._values[row]
        return switched
