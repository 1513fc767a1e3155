"""Chooses a hunt's child: it fits the models, breeds candidates, and takes the one with the best score."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice

import numpy as np
from threadpoolctl import ThreadpoolController

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.guided.acquisition import Acquisition
from mpp_dist.search.guided.candidates import CandidateGenerator
from mpp_dist.search.guided.front_extent import FrontExtent
from mpp_dist.search.guided.polish import polish
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.fitting import SurrogateFitter, Surrogates
from mpp_dist.surrogate.training_data import TrainingData, spread

ROUNDS = (96, 48, 48)
"""How many candidates are bred in each round of a proposal."""
LATE_ROUNDS = (64, 32)
LATE_POLISHED = 0.15
LATE = 384
"""With this many evaluations, one more teaches little and simulations are likely to be quick. From here on
the model is fitted to batches of results, rounds are smaller, and only some children are polished."""
SURVIVORS = 6
ELITES = 96
LEAST_RESULTS = 4


class Guide:
    def __init__(self, problem: Problem) -> None:
        self._space, self._names = Space(problem), problem.output_names
        self._shared = TrainingData.empty(problem)
        self._fitter = SurrogateFitter(Features(problem))
        self._latest: tuple[Surrogates, FrontExtent] | None = None
        self._libraries = ThreadpoolController()

    def __call__(self, given: GuideInput) -> Key | None:
        space, evaluations = self._space, given.evaluations
        fitted = _batched(len(evaluations))
        self._shared = self._extended(self._shared, evaluations[len(self._shared) : fitted])
        data = self._extended(self._shared, given.own)
        if len(data) - data.failed.sum() < LEAST_RESULTS:
            return None
        pending = space.encode([*(space.key(e.design) for e in evaluations[fitted:]), *given.pending])
        # Threads would only slow matrices this small, and their sums depend on how many there are.
        with self._libraries.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            if self._latest is None or self._latest[0].data is not data:
                self._latest = self._fitter.fit(self._shared, data), FrontExtent.of(data)
            return self._choose(given, data, Acquisition(*self._latest, pending, given.rng))

    def _choose(self, given: GuideInput, data: TrainingData, acquisition: Acquisition) -> Key | None:
        space, rng = self._space, given.rng
        generator = CandidateGenerator(space, rng)
        shortlist = _Shortlist(space, acquisition, given.allowed)
        first, *later = ROUNDS if len(data) < LATE else LATE_ROUNDS
        shortlist.add(generator.initial(*self._parents(given, data), first))
        if not len(shortlist.best):
            return None
        for count in later:
            shortlist.add(generator.refined(shortlist.best, count))
        if len(data) < LATE or rng.random() < LATE_POLISHED:
            shortlist.add(polish(shortlist.best[0], acquisition, space, rng))
        return space.decode(shortlist.best[:1])[0]

    def _parents(self, given: GuideInput, data: TrainingData) -> tuple[Array, Array, Array]:
        """Return the hunt's prey, some elites, and the elites' costs scaled from 0 to 1."""
        rows = spread(data.leaders, ELITES)
        elites, costs = data.points[rows], data.costs(rows)
        costs = (costs - costs.min(axis=0)) / np.maximum(np.ptp(costs, axis=0), 1e-300)
        if not given.locality:
            return elites, elites, costs
        if given.own:
            # Retries under `generational` can't see each other, so each keeps to its predator's region.
            strongest = np.argsort((costs * given.weights).max(axis=1), kind="stable")
            mine = strongest[: 2 + len(rows) // 8]
            elites, costs = elites[mine], costs[mine]
        return self._space.encode(prey.key for prey in given.locality), elites, costs

    def _extended(self, data: TrainingData, evaluations: Sequence[Evaluation]) -> TrainingData:
        if not evaluations:
            return data
        names, blank = self._names, [np.nan] * len(self._names)
        values = [[e.outputs[name] for name in names] if e.status == "ok" else blank for e in evaluations]
        points = self._space.encode(self._space.key(e.design) for e in evaluations)
        return data.extended(points, np.array(values, dtype=float))


class _Shortlist:
    """Keeps the best candidates so far, best first.

    It keeps only those that may be proposed, since breeding from others leads into a forbidden region.
    """

    def __init__(self, space: Space, acquisition: Acquisition, allowed: Callable[[Key], bool]) -> None:
        self.best = np.empty((0, len(space.names)))
        self._scores = np.empty(0)
        self._space, self._acquisition, self._allowed = space, acquisition, cache(allowed)

    def add(self, children: Array) -> None:
        points = np.vstack([self.best, children])
        scores = np.append(self._scores, self._acquisition(children).score)
        order = np.argsort(-scores, kind="stable")
        distinct = dict(zip(self._space.decode(points[order]), order, strict=True))
        rows = list(islice((row for key, row in distinct.items() if self._allowed(key)), SURVIVORS))
        self.best, self._scores = points[rows], scores[rows]


def _batched(count: int) -> int:
    """Return how many of `count` evaluations the model is fitted to. The others count as pending."""
    batch = 1 if count < LATE else 4 if count < 2 * LATE else 8 if count < 4 * LATE else 16
    return count - count % batch
