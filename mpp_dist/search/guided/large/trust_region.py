"""Chooses a child on a large problem: it picks a gap of the front, and climbs into it from a design nearby.

Random mutation can't follow a hundred active limits in a hundred dimensions, but gradients can.
"""

from functools import partial

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.candidates import CandidateGenerator
from mpp_dist.search.guided.effort import Effort
from mpp_dist.search.guided.large.box_chooser import ANCHORS, BoxChooser
from mpp_dist.search.guided.large.box_gain import BoxGain
from mpp_dist.search.guided.large.climb import Climb
from mpp_dist.search.guided.large.even_designs import EvenDesigns
from mpp_dist.search.guided.large.switches import Switch, Switches
from mpp_dist.search.guided.shortlist import Shortlist
from mpp_dist.search.guided.warped_limits import WarpedLimits
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess
from mpp_dist.surrogate.training_data import TrainingData, recency_weights, spread

RADII = (0.1, 0.3, 0.8)
"""A climb moves each variable by about one of these shares of its range, at most."""
EVEN_ODDS, ODDS_MEMORY = 0.7, 8.0
"""Daring is uniform when there are this many feasible results for each other one, among about this many
of the latest. It leans to long steps when there are more, and to safe ones when there are fewer."""
SHRINK_ODDS, LEAST_SHRINK = 0.5, 0.1
"""With fewer feasible results than this for each other one, the trust regions shrink in proportion, down to
this share, and more climbs start from a feasible design. Some limit is then mispredicted even nearby."""
SWITCH_CHANCE = 0.1
"""The share of proposals that must try a rare choice, since one that did badly early on may yet be best."""
KICK_CHANCE, KICK_RESULTS = 0.4, 5
"""The share of proposals that are kicked, once there are this many results for each variable. Before that,
every step teaches the model something new."""
SMOOTH_CHANCE = 0.4
"""The share of proposals that take a smooth step while the leading designs are even. It falls once there are
more results than variables, since the model can then tell the variables apart."""
NEIGHBOURS, RECENT, BRED = 6, 12, 24
_WAY = np.append(1 - np.geomspace(1e-3, 0.9, 15), 1)[:, None]
"""Points short of a climb's end stand too, since the end may be invalid or likely to fail."""


