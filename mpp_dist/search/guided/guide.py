"""Chooses a hunt's child: it fits the models, and searches them in the way that suits the problem's size."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from threadpoolctl import ThreadpoolController

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.guided.effort import Effort, effort_for
from mpp_dist.search.guided.exact_outputs import ExactOutputs
from mpp_dist.search.guided.global_search import GlobalSearch
from mpp_dist.search.guided.large.even_designs import spare_design
from mpp_dist.search.guided.large.trust_region import TrustRegionSearch
from mpp_dist.search.method import GuideInput
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.fitting import SurrogateFitter, is_large
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess
from mpp_dist.surrogate.training_data import TrainingData

LEAST_RESULTS = 4

_ModelSearch = Callable[[GuideInput, Array, Effort], Array]


class Guide:
    def __init__(self, problem: Problem, effort: str) -> None:
        self._exact = ExactOutputs(problem)
        self._problem, self._effort, problem = self._exact.modelled, effort, problem.flat
        self._space, self._names = Space(problem), problem.output_names
        self._shared = TrainingData.empty(problem)
        self._fitter = SurrogateFitter(self._problem)
        self._latest: tuple[TrainingData, _ModelSearch] | None = None
        self._libraries = ThreadpoolController()
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise the system must
        # map every temporary matrix anew, which can take longer than the arithmetic.
        np.empty(30_000_000, dtype=np.uint8)

    def __call__(self, given: GuideInput) -> Key | None:
        space, evaluations = self._space, given.evaluations
        effort = effort_for(self._problem, self._effort, len(evaluations), given.seconds)
        # Results beyond the last whole batch count as pending.
        fitted = max(len(evaluations) - len(evaluations) % effort.batch, len(self._shared))
        self._shared = self._extended(self._shared, evaluations[len(self._shared) : fitted])
        data = self._extended(self._shared, given.own)
        if len(data) - data.failed.sum() < LEAST_RESULTS:
            return self._without_model(given)
        unfitted = [space.key(evaluation.design) for evaluation in evaluations[fitted:]]
        pending = space.encode([*unfitted, *given.pending][-effort.pending :])
        # Threads would only slow matrices this small, and their sums depend on how many there are.
        with self._libraries.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            if self._latest is None or self._latest[0] is not data:
                self._latest = data, self._search_on(data, effort)
            best = self._latest[1](given, pending, effort)
        return space.decode(best[:1])[0] if len(best) else None

    def _without_model(self, given: GuideInput) -> Key | None:
        if not is_large(self._problem):
            return None
        spare = spare_design(self._space, Features(self._problem, sizes_only=True), given)
        return self._space.decode(spare)[0] if len(spare) else None

    def _search_on(self, data: TrainingData, effort: Effort) -> _ModelSearch:
        exact = self._exact
        fitted = self._fitter.fit(exact.to_model(self._shared), exact.to_model(data), effort.fitting)
        surrogates = exact.completed(fitted, data)
        if isinstance(fitted.model, GroupedProcess):
            return TrustRegionSearch(self._space, surrogates, cast(GroupedProcess, surrogates.model))
        return GlobalSearch(self._space, surrogates)

    def _extended(self, data: TrainingData, evaluations: Sequence[Evaluation]) -> TrainingData:
        if not evaluations:
            return data
        names, blank = self._names, [np.nan] * len(self._names)
        values = [[e.outputs[name] for name in names] if e.status == "ok" else blank for e in evaluations]
        points = self._space.encode(self._space.key(e.design) for e in evaluations)
        return data.extended(points, np.array(values, dtype=float))
