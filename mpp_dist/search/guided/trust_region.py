"""Chooses a child on a large problem: it picks a gap of the front, and climbs into it from a design nearby.

Random mutation can't follow a hundred active limits in a hundred dimensions, but gradients can.
"""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.acquisition import WarpedLimits
from mpp_dist.search.guided.box_gain import BoxGain, corners
from mpp_dist.search.guided.candidates import CandidateGenerator
from mpp_dist.search.guided.climb import climb
from mpp_dist.search.guided.effort import Effort
from mpp_dist.search.guided.front_extent import FrontExtent
from mpp_dist.search.guided.shortlist import Shortlist
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.grouped_process import GroupedProcess
from mpp_dist.surrogate.training_data import spread, undominated

RADII = (0.1, 0.3, 0.8)
"""A climb moves each variable by about one of these shares of its range, at most."""
MARGINS = (0.1, 0.3, 1.0)
"""The reference point lies one of these shares of the front's extent beyond it."""
END_CHANCE = 0.45
"""The share of proposals that try to extend the front."""
SWITCH_CHANCE = 0.12
"""The share of proposals that must change a choice, since one that did badly early on may yet be best."""
NEIGHBOURS, RECENT, BRED, ANCHORS = 6, 12, 24, 64
_WAY = np.append(1 - np.geomspace(1e-3, 0.9, 15), 1)[:, None]
"""Points short of a climb's end stand too, since the end may be invalid or likely to fail."""


class TrustRegionSearch:
    """Makes proposals from one fit of the models."""

    def __init__(self, space: Space, surrogates: Surrogates, model: GroupedProcess) -> None:
        self._space, self._model, self._failures = space, model, surrogates.failures
        self._data = data = surrogates.data
        self._known, self._limits = FrontExtent.of(data), WarpedLimits(surrogates)
        self._signs = np.array(data.problem.signs)
        leaders = spread(data.leaders, 2 * ANCHORS)
        self._elites, self._costs = data.points[leaders], data.costs(leaders)
        self._recent = data.points[np.flatnonzero(~data.failed)[-RECENT:]]
        self._categories = np.setdiff1d(np.flatnonzero(space.unordered), model.features.numeric)

    def __call__(self, given: GuideInput, pending: Array, effort: Effort) -> Array:
        """Return the best candidates that may be proposed, best first."""
        rng = given.rng
        # As the budget runs out, a lesson is worth ever less beside a feasible design.
        daring = (1 - given.progress**4) * rng.random()
        must_switch = rng.random() < SWITCH_CHANCE
        shortlists = []
        for number, corner in enumerate(self._corners(pending, effort.climbs, rng)):
            gain = BoxGain(self._model, self._limits, self._signs, corner, daring)
            shortlists.append(self._search(given, gain, effort.steps, switch=must_switch or number == 2))
        return max(shortlists, key=lambda shortlist: shortlist.scores.max(initial=-np.inf)).best

    def _corners(self, pending: Array, count: int, rng: np.random.Generator) -> Array:
        """Return the corners of `count` boxes, either at the front's ends or in its wider gaps."""
        known, front = self._known, self._known.front
        reference = known.nadir + rng.choice(MARGINS) * known.extent
        if len(pending):
            mean = self._model.mean(pending)
            costs = [
                sign * self._model.warps[row].backward(mean[row]) for row, sign in enumerate(self._signs)
            ]
            front = np.vstack([front, np.array(costs).T[(self._limits.slacks(mean) >= 0).all(axis=0)]])
        front = front[(front < reference).all(axis=1)]
        if not len(front):
            return np.tile(reference, (count, 1))
        front = front[undominated(front)]
        anchors = front[np.union1d(rng.permutation(len(front))[:ANCHORS], front.argmin(axis=0))]
        order = rng.permutation(len(reference))
        found = np.vstack([corners(front, anchors, reference, way) for way in (order, order[::-1])])
        room = np.minimum((found - np.vstack([anchors, anchors])) / known.extent, 0.3).sum(axis=1) ** 2
        at_end = (found == reference).any(axis=1)
        chances = (np.where(at_end, 1, room) + 1e-12) * np.where(
            at_end == (rng.random() < END_CHANCE), 1, 1e-30
        )
        picked: Array = found[rng.choice(len(found), count, p=chances / chances.sum())]
        return picked

    def _search(self, given: GuideInput, gain: BoxGain, steps: int, *, switch: bool) -> Shortlist:
        space, rng, failures = self._space, given.rng, self._failures

        def score(points: Array) -> Array:
            return gain(points) + (failures.log_success(points) if failures else 0)

        scaled = (self._costs - gain.corner) / self._known.extent
        near = np.argsort(scaled.max(axis=1), kind="stable")[:NEIGHBOURS]
        generator = CandidateGenerator(space, rng)
        bred = generator.initial(self._elites, self._elites[near], scaled[near], BRED)
        # A recent design that just missed a limit is often the best start, as a short step mends it.
        starts, radius = np.vstack([self._elites[near], self._recent, bred]), rng.choice(RADII)
        if switch and len(self._categories):
            axis = rng.choice(self._categories)
            starts[:, axis] = space.snap(space.another(starts[:1], rng.random(starts[:1].shape)))[0, axis]
            radius = max(RADII)
        scores = np.nan_to_num(score(starts), nan=-np.inf)
        start = starts[scores.argmax()]
        end = climb(gain, failures, space, start, radius, steps)

        shortlist = Shortlist(space, score, given.allowed)
        shortlist.add(space.snap(np.where(space.discrete, end, start + _WAY * (end - start))))
        if space.discrete.mean() > 0.5 or not len(shortlist.best):
            shortlist.add(np.vstack([starts, generator.refined(np.array([end, start]), 2 * BRED)]))
        return shortlist
