"""Where a hunt's next child comes from. Nothing here changes the search, and a replay never comes here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpp_dist.errors import MppError
from mpp_dist.problem.space import Array, Key, Space
from mpp_dist.search.evolution import Evolution
from mpp_dist.search.hunts.schedule import Schedule
from mpp_dist.search.lattice import Habitat
from mpp_dist.search.method import Guide, Quarry, Situation
from mpp_dist.search.predators import Hunt
from mpp_dist.search.streams import BROOD, GUIDE, numpy_stream
from mpp_dist.search.trials import Ledger
from mpp_dist.search_settings import SearchSettings

Child = tuple[Key, int]
"""A design, and its position among the children of hunts that breed together, which may decide its id."""

_REBREEDS = 20
"""How often a child that `valid` rejects is bred again before its hunt gives up."""
_STAND_INS = 256
"""How many of the paper's children are tried when a guide has no answer."""


class Breeder(Protocol):
    def child(self, hunt: Hunt) -> Child | None:
        """The hunt's next child, which may be a known design, or None if it can have none."""

    def further_start(self, progress: float) -> Key | None:
        """A new and valid design outside any hunt, or None to leave it to the Sobol sequence."""


@dataclass(frozen=True, slots=True)
class _Brood:
    parents: list[Key]
    children: list[Key | None]


class PaperBreeder:
    """Breeds every child that some hunts could need at once, trial by trial and hunt by hunt.

    That is fast, and a design that two hunts breed gets the earlier position, whichever reaches it first.
    """

    def __init__(
        self,
        space: Space,
        settings: SearchSettings,
        habitat: Habitat,
        ledger: Ledger,
        schedule: Schedule,
        seed: int,
    ) -> None:
        self.space = space
        self.habitat = habitat
        self.ledger = ledger
        self.schedule = schedule
        self.seed = seed
        self._evolution = Evolution(space, settings)
        self._trials = settings.hunt_trials
        self._broods: dict[int, _Brood] = {}

    def child(self, hunt: Hunt) -> Child | None:
        hunts = self.schedule.breeds_with(hunt)
        index = _index(hunt, hunts)
        brood = self._broods.get(hunts[0].number)
        if brood is None or brood.parents[2 * index : 2 * index + 2] != self._parents(hunt):
            if len(self._broods) > 2 * len(self.schedule.hunts):
                self._broods = {n: kept for n, kept in self._broods.items() if n in self.schedule.hunts}
            brood = self._broods[hunts[0].number] = self._brood(hunts)
        key = brood.children[len(hunt.children) * len(hunts) + index]
        return None if key is None else (key, brood.children.index(key))

    def further_start(self, progress: float) -> Key | None:
        return None

    def candidates(self, hunt: Hunt, count: int, rng: np.random.Generator) -> list[Key]:
        first, second = self.space.encode(self._parents(hunt))
        return self._breed(np.tile(first, (count, 1)), np.tile(second, (count, 1)), hunt.progress, rng)

    def _parents(self, hunt: Hunt) -> list[Key]:
        return [self.habitat.lattice.prey[place].key for place in self.habitat.locality(hunt)[:2]]

    def _brood(self, hunts: Sequence[Hunt]) -> _Brood:
        parents = [key for hunt in hunts for key in self._parents(hunt)]
        points = self.space.encode(parents)
        rng = numpy_stream(self.seed, BROOD, hunts[0].number)
        children: list[Key | None] = [None] * (len(hunts) * self._trials)
        wanted = list(range(len(children)))
        for _ in range(_REBREEDS):
            firsts = 2 * (np.array(wanted) % len(hunts))
            bred = self._breed(points[firsts], points[firsts + 1], hunts[0].progress, rng)
            for position, key in zip(wanted, bred, strict=True):
                if self.ledger.is_valid(key):
                    children[position] = key
            if not (wanted := [position for position in wanted if children[position] is None]):
                break
        return _Brood(parents, children)

    def _breed(self, first: Array, second: Array, progress: float, rng: np.random.Generator) -> list[Key]:
        return self.space.decode(self._evolution.children(first, second, progress, rng))


class GuidedBreeder:
    """Lets a guide choose among new designs, with the paper's breeding to fall back on.

    `failures` counts the guide's exceptions, and `error` is the last: a run never stops for its model.
    """

    def __init__(self, guide: Guide, paper: PaperBreeder) -> None:
        self.failures = 0
        self.error: Exception | None = None
        self._guide = guide
        self._paper = paper

    def child(self, hunt: Hunt) -> Child | None:
        paper, trials = self._paper, len(hunt.children)

        def allowed(key: Key) -> bool:
            return paper.schedule.may_claim(hunt, key) and paper.ledger.may_propose(key)

        key = self._consult(
            hunt, hunt.progress, numpy_stream(paper.seed, GUIDE, hunt.number, trials + 1), allowed
        )
        if key is None:
            rng = numpy_stream(paper.seed, BROOD, hunt.number, trials + 1)
            key = next(filter(allowed, paper.candidates(hunt, _STAND_INS, rng)), None)
        hunts = paper.schedule.breeds_with(hunt)
        return None if key is None else (key, trials * len(hunts) + _index(hunt, hunts))

    def further_start(self, progress: float) -> Key | None:
        ledger = self._paper.ledger
        return self._consult(
            None, progress, numpy_stream(self._paper.seed, GUIDE, ledger.spent), ledger.may_propose
        )

    def _consult(
        self, hunt: Hunt | None, progress: float, rng: np.random.Generator, allowed: Callable[[Key], bool]
    ) -> Key | None:
        habitat, schedule = self._paper.habitat, self._paper.schedule
        quarry = None
        if hunt is not None:
            locality = [habitat.lattice.prey[place] for place in habitat.locality(hunt)]
            quarry = Quarry(hunt.weights, locality, len(hunt.children))
        evaluations, own, pending = schedule.sight(hunt)
        try:
            key = self._guide(
                Situation(evaluations, own, pending, habitat.archive, quarry, progress, rng, allowed)
            )
        except MppError:
            raise  # The user's `valid` is at fault, not the guide.
        except Exception as error:
            self.failures += 1
            self.error = error
            return None
        return key if key is not None and allowed(key) else None


def _index(hunt: Hunt, hunts: Sequence[Hunt]) -> int:
    return [other.number for other in hunts].index(hunt.number)
