"""Fits all of a problem's models to its training data.

Hyperparameters are kept from one fit to the next. They follow from the evaluations alone, so a resumed run,
which starts with none kept, makes the same choices.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.failure_classifier import FailureClassifier
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.gaussian_process import GaussianProcess
from mpp_dist.surrogate.hyperparameters import tune
from mpp_dist.surrogate.kernel import Hyperparameters
from mpp_dist.surrogate.training_data import Rows, TrainingData

FIT_SIZE, TUNING_SIZE = 192, 128
"""The most evaluations that a fit and a tuning use. The time that each takes grows with the cube of this."""
RETUNING_GROWTH = 1.25
MODELLED_CONSTRAINTS = 32
PENDING_LIMIT = 32
"""The model's uncertainty shrinks round at most this many of the latest pending designs."""
_FAILURE = -1
"""The column number that stands for whether the solver failed."""


@dataclass(frozen=True, slots=True)
class Surrogates:
    """The fitted models. `model` predicts the given `columns` of the data's values, objectives first."""

    data: TrainingData
    columns: Rows
    model: GaussianProcess
    failures: FailureClassifier | None

    def with_pending(self, pending: Array) -> "Surrogates":
        pending = pending[-PENDING_LIMIT:]
        return replace(self, model=self.model.with_pending(pending)) if len(pending) else self


class SurrogateFitter:
    def __init__(self, features: Features) -> None:
        self._features = features
        self._tuned_on: TrainingData | None = None
        self._params: dict[int, Hyperparameters] = {}

    def fit(self, shared: TrainingData, data: TrainingData) -> Surrogates:
        """Return models of `data`, which begins with `shared`. Only `shared` sets their hyperparameters."""
        count = retuning_size(len(shared))
        if np.isnan(shared.values[:count, 0]).sum() > count - 2:
            count = len(shared)  # The first results have only just come, after many failures.
        if self._tuned_on is None or len(self._tuned_on) != count:
            self._tuned_on, self._params = shared.first(count), {}
        tuned_on, rows = self._tuned_on, data.sample(FIT_SIZE)
        columns = _modelled(data, rows)
        params = [self._params_for(tuned_on, column) for column in columns]
        model = GaussianProcess(self._features, params, data.points[rows], data.targets_at(rows)[:, columns])
        rows = data.sample(FIT_SIZE, failures=True)
        if not data.failed[rows].any():
            return Surrogates(data, columns, model, None)
        failure_params = self._params_for(tuned_on, _FAILURE)
        failures = FailureClassifier(self._features, failure_params, data.points[rows], data.failed[rows])
        # A failure teaches the outputs' model nothing, so its uncertainty there would draw trials for ever.
        failed = data.points[rows[data.failed[rows]]]
        return Surrogates(data, columns, model, failures).with_pending(failed)

    def _params_for(self, data: TrainingData, column: int) -> Hyperparameters:
        if column not in self._params:
            rows = data.sample(TUNING_SIZE, failures=column == _FAILURE)
            values = data.failed[rows] if column == _FAILURE else data.targets_at(rows)[:, column]
            encoded = self._features.encoded(data.points[rows])
            self._params[column] = tune(self._features, encoded, values.astype(float))
        return self._params[column]


def retuning_size(count: int) -> int:
    """Return how many of `count` evaluations the hyperparameters are tuned on. It rises in steps."""
    reached = 1
    while (following := max(reached + 1, int(reached * RETUNING_GROWTH))) <= count:
        reached = following
    return reached


def _modelled(data: TrainingData, rows: Rows) -> Rows:
    """Return the columns to model: all objectives, and the constraints broken most often and most lately."""
    count = len(data.problem.signs)
    broken = data.violations(rows)[:, count:] > 0
    pressing = np.argsort(-(np.arange(1, len(rows) + 1) ** 2 @ broken), kind="stable")[:MODELLED_CONSTRAINTS]
    return np.concatenate([np.arange(count), count + np.sort(pressing)])
