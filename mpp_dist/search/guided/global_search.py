"""Chooses a child on a small problem: it breeds candidates all along the front, and polishes the best."""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.acquisition import Acquisition
from mpp_dist.search.guided.candidates import CandidateGenerator
from mpp_dist.search.guided.effort import Effort
from mpp_dist.search.guided.front_extent import FrontExtent
from mpp_dist.search.guided.polish import polish
from mpp_dist.search.guided.shortlist import Shortlist
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.training_data import spread

ELITES = 96


class GlobalSearch:
    """Makes proposals from one fit of the models."""

    def __init__(self, space: Space, surrogates: Surrogates) -> None:
        self._space, self._surrogates, self._known = space, surrogates, FrontExtent.of(surrogates.data)

    def __call__(self, given: GuideInput, pending: Array, effort: Effort) -> Array:
        """Return the best candidates that may be proposed, best first."""
        space, rng = self._space, given.rng
        acquisition = Acquisition(self._surrogates, self._known, pending, given.progress, rng)
        generator = CandidateGenerator(space, rng)
        shortlist = Shortlist(space, lambda points: acquisition(points).score, given.allowed, given.project)
        first, *later = effort.rounds
        elites, costs = self._elites()
        shortlist.add(generator.initial(elites, elites, costs, first))
        if not len(shortlist.best):
            return shortlist.best
        starts = shortlist.best[1:]
        for count in later:
            shortlist.add(generator.refined(shortlist.best, count))
        if effort.polishes >= 1 or rng.random() < effort.polishes:
            # The first round's runners-up lie in other gaps of the front than the later rounds' do.
            for start in [shortlist.best[0], *starts[: max(int(effort.polishes) - 2, 0)]]:
                shortlist.add(polish(start, acquisition, space, rng))
        if effort.polishes > 1:
            shortlist.add(polish(shortlist.best[0], acquisition, space, rng))
        return shortlist.best

    def _elites(self) -> tuple[Array, Array]:
        """Return some of the leading designs, and their costs scaled from 0 to 1."""
        data = self._surrogates.data
        rows = spread(data.leaders, ELITES)
        costs = data.costs(rows)
        return data.points[rows], (costs - costs.min(axis=0)) / np.maximum(np.ptp(costs, axis=0), 1e-300)
