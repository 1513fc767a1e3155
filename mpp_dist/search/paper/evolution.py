"""Crossover and mutation (section 2.2), applied in the unit cube to many children at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.paper.hunts import Schedule
from mpp_dist.search.paper.lattice import Population
from mpp_dist.search.paper.predators import Hunt
from mpp_dist.search.strategy import BREEDING, TrialTable, numpy_stream
from mpp_dist.search_settings import SearchSettings

_BREEDING_ATTEMPTS = 20
"""How often a child that `valid` rejects is bred again before its hunt gives up."""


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


@dataclass
class Breeder:
    """Breeds every child that some hunts could need at once, trial by trial and hunt by hunt.

    That is fast, and a design that two hunts breed gets the earlier position, whichever reaches it first.
    """

    settings: SearchSettings
    population: Population
    table: TrialTable
    schedule: Schedule
    projection: Projection
    seed: int
    _batches: dict[int, tuple[list[Key], list[Key | None]]] = field(default_factory=dict)
    """The parents and the children of each batch, by the number of its first hunt."""

    def __post_init__(self) -> None:
        self._evolution = Evolution(self.table.space, self.settings)

    def child(self, hunt: Hunt) -> tuple[Key, int] | None:
        """Return the hunt's next child, which may be a known design, or None if it can have none.

        With it comes its position among the children of the hunts that breed together, which may decide its
        id.
        """
        hunts = self.schedule.breeds_with(hunt)
        index = hunts.index(hunt)
        parents, children = self._batches.get(hunts[0].number, ([], []))
        if parents[2 * index : 2 * index + 2] != self._parents(hunt):
            if len(self._batches) > 2 * len(self.schedule.hunts):
                self._batches = {n: kept for n, kept in self._batches.items() if n in self.schedule.hunts}
            parents, children = self._batches[hunts[0].number] = self._batch(hunts)
        key = children[len(hunt.children) * len(hunts) + index]
        return None if key is None else (key, children.index(key))

    def _parents(self, hunt: Hunt) -> list[Key]:
        return [prey.key for prey in self.population.local_prey(hunt)[:2]]

    def _batch(self, hunts: Sequence[Hunt]) -> tuple[list[Key], list[Key | None]]:
        parents = [key for hunt in hunts for key in self._parents(hunt)]
        points = self.table.space.encode(parents)
        rng = numpy_stream(self.seed, BREEDING, hunts[0].number)
        children: list[Key | None] = [None] * (len(hunts) * self.settings.hunt_trials)
        wanted = list(range(len(children)))
        for _ in range(_BREEDING_ATTEMPTS):
            firsts = 2 * (np.array(wanted) % len(hunts))
            bred = self._evolution.children(points[firsts], points[firsts + 1], hunts[0].progress, rng)
            for position, key in zip(wanted, self.table.space.decode(self.projection(bred)), strict=True):
                if self.table.is_valid(key):
                    children[position] = key
            if not (wanted := [position for position in wanted if children[position] is None]):
                break
        return parents, children
