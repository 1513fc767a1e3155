"""Crossover and mutation (section 2.2), applied in the unit cube to many children at once."""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search_settings import SearchSettings


def blend(first: Array, second: Array, uniform: Array, alpha: float) -> Array:
    """Return the BLX-α crossover of eq. 6, in a form that gives equal parents back exactly."""
    gamma = (1 + 2 * alpha) * uniform - alpha
    return first + gamma * (second - first)


def mutation_size(uniform: Array, progress: float, exponent: float) -> Array:
    """Return the size of eq. 8's step, as a share of the variable's range. `progress` is t / t_max."""
    beta = 10.0**-progress
    return beta * (1 - uniform ** ((1 - progress) ** exponent))


def clip(points: Array) -> Array:
    return np.minimum(np.maximum(points, 0.0), 1.0)


def reflect(points: Array) -> Array:
    folded = np.abs(points) % 2.0
    return np.where(folded > 1.0, 2.0 - folded, folded)


class Evolution:
    """The paper's breeding, extended to integers and unordered choices."""

    def __init__(self, space: Space, settings: SearchSettings) -> None:
        self._space = space
        self._settings = settings
        self._confine = {"clip": clip, "reflect": reflect}[settings.bounds]
        self._has_discrete = any(space.levels)

    def children(self, first: Array, second: Array, progress: float, rng: np.random.Generator) -> Array:
        """Return one child for each row of the parents. `first` holds the stronger parent of each pair."""
        return self.mutate(self.cross(first, second, rng), progress, rng)

    def cross(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        uniform = rng.random(first.shape)
        children = blend(first, second, uniform, self._settings.crossover_alpha)
        if self._has_discrete:
            children = np.where(self._space.unordered, np.where(uniform < 0.5, first, second), children)
        crossed = rng.random((len(first), 1)) < self._settings.crossover_probability
        return self._confine(np.where(crossed, children, first))

    def mutate(self, points: Array, progress: float, rng: np.random.Generator) -> Array:
        settings, space = self._settings, self._space
        chance, side, uniform = rng.random((3, *points.shape))
        size = settings.mutation_scale * mutation_size(uniform, progress, settings.mutation_exponent)
        if self._has_discrete:
            # Late in a run, eq. 8's steps are too short to reach the next integer.
            points = np.where(space.discrete, space.snap(points), points)
            size = np.maximum(size, space.least_step(points))
        moved = self._confine(np.where(side < 0.5, points - size, points + size))
        if self._has_discrete:
            # A choice has no neighbours, and an integer that a bound holds back has none on that side.
            stuck = space.unordered | (space.discrete & (space.snap(moved) == points))
            moved = np.where(stuck, space.another(points, uniform), moved)
        return np.where(chance < settings.mutation_probability, moved, points)
