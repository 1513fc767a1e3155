"""Fits all of a problem's models to its training data.

Hyperparameters are kept from one fit to the next. They follow from the evaluations alone, so a resumed run,
which starts with none kept, makes the same choices.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpp_dist.problem import Array, Problem
from mpp_dist.surrogate.failure_classifier import FailureClassifier
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.gaussian_process import GaussianProcess
from mpp_dist.surrogate.grouped.active_directions import active_directions
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess
from mpp_dist.surrogate.grouped.grouping import Grouping, tune_groups
from mpp_dist.surrogate.hyperparameters import tune
from mpp_dist.surrogate.kernel import Hyperparameters
from mpp_dist.surrogate.training_data import Rows, TrainingData

FIT_SIZE, TUNING_SIZE = 192, 128
"""The most evaluations that a fit and a tuning use. The time that each takes grows with the cube of this."""
GROUPED_FIT_SIZE, GROUPED_TUNING_SIZE = 288, 224
MODELLED_CONSTRAINTS = 32
PENDING_LIMIT = 32
"""The model's uncertainty shrinks round at most this many of the latest pending designs."""
_FAILURE = -1
"""The column number that stands for whether the solver failed."""


def is_large(problem: Problem) -> bool:
    """Return whether a problem is too large for a `GaussianProcess`, and gets a `GroupedProcess`."""
    variables = len(problem.variables)
    return variables > 12 and variables * len(problem.output_names) >= 120


@dataclass(frozen=True, slots=True)
class FitEffort:
    growth: float = 1.25
    """Hyperparameters are tuned again whenever the results have grown by this factor."""
    groups: int = 7
    steps: int = 8
    """How many kernels a large problem's constraints share, and how many steps tune each."""
    directions: bool = True
    """Whether to look for the `active_directions` of a large problem's objectives."""


@dataclass(frozen=True, slots=True)
class Surrogates:
    """The fitted models. `model` predicts the given `columns` of the data's values, objectives first."""

    data: TrainingData
    columns: Rows
    model: GaussianProcess | GroupedProcess
    failures: FailureClassifier | None

    def with_pending(self, pending: Array) -> "Surrogates":
        """Return the models with less uncertainty round these designs.

        A large problem's margins rest on its uncertainty, so that shrinks only with real results.
        """
        if not len(pending) or isinstance(self.model, GroupedProcess):
            return self
        return replace(self, model=self.model.with_pending(pending[-PENDING_LIMIT:]))


class SurrogateFitter:
    def __init__(self, problem: Problem) -> None:
        self._large = is_large(problem)
        self._features = Features(problem, sizes_only=self._large)
        self._grouping: tuple[Features, Grouping] | None = None
        self._tuned_on: TrainingData | None = None
        self._params: dict[int, Hyperparameters] = {}

    def fit(self, shared: TrainingData, data: TrainingData, effort: FitEffort) -> Surrogates:
        """Return models of `data`, which begins with `shared`. Only `shared` sets their hyperparameters."""
        count = retuning_size(len(shared), effort.growth)
        if np.isnan(shared.values[:count, 0]).sum() > count - 2:
            count = len(shared)  # The first results have only just come, after many failures.
        if self._tuned_on is None or len(self._tuned_on) < count:
            self._tuned_on, self._params, self._grouping = shared.first(count), {}, None
        tuned_on = self._tuned_on
        columns, model = (
            self._grouped(tuned_on, data, effort) if self._large else self._separate(tuned_on, data)
        )
        rows = data.sample(FIT_SIZE, failures=True)
        if not data.failed[rows].any():
            return Surrogates(data, columns, model, None)
        failure_params = self._params_for(tuned_on, _FAILURE)
        failures = FailureClassifier(self._features, failure_params, data.points[rows], data.failed[rows])
        # A failure teaches the outputs' model nothing, so its uncertainty there would draw trials for ever.
        failed = data.points[rows[data.failed[rows]]]
        return Surrogates(data, columns, model, failures).with_pending(failed)

    def _separate(self, tuned_on: TrainingData, data: TrainingData) -> tuple[Rows, GaussianProcess]:
        rows = data.sample(FIT_SIZE)
        columns = _modelled(data, rows)
        params = [self._params_for(tuned_on, column) for column in columns]
        values = data.targets_at(rows)[:, columns]
        return columns, GaussianProcess(self._features, params, data.points[rows], values)

    def _grouped(
        self, tuned_on: TrainingData, data: TrainingData, effort: FitEffort
    ) -> tuple[Rows, GroupedProcess]:
        def sample(source: TrainingData, size: int) -> tuple[Array, Array, Array]:
            rows = source.sample(size)
            return source.points[rows], source.targets_at(rows), source.remoteness(rows)

        if self._grouping is None:
            tuning, features = sample(tuned_on, GROUPED_TUNING_SIZE), self._features
            alone = len(data.problem.signs)
            if effort.directions:
                features = features.with_directions(active_directions(features, *tuning, outputs=alone))
            grouping = tune_groups(features, *tuning, alone=alone, groups=effort.groups, steps=effort.steps)
            self._grouping = features, grouping
        model = GroupedProcess(*self._grouping, *sample(data, GROUPED_FIT_SIZE))
        return np.arange(len(model.warps)), model

    def _params_for(self, data: TrainingData, column: int) -> Hyperparameters:
        if column not in self._params:
            rows = data.sample(TUNING_SIZE, failures=column == _FAILURE)
            values = data.failed[rows] if column == _FAILURE else data.targets_at(rows)[:, column]
            encoded = self._features.encoded(data.points[rows])
            self._params[column] = tune(self._features, encoded, values.astype(float))
        return self._params[column]


def retuning_size(count: int, growth: float) -> int:
    """Return how many of `count` evaluations the hyperparameters are tuned on. It rises in steps."""
    reached = 1
    while (following := max(reached + 1, int(reached * growth))) <= count:
        reached = following
    return reached


def _modelled(data: TrainingData, rows: Rows) -> Rows:
    """Return the columns to model: all objectives, and the constraints broken most often and most lately."""
    count = len(data.problem.signs)
    broken = data.violations(rows)[:, count:] > 0
    pressing = np.argsort(-(np.arange(1, len(rows) + 1) ** 2 @ broken), kind="stable")[:MODELLED_CONSTRAINTS]
    return np.concatenate([np.arange(count), count + np.sort(pressing)])
