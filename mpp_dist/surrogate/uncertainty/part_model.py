"""One model of the outputs of every part that could be built, over the designs and their scatter."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mpp_dist.evaluation import Evaluation, Trial
from mpp_dist.problem import Array, Problem
from mpp_dist.surrogate.composite.plan import Plan, Planner
from mpp_dist.surrogate.exact_outputs import ExactOutputs
from mpp_dist.surrogate.fitting import (
    LEAST_RESULTS,
    MODELLED_CONSTRAINTS,
    FitEffort,
    GroupedFitter,
    SeparateFitter,
    Surrogates,
    is_large,
)
from mpp_dist.surrogate.model import Model
from mpp_dist.surrogate.training_data import Mask, Rows, TrainingData
from mpp_dist.surrogate.uncertainty.noise.deviations import with_noise
from mpp_dist.surrogate.uncertainty.widening import PartSpace, widened

LEAST_SCORE, LEAST_SHARE = 0.25, 0.01
"""Results are twins if they differ by less than this many scores, and this share of the ranges."""
_CHUNK = 256
"""Predictions of this many points at a time keep their covariances in the processor's cache."""


class PartModel:
    """Predicts the parts of designs, which their scores give. Predictions are (outputs, designs, parts).

    Attributes:
        fitted, evaluations: the models of the wide space, and the result behind each row of their data.
        rows: each modelled flat output's row.
    """

    def __init__(
        self, problem: Problem, parts: PartSpace, fitted: Surrogates[Model], evaluations: Sequence[Evaluation]
    ) -> None:
        self.evaluations = evaluations
        self.problem, self.parts, self.fitted, self.warps = problem, parts, fitted, fitted.model.warps
        names = fitted.data.problem.output_names
        self.rows = {names[column]: row for row, column in enumerate(fitted.columns)}
        self._exact = set(parts.problem.exact_names)
        self.roughness = fitted.model.noise[:, 0] * [fitted.data.noise_of(c) is None for c in fitted.columns]
        """What the model takes for noise in an output that has none, and so can't predict."""

    def mean(self, points: Array, scores: Array) -> Array:
        return self._predicted(self.fitted.model.mean, points, scores)

    def deviation(self, points: Array, scores: Array) -> Array:
        found = self._predicted(lambda parts: self.fitted.model.predict(parts)[1], points, scores)
        return np.hypot(found, self.roughness[:, None, None])

    def with_pending(self, parts: Array) -> "PartModel":
        return PartModel(self.problem, self.parts, self.fitted.with_pending(parts), self.evaluations)

    @cached_property
    def results(self) -> Array:
        """The parts whose simulations succeeded."""
        return self.fitted.data.points[self.fitted.data.complete]

    def values(self, name: str) -> Array:
        """Return an output's value in each of the `results`."""
        data = self.fitted.data
        return data.values[data.complete, data.problem.output_names.index(name)]

    def are_exact(self, names: Iterable[str]) -> Mask:
        """Return which of these flat outputs are formulas of the inputs alone."""
        return np.array([name in self._exact for name in names], dtype=bool)

    def unvaried(self, parts: Array) -> Array | None:
        """Return a direction of the uncertain inputs in which these parts have varied too little, if any."""
        if not (count := len(self.problem.uncertain)):
            return None
        deviations = self.parts.deviations(np.zeros((1, len(self.parts.designs.names))))[0, -count:]
        scores = (parts - parts.mean(axis=0))[:, -count:] / deviations
        squares, directions = np.linalg.eigh(scores.T @ scores)
        return directions[:, 0] if squares[0] < 1 else None

    def _predicted(self, predict: Callable[[Array], Array], points: Array, scores: Array) -> Array:
        parts = self.parts(points, scores)
        chunks = np.array_split(parts.reshape(-1, parts.shape[2]), 1 + parts[:, :, 0].size // _CHUNK)
        return np.hstack([predict(chunk) for chunk in chunks]).reshape(-1, *parts.shape[:2])


class PartFitter:
    """Fits the search's usual models in the wide space. The limits of the `whole` names are never split.

    A limit on a maximum could otherwise become one on each term, and their chances are not the maximum's.
    """

    def __init__(self, problem: Problem, whole: Iterable[str]) -> None:
        self._problem, self._wide = problem, _with_objective(widened(problem))
        self.parts = PartSpace(problem, self._wide)
        self._whole = list(whole)
        self._planner = Planner(self._wide, whole=self._whole)
        self._plan: Plan | None = None

    def encode(self, evaluations: Iterable[Evaluation | Trial]) -> Array:
        return self.parts.wide.encode(self.parts.wide.key(each.design) for each in evaluations)

    def fit(self, evaluations: Sequence[Evaluation], effort: FitEffort) -> PartModel | None:
        """Return a model of flat evaluations that begin with the last call's, or None if they are too few."""
        points = self.encode(evaluations)
        # The models' inputs are defined only within the reach, which about one copy in 10,000 exceeds.
        rows = np.flatnonzero((np.abs(points - 0.5) <= 0.5 + 1e-6).all(axis=1))
        inside = [evaluations[row] for row in rows.tolist()]
        if sum(each.status == "ok" for each in inside) < LEAST_RESULTS:
            return None
        if len(inside) < len(self._planner.rows):
            self._planner = Planner(self._wide, whole=self._whole)
        self._planner.update(inside)
        if (plan := self._planner.plan) is not self._plan:
            self._plan, exact = plan, ExactOutputs(self._wide, plan.flat)
            has_many = len(exact.modelled.constraints) > MODELLED_CONSTRAINTS
            is_grouped = has_many or is_large(exact.modelled, plan.source_count)
            self._fitter = (GroupedFitter if is_grouped else SeparateFitter)(exact, plan)
        errors = np.array([each.failed for each in inside])
        data = TrainingData.empty(plan.flat).extended(points[rows], np.array(self._planner.rows), errors)
        data = with_noise(data, self._wide, plan, inside)
        if data.complete.sum() < LEAST_RESULTS:
            return None
        fitted = self._fitter.fit(data if data.noisy else data.at(self.distinct(data)), effort)
        return PartModel(self._problem, self.parts, replace(fitted, data=data), inside)

    def distinct(self, data: TrainingData) -> Rows:
        """Return the rows that are no twin of an earlier one.

        A search that has converged piles up twins. They say nothing of the tails, and the likeliest warp for
        them magnifies their own values at the cost of all others.
        """
        sizes = np.full(data.points.shape[1], LEAST_SHARE)
        ends = np.repeat([[0.05], [0.95]], len(self.parts.designs.names), axis=1)
        sizes[self.parts.axes] = np.minimum(
            LEAST_SCORE * self.parts.deviations(ends).min(axis=0), LEAST_SHARE
        )
        rows, is_twin = np.flatnonzero(~np.isnan(data.values).any(axis=1)), np.zeros(len(data), dtype=bool)
        tree = KDTree(data.points[rows] / sizes)
        for row, point in zip(rows, tree.data, strict=True):
            if not is_twin[row]:
                near = rows[tree.query_ball_point(point, 1)]
                is_twin[near[near > row]] = True
        is_twin[rows[:LEAST_RESULTS]] = False
        return np.flatnonzero(~is_twin)


def _with_objective(wide: Problem) -> Problem:
    """Return the problem with a stand-in objective if it is a survey with none, since a fit needs a front."""
    if wide.objectives:
        return wide
    # A user could not declare this, as it may be an item of a list.
    fields = {key: getattr(wide, key) for key in Problem.model_fields}
    fields["objectives"] = {next(iter(wide.flat.constraints)): "minimize"}
    return Problem.model_construct(**fields)
