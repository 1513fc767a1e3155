"""Designs that have no parents. They start a search, and keep it going when breeding finds nothing new."""

import math
from functools import cached_property
from typing import Any

from mpp_dist.problem.conflicts import point_within
from mpp_dist.problem.grid import Grid
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.streams import NEIGHBOURS, SOBOL, numpy_stream
from mpp_dist.search.trials import TrialTable

_BLOCK = 128
_MOST_TRIES = 100_000
"""Each way of looking for a design gives up after `valid` has rejected this many in a row."""
_MOST_PROJECTIONS = 5000
"""Under exact limits each try takes a projection, so there are fewer."""


class Sampler:
    """Finds a design that is new and valid. The choice depends on the known designs, and never on results."""

    def __init__(self, space: Space, table: TrialTable, projection: Projection, seed: int) -> None:
        self._space = space
        self._projection = projection
        self._most_tries = _MOST_PROJECTIONS if projection else _MOST_TRIES
        self._table = table
        self._seed = seed
        self._block: tuple[int, list[Key]] = (-1, [])
        self._walked = 0

    @property
    def saw_everything(self) -> bool:
        """Whether the last `find`, if it failed, tried every design that there is."""
        return self._walked == self._space.size

    def find(self, cursor: int) -> tuple[Key | None, int]:
        """Return a design or None, and the place in the Sobol sequence at which to go on."""
        size = self._space.size
        tries = (
            32
            if size and size <= _MOST_TRIES and not self._projection
            else 1000
            if self._table.ids
            else self._most_tries
        )
        for index in range(cursor, cursor + tries):
            if self._table.may_propose(key := self._sobol_design(index)):
                return key, index + 1
        found = self._walk(size) if size else None
        if found is None and self._table.ids and not self.saw_everything:
            found = self._neighbour(cursor)
        if found is None and self._projection and not self._table.ids:
            found = self._rare_design()
        return found, cursor + tries

    def _rare_design(self) -> Key | None:
        """Return the design that showed, before the run, that the exact limits can be met at all."""
        point = point_within(self._projection)
        key = None if point is None else self._space.decode(point[None])[0]
        return key if key is not None and self._table.may_propose(key) else None

    @cached_property
    def _sobol(self) -> Any:
        from scipy.stats import qmc  # Slow to import, and a replay does without it.

        # Unscrambled, the second point is the box's centre, which is the optimum of many test problems.
        return qmc.Sobol(len(self._space.names), scramble=True, rng=numpy_stream(self._seed, SOBOL))

    def _sobol_design(self, index: int) -> Key:
        block, place = divmod(index, _BLOCK)
        if block != self._block[0]:
            if self._sobol.num_generated > block * _BLOCK:
                self._sobol.reset()
            if skipped := block * _BLOCK - self._sobol.num_generated:
                self._sobol.fast_forward(skipped)
            self._block = block, self._space.decode(self._projection.spread(self._sobol.random(_BLOCK)))
        return self._block[1][place]

    def _walk(self, size: int) -> Key | None:
        """Go through a finite space in large strides that reach every design exactly once."""
        stride = size * 618_034 // 1_000_000
        while math.gcd(stride, size) != 1:
            stride += 1
        while self._walked < min(size, len(self._table.ids) + _MOST_TRIES):
            if self._table.may_propose(key := self._space.nth((self._seed + self._walked * stride) % size)):
                return key
            self._walked += 1
        return None

    def _neighbour(self, cursor: int) -> Key | None:
        """Look for a valid design close to the known ones, for problems where hardly any design is valid."""
        space, keys = self._space, self._table.keys
        ids = sorted(keys)
        rng = numpy_stream(self._seed, NEIGHBOURS, cursor)
        for attempt in range(self._most_tries // _BLOCK):
            points = space.encode(keys[ids[index]] for index in rng.integers(len(ids), size=_BLOCK))
            reach = 0.3 ** (1 + attempt % 8) + space.least_step(points) + space.unordered
            moved = rng.random(points.shape) < rng.random((_BLOCK, 1))
            for key in space.decode(
                self._projection(points + moved * reach * rng.uniform(-1, 1, points.shape))
            ):
                if self._table.may_propose(key):
                    return key
        return None


class GridSampler:
    """Finds the next point of a grid that is new and valid."""

    saw_everything = True

    def __init__(self, grid: Grid, table: TrialTable) -> None:
        self._grid, self._table = grid, table

    def find(self, cursor: int) -> tuple[Key | None, int]:
        """Return a design or None, and the number of the point at which to go on."""
        for number, key in self._grid.designs(cursor):
            if self._table.may_propose(key):
                return key, number + 1
        return None, cursor
