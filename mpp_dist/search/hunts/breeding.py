"""Breeding of a hunt's next child. It changes no state of the search, so a replay skips it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from mpp_dist.errors import MppError
from mpp_dist.problem import Array
from mpp_dist.problem.projection import Projection
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.evolution import Evolution
from mpp_dist.search.hunts.schedule import Schedule
from mpp_dist.search.lattice import Population
from mpp_dist.search.method import GuideInput
from mpp_dist.search.predators import Hunt
from mpp_dist.search.streams import BREEDING, GUIDE, numpy_stream
from mpp_dist.search.trials import TrialTable
from mpp_dist.search_settings import SearchSettings

_Proposal = tuple[Key, int]
"""A design, and its position among the children of hunts that breed together, which may decide its id."""

_BREEDING_ATTEMPTS = 20
"""How often a child that `valid` rejects is bred again before its hunt gives up."""
_FALLBACK_CHILDREN = 256
"""How many of the paper's children are tried when a guide has no answer."""


@dataclass
class PaperBreeder:
    """Breeds every child that some hunts could need at once, trial by trial and hunt by hunt.

    That is fast, and a design that two hunts breed gets the earlier position, whichever reaches it first.
    """

    space: Space
    settings: SearchSettings
    population: Population
    table: TrialTable
    schedule: Schedule
    projection: Projection
    seed: int
    _batches: dict[int, tuple[list[Key], list[Key | None]]] = field(default_factory=dict)
    """The parents and the children of each batch, by the number of its first hunt."""

    def __post_init__(self) -> None:
        self._evolution = Evolution(self.space, self.settings)

    def child(self, hunt: Hunt) -> _Proposal | None:
        """Return the hunt's next child, which may be a known design, or None if it can have none."""
        hunts = self.schedule.breeds_with(hunt)
        index = hunts.index(hunt)
        parents, children = self._batches.get(hunts[0].number, ([], []))
        if parents[2 * index : 2 * index + 2] != self._parents(hunt):
            if len(self._batches) > 2 * len(self.schedule.hunts):
                self._batches = {n: kept for n, kept in self._batches.items() if n in self.schedule.hunts}
            parents, children = self._batches[hunts[0].number] = self._batch(hunts)
        key = children[len(hunt.children) * len(hunts) + index]
        return None if key is None else (key, children.index(key))

    def candidates(self, hunt: Hunt, count: int, rng: Generator) -> list[Key]:
        first, second = self.space.encode(self._parents(hunt))
        return self._breed(np.tile(first, (count, 1)), np.tile(second, (count, 1)), hunt.progress, rng)

    def _parents(self, hunt: Hunt) -> list[Key]:
        return [prey.key for prey in self.population.local_prey(hunt)[:2]]

    def _batch(self, hunts: Sequence[Hunt]) -> tuple[list[Key], list[Key | None]]:
        parents = [key for hunt in hunts for key in self._parents(hunt)]
        points = self.space.encode(parents)
        rng = numpy_stream(self.seed, BREEDING, hunts[0].number)
        children: list[Key | None] = [None] * (len(hunts) * self.settings.hunt_trials)
        wanted = list(range(len(children)))
        for _ in range(_BREEDING_ATTEMPTS):
            firsts = 2 * (np.array(wanted) % len(hunts))
            bred = self._breed(points[firsts], points[firsts + 1], hunts[0].progress, rng)
            for position, key in zip(wanted, bred, strict=True):
                if self.table.is_valid(key):
                    children[position] = key
            if not (wanted := [position for position in wanted if children[position] is None]):
                break
        return parents, children

    def _breed(self, first: Array, second: Array, progress: float, rng: Generator) -> list[Key]:
        return self.space.decode(self.projection(self._evolution.children(first, second, progress, rng)))


@dataclass
class GuidedBreeder:
    """Lets a guide choose among new designs, and falls back on the paper's breeding.

    A run never stops for its model, so the guide's exceptions are counted in `failures` and not raised.
    """

    _guide: Callable[[GuideInput], Key | None]
    _paper: PaperBreeder
    failures: int = 0
    error: Exception | None = None
    seconds: float | None = None

    def child(self, hunt: Hunt) -> _Proposal | None:
        paper, tried = self._paper, len(hunt.children)

        def allowed(key: Key) -> bool:
            return paper.schedule.may_claim(hunt, key) and paper.table.may_propose(key)

        key = self._consult(hunt, numpy_stream(paper.seed, GUIDE, hunt.number, tried + 1), allowed)
        if key is None:
            rng = numpy_stream(paper.seed, BREEDING, hunt.number, tried + 1)
            key = next(filter(allowed, paper.candidates(hunt, _FALLBACK_CHILDREN, rng)), None)
        hunts = paper.schedule.breeds_with(hunt)
        return None if key is None else (key, tried * len(hunts) + hunts.index(hunt))

    def extra_design(self) -> Key | None:
        """Return a new and valid design outside any hunt, or None to leave it to the Sobol sequence."""
        table = self._paper.table
        return self._consult(None, numpy_stream(self._paper.seed, GUIDE, table.spent), table.may_propose)

    def _consult(self, hunt: Hunt | None, rng: Generator, allowed: Callable[[Key], bool]) -> Key | None:
        weights, locality = (hunt.weights, self._paper.population.local_prey(hunt)) if hunt else ((), [])
        visible, progress = self._paper.schedule.visible_to(hunt), hunt.progress if hunt else 0.0
        given = GuideInput(
            *visible, weights, locality, rng, allowed, progress, self.seconds, self._paper.projection
        )
        try:
            key = self._guide(given)
        except MppError:
            raise  # The user's `valid` is at fault, not the guide.
        except Exception as error:
            self.failures += 1
            self.error = error
            return None
        return key if key is not None and allowed(key) else None