class TrustRegionSearch:
    """Makes proposals from one fit of the models."""

    def __init__(self, space: Space, surrogates: Surrogates, model: GroupedProcess) -> None:
        self._space, self._model, self._failures = space, model, surrogates.failures
        self._data = data = surrogates.data
        self._boxes, self._limits = BoxChooser(data), WarpedLimits(surrogates)
        self._signs = np.array(data.problem.signs)
        leaders = spread(data.leaders, 2 * ANCHORS)
        self._elites, self._costs = data.points[leaders], data.costs(leaders)
        self._recent = data.points[np.flatnonzero(~data.failed)[-RECENT:]]
        self._feasible_odds = _feasible_odds(data)
        self._shrink = float(np.clip(self._feasible_odds / SHRINK_ODDS, LEAST_SHRINK, 1))
        self._even = EvenDesigns(space, model.features, data)
        self._switches = Switches(space, model.features, data.points)

    def __call__(self, given: GuideInput, pending: Array, effort: Effort) -> Array:
        """Return the best candidates that may be proposed, best first."""
        if len(even := self._even.next(given, pending)):
            return even
        rng, space = given.rng, self._space
        results, remaining = len(self._data) / len(space.names), 1 - given.progress**4
        daring = self._daring(results, remaining, rng)
        switches = self._switches
        stays = 0 if switches.possible and rng.random() < SWITCH_CHANCE else effort.climbs
        # Gains in different boxes are comparable, so the boxes compete as well.
        reference, expected = self._boxes.reference(given.progress, rng), self._expected(pending)
        boxes = [self._boxes.corner(reference, expected, rng, any_end=not stays) for _ in range(stays or 1)]
        gains = [BoxGain(self._model, self._limits, self._data, corner, daring) for corner in boxes]
        # A smooth step can't draw one variable back from where the solver fails.
        safe = 2 / self._failures.caution if self._failures else 1
        smooth = rng.random() < SMOOTH_CHANCE * self._even.share * safe * min(1, 1 / results)
        climbs = [self._climb(gain, rng, smooth) for gain in gains[:stays]]
        if switches.possible:
            climbs.append(self._climb(gains[0], rng, smooth, switches.to_any if stays else switches.to_rare))
        if not smooth and rng.random() < KICK_CHANCE * remaining * min(results / KICK_RESULTS, 1) ** 2:
            for climb in climbs:
                climb.kick(rng)
        best = self._most_promising(climbs, effort.steps)
        gain, start, end = best.gain, best.start, best.finish(effort.steps)

        shortlist = Shortlist(space, partial(self._scores, gain), given.allowed, given.project)
        shortlist.add(space.snap(np.where(space.discrete, end, start + _WAY * (end - start))))
        if space.discrete.mean() > 0.5 or not len(shortlist.best):
            shortlist.add(CandidateGenerator(space, rng).refined(np.array([end, start]), 3 * BRED))
        return shortlist.best

    def _daring(self, results: float, remaining: float, rng: np.random.Generator) -> float:
        """Draw the daring of a `BoxGain`. `results` is the number of results for each variable."""
        if len(self._data.front):
            # As the budget runs out, a lesson is worth ever less beside a feasible design.
            return remaining * rng.random() ** float(np.clip(EVEN_ODDS / self._feasible_odds, 0.1, 4))
        # The longer no design is feasible, the likelier it is that none is nearby, and the less costs matter.
        if rng.random() < min(results / 4, 0.6):
            return -rng.random()
        return 0.0 if rng.random() < results / 2 else remaining * rng.random()

    def _expected(self, pending: Array) -> Array:
        """Return the predicted costs of the pending designs that are predicted to be feasible."""
        if not len(pending):
            return self._costs[:0]
        mean = self._model.mean(pending)
        return self._costs_of(mean[:, (self._limits.slacks(mean) >= 0).all(axis=0)])

    def _costs_of(self, mean: Array) -> Array:
        warps = self._model.warps
        return np.array([sign * warps[row].backward(mean[row]) for row, sign in enumerate(self._signs)]).T

    def _most_promising(self, climbs: list[Climb], steps: int) -> Climb:
        """Scout each climb. A promise counts for less where many results have landed without keeping it."""
        scores = np.array([climb.scout(steps) for climb in climbs])
        if len(climbs) > 1 and len(self._data.front):
            ends = self._costs_of(self._model.mean(np.array([climb.design() for climb in climbs])))
            scores -= climbs[0].gain.boldness * np.log1p(self._boxes.visits(ends))
        return climbs[np.nan_to_num(scores, nan=-np.inf).argmax()]

    def _climb(
        self, gain: BoxGain, rng: np.random.Generator, smooth: bool, switch: Switch | None = None
    ) -> Climb:
        """Return a climb from the best of some designs near the box, which `switch` changes first."""
        space, scaled = self._space, (self._costs - gain.corner) / self._boxes.extent
        near = np.argsort(scaled.max(axis=1), kind="stable")[:NEIGHBOURS]
        starts, radius = self._elites[near], rng.choice(RADII)
        if len(self._data.front) and rng.random() > self._shrink:
            radius *= self._shrink
        elif not smooth:
            bred = CandidateGenerator(space, rng).initial(self._elites, starts, scaled[near], BRED)
            # A recent design that just missed a limit is often the best start, as a short step mends it.
            starts = np.vstack([starts, self._recent, bred])
        if switch:
            starts, radius = switch(starts, rng), max(RADII)
        climb = Climb(gain, self._failures, space, starts[self._scores(gain, starts).argmax()], radius)
        if smooth:
            climb.keep_smooth()
        return climb

    def _scores(self, gain: BoxGain, points: Array) -> Array:
        scores = gain(points) + (self._failures.log_success(points) if self._failures else 0)
        return np.where(np.isnan(scores), -np.inf, scores)


def _feasible_odds(data: TrainingData) -> float:
    """Return the feasible results for each one that was infeasible or failed. The latest count most."""
    rows = np.arange(len(data))[-10 * int(ODDS_MEMORY) :]
    recency = recency_weights(len(rows), ODDS_MEMORY)
    broken = data.failed[rows] | data.violations(rows).any(axis=1)
    return float((recency[~broken].sum() + 0.15) / (recency[broken].sum() + 0.15))
