"""Chooses a hunt's child: the best of several broods, as judged by the model."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice

import numpy as np
from threadpoolctl import ThreadpoolController

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.guided.acquisition import Judge
from mpp_dist.search.guided.candidates import Breeder
from mpp_dist.search.guided.polish import polish
from mpp_dist.search.method import Situation
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.fitting import Forecaster
from mpp_dist.surrogate.training_data import Evidence, Goals, spread
from mpp_dist.surrogate.warps import Array

BROODS = (96, 48, 48)
LATE_BROODS = (64, 32)
LATE_POLISHED = 0.15
LATE = 384
"""With this many evaluations, one more teaches little and simulations are likely to be quick. From here on
the model is fitted to batches of results, broods are smaller, and only some children are polished."""
SURVIVORS = 6
ELITES = 96
LEAST_EVIDENCE = 4


class Guide:
    def __init__(self, problem: Problem, space: Space) -> None:
        self._space, self._names = space, problem.output_names
        self._shared = Evidence.empty(Goals.of(problem), len(space.names))
        self._forecaster = Forecaster(Features(problem))
        self._libraries = ThreadpoolController()

    def __call__(self, situation: Situation) -> Key | None:
        space, evaluations = self._space, situation.evaluations
        fitted = _batched(len(evaluations))
        self._shared = self._extended(self._shared, evaluations[len(self._shared) : fitted])
        evidence = self._extended(self._shared, situation.own)
        if len(evidence) - evidence.failed.sum() < LEAST_EVIDENCE:
            return None
        pending = space.encode([*(space.key(e.design) for e in evaluations[fitted:]), *situation.pending])
        # Threads would only slow matrices this small, and their sums depend on how many there are.
        with self._libraries.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            judge = Judge(self._forecaster.forecast(self._shared, evidence), pending, situation.rng)
            return self._choose(situation, evidence, judge)

    def _choose(self, situation: Situation, evidence: Evidence, judge: Judge) -> Key | None:
        space, rng = self._space, situation.rng
        breeder, contest = Breeder(space, rng), _Contest(space, judge, situation.allowed)
        first, *later = BROODS if len(evidence) < LATE else LATE_BROODS
        contest.enter(breeder.first(*self._parents(situation, evidence), first))
        if not len(contest.best):
            return None
        for count in later:
            contest.enter(breeder.next(contest.best, count))
        if len(evidence) < LATE or rng.random() < LATE_POLISHED:
            contest.enter(polish(contest.best[0], judge, space, rng))
        return space.decode(contest.best[:1])[0]

    def _parents(self, situation: Situation, evidence: Evidence) -> tuple[Array, Array, Array]:
        """The hunt's prey, some elites, and the elites' costs from 0 to 1."""
        rows = spread(evidence.leaders, ELITES)
        elites, costs = evidence.points[rows], evidence.goals.costs(evidence.values[rows])
        costs = (costs - costs.min(axis=0)) / np.maximum(np.ptp(costs, axis=0), 1e-300)
        if situation.quarry is None:
            return elites, elites, costs
        if situation.own:
            # Retries under `generational` can't see each other, so each keeps to its predator's region.
            strongest = np.argsort((costs * situation.quarry.weights).max(axis=1), kind="stable")
            mine = strongest[: 2 + len(rows) // 8]
            elites, costs = elites[mine], costs[mine]
        return self._space.encode(prey.key for prey in situation.quarry.locality), elites, costs

    def _extended(self, evidence: Evidence, evaluations: Sequence[Evaluation]) -> Evidence:
        if not evaluations:
            return evidence
        names, blank = self._names, [np.nan] * len(self._names)
        values = [[e.outputs[name] for name in names] if e.status == "ok" else blank for e in evaluations]
        points = self._space.encode(self._space.key(e.design) for e in evaluations)
        return evidence.extended(points, np.array(values, dtype=float))


class _Contest:
    """Keeps the best children so far, best first.

    Only those that may be proposed survive: breeding from others would lead into a corner that is ruled out.
    """

    def __init__(self, space: Space, judge: Judge, allowed: Callable[[Key], bool]) -> None:
        self.best = np.empty((0, len(space.names)))
        self._scores = np.empty(0)
        self._space, self._judge, self._allowed = space, judge, cache(allowed)

    def enter(self, children: Array) -> None:
        points = np.vstack([self.best, children])
        scores = np.append(self._scores, self._judge(children).score)
        order = np.argsort(-scores, kind="stable")
        distinct = dict(zip(self._space.decode(points[order]), order, strict=True))
        rows = list(islice((row for key, row in distinct.items() if self._allowed(key)), SURVIVORS))
        self.best, self._scores = points[rows], scores[rows]


def _batched(count: int) -> int:
    """How many of `count` evaluations the model is fitted to. The others count as pending for now."""
    batch = 1 if count < LATE else 4 if count < 2 * LATE else 8 if count < 4 * LATE else 16
    return count - count % batch
