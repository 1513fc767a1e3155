"""Chooses a hunt's child: the best of several broods, as judged by the model."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from threadpoolctl import ThreadpoolController

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.search.guided.brood import Breeder
from mpp_dist.search.guided.evidence import Evidence, Goals, spread
from mpp_dist.search.guided.features import Features
from mpp_dist.search.guided.forecast import Forecaster
from mpp_dist.search.guided.judge import Judge
from mpp_dist.search.guided.polish import polish
from mpp_dist.search.guided.warps import Array
from mpp_dist.search.method import Situation
from mpp_dist.search.space import Key, Space

BROODS = (96, 48, 48)
SURVIVORS = 6
ELITES = 128
LEAST_EVIDENCE = 4


class Guide:
    def __init__(self, problem: Problem, space: Space) -> None:
        self._space, self._names = space, problem.output_names
        open_limits = (-np.inf, np.inf)
        limits = [
            problem.constraints[n].limits if n in problem.constraints else open_limits for n in self._names
        ]
        signs = [-1.0 if sense == "maximize" else 1.0 for sense in problem.objectives.values()]
        self._shared = Evidence.empty(Goals(np.array(signs), *np.array(limits).T), len(space.names))
        self._forecaster = Forecaster(Features(problem))
        self._libraries = ThreadpoolController()

    def __call__(self, situation: Situation) -> Key | None:
        self._shared = self._extended(self._shared, situation.evaluations[len(self._shared) :])
        evidence = self._extended(self._shared, situation.own)
        if len(evidence) - evidence.failed.sum() < LEAST_EVIDENCE:
            return None
        # Threads would only slow matrices this small, and their sums depend on how many there are.
        with self._libraries.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            forecast = self._forecaster.forecast(self._shared, evidence)
            judge = Judge(forecast, self._space.encode(situation.pending), situation.rng)
            return self._choose(situation, evidence, judge)

    def _choose(self, situation: Situation, evidence: Evidence, judge: Judge) -> Key | None:
        space, breeder = self._space, Breeder(self._space, situation.rng)
        verdicts: dict[Key, bool] = {}

        def survivors(points: Array, scores: Array) -> list[int]:
            """The best that may be proposed: breeding from others would lead into a corner that is ruled out."""
            order = np.argsort(-scores, kind="stable")
            first = {key: row for key, row in zip(space.decode(points[order]), order, strict=True)}
            allowed = (
                row
                for key, row in first.items()
                if (verdicts[key] if key in verdicts else verdicts.setdefault(key, situation.allowed(key)))
            )
            return list(islice(allowed, SURVIVORS))

        elites = spread(evidence.leaders, ELITES)
        costs = evidence.goals.costs(evidence.values[elites])
        costs = (costs - costs.min(axis=0)) / np.maximum(np.ptp(costs, axis=0), 1e-300)
        locality = _locality(situation, space, evidence.points[elites])
        children = breeder.first(locality, evidence.points[elites], costs, BROODS[0])
        best, scores = children[:0], np.empty(0)
        for count in (*BROODS[1:], 0, -1):
            best, scores = np.vstack([best, children]), np.append(scores, judge(children).score)
            rows = survivors(best, scores)
            if not rows:
                return None
            best, scores = best[rows], scores[rows]
            if count >= 0:
                children = (
                    breeder.next(best, count) if count else polish(best[0], judge, space, situation.rng)
                )
        return space.decode(best[:1])[0]

    def _extended(self, evidence: Evidence, evaluations: Sequence[Evaluation]) -> Evidence:
        if not evaluations:
            return evidence
        blank = [np.nan] * len(self._names)
        values = [
            [e.outputs[name] for name in self._names] if e.status == "ok" else blank for e in evaluations
        ]
        points = self._space.encode(self._space.key(e.design) for e in evaluations)
        return evidence.extended(points, np.array(values, dtype=float))


def _locality(situation: Situation, space: Space, elites: Array) -> Array:
    return space.encode(prey.key for prey in situation.quarry.locality) if situation.quarry else elites
