"""The first guided designs of a large problem, in which variables that are declared alike have like values.

Where a hundred variables are one shape or schedule, every random design is jagged, and a search that starts
from those spends its budget on smoothing them. An engineer would try a few uniform and tapered designs first.
"""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.shortlist import Shortlist
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.training_data import TrainingData

COUNT = 8
MOST_RESULTS = 100
"""With more results than this, as after a warm start, the model knows better designs."""
SPARE_CHANCE = 0.7
"""The share of even designs in the slots that the random start leaves free."""
TAPER = 0.15
_EVEN = 0.1
"""The greatest mean step between neighbours in an even design. In a random one it is a third of the range."""


class EvenDesigns:
    def __init__(self, space: Space, features: Features, data: TrainingData) -> None:
        self._space, self._features, self._data = space, features, data
        suits = _mostly_families(features)
        self._missing = COUNT - self._count(data.points) if suits and len(data) <= MOST_RESULTS else 0
        self.share = self._count(data.points[data.leaders]) / len(data.leaders) if suits else 0.0
        """The share of the leading designs that are even. While it is high, smooth steps are worth trying."""

    def next(self, given: GuideInput, pending: Array) -> Array:
        """Return one even design that may be proposed, or none if there are enough or it was ruled out."""
        if self._missing <= 0 or self._missing <= self._count(pending):
            return pending[:0]
        leader = self._data.points[given.rng.choice(self._data.leaders)]
        best = _evened(self._space, self._features, leader, given)
        # An exact limit may have made it uneven, and it would then never count towards the total.
        return best if self._count(best) else pending[:0]

    def _count(self, points: Array) -> int:
        numbers = self._features.encoded(points).plain
        steps = np.hstack([np.diff(numbers[:, places]) for places in self._features.families])
        return int((np.abs(steps).mean(axis=1) < _EVEN).sum())


def spare_design(space: Space, features: Features, given: GuideInput) -> Array:
    """Return an even design, or none, for a slot that is free before there are results to model."""
    if not _mostly_families(features) or given.rng.random() >= SPARE_CHANCE:
        return np.empty((0, len(space.names)))
    return _evened(space, features, given.rng.random(len(space.names)), given)


def _mostly_families(features: Features) -> bool:
    return 2 * sum(map(len, features.families)) > features.numeric_count


def _evened(space: Space, features: Features, point: Array, given: GuideInput) -> Array:
    """Return `point` with each family uniform or tapered, or no design if that may not be proposed."""
    numbers, rng = features.encoded(point[None]).plain[0], given.rng
    for places in features.families:
        numbers[places] = rng.uniform(0.1, 0.9) + rng.normal(0, TAPER) * np.linspace(-1, 1, len(places))
    shortlist = Shortlist(space, lambda points: np.zeros(len(points)), given.allowed, given.project)
    shortlist.add(space.snap(features.nearest(numbers.clip(0, 1), point)[None]))
    return shortlist.best
