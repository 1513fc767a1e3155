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
TAPER = 0.15
_EVEN = 0.1
"""The greatest mean step between neighbours in an even design. In a random one it is a third of the range."""


class EvenDesigns:
    def __init__(self, space: Space, features: Features, data: TrainingData) -> None:
        self._space, self._features, self._data = space, features, data
        suits = 2 * sum(map(len, features.families)) > features.numeric_count
        self._missing = COUNT - self._count(data.points) if suits and len(data) <= MOST_RESULTS else 0
        self.share = self._count(data.points[data.leaders]) / len(data.leaders) if suits else 0.0
        """The share of the leading designs that are even. While it is high, smooth steps are worth trying."""

    def next(self, given: GuideInput, pending: Array) -> Array:
        """Return one even design that may be proposed, or none if there are enough or it was ruled out."""
        space, features, rng = self._space, self._features, given.rng
        if self._missing <= 0 or self._missing <= self._count(pending):
            return pending[:0]
        leader = self._data.points[rng.choice(self._data.leaders)]
        numbers = features.encoded(leader[None]).plain[0]
        for places in features.families:
            numbers[places] = rng.uniform(0.1, 0.9) + rng.normal(0, TAPER) * np.linspace(-1, 1, len(places))
        shortlist = Shortlist(space, lambda points: np.zeros(len(points)), given.allowed, given.project)
        shortlist.add(space.snap(features.nearest(numbers.clip(0, 1), leader)[None]))
        # An exact limit may have made it uneven, and it would then never count towards the total.
        return shortlist.best if self._count(shortlist.best) else pending[:0]

    def _count(self, points: Array) -> int:
        numbers = self._features.encoded(points).plain
        steps = np.hstack([np.diff(numbers[:, places]) for places in self._features.families])
        return int((np.abs(steps).mean(axis=1) < _EVEN).sum())
