"""Cross-validation, which gives each output's R² and the width that its intervals need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import stats

from mpp_dist.insight.observations import Observations
from mpp_dist.insight.regression import FIT_SIZE, OutputBatch, Regression
from mpp_dist.problem import Array
from mpp_dist.surrogate.training_data import Rows, spread

Quality = Literal["exact", "constant", "good", "rough", "poor", "unpredictable"]

COVERAGE = 0.95
GOOD, ROUGH, POOR = 0.9, 0.6, 0.2
"""The least R² for each word. A model below all of them is little better than the output's mean."""
_MANY_VALUES = 5000
_MOST_HELD_OUT = 1000
_FEWEST_IN_PART = 20
_FEWEST_REMOTE = 10
_FEWEST_FOR_GOOD = 10


@dataclass(frozen=True, slots=True)
class OutputFit:
    quality: Quality
    count: int
    """The number of evaluations that have a value of the output."""
    r2: float | None = None
    r2_isolated: float | None = None
    """The R² on the quarter of the designs that lie farthest from the others."""
    r2_crowded: float | None = None
    """The R² on the half that lie nearest to the others, as those round the front do."""
    width: float = 0.0
    """Half an interval's width, in the model's standard deviations."""

    @property
    def is_usable_near_data(self) -> bool:
        return self.r2 is None or max(self.r2, self.r2_crowded or 0) >= ROUGH


@dataclass(frozen=True, slots=True)
class HeldOut:
    """Predictions by models that saw nothing of the predicted designs, in the shape (outputs, rows)."""

    actual: Array
    predicted: Array
    errors: Array
    """The size of each error on the warped scale, in the model's standard deviations."""
    by_gap: Rows
    """The rows in order of their distance from the model's data, the nearest first."""
    remote: Rows
    """The rows that lie as far from the model's data as most designs of the whole space do."""


def fold_count(batch: OutputBatch) -> int:
    """Return five, or three for many outputs. Fewer do if their models get as many rows as the final one."""
    rows = len(batch.rows)
    most = 3 if rows * len(batch.names) > _MANY_VALUES else 5
    return next((count for count in range(2, most) if rows * (count - 1) / count >= FIT_SIZE), most)


def cross_validate(data: Observations, batch: OutputBatch, advance: Callable[[], None]) -> HeldOut:
    """Predict each fold from the others. Warps, trends and hyperparameters are all chosen again for each."""
    count = fold_count(batch)
    # The repeats of a design share a fold, or the model would be asked for what it has been told.
    _, designs = np.unique(data.designs[batch.rows], return_inverse=True)
    folds = np.random.default_rng(0).permutation(designs.max() + 1)[designs] % count
    parts = []
    for fold in range(count):
        model = Regression(data, batch, batch.rows[folds != fold])
        rows = spread(batch.rows[folds == fold], _MOST_HELD_OUT)
        actual = np.array([data.values[name][rows] for name in batch.names])
        means, deviations = model.distribution(data.points[rows])
        errors = np.abs(model.warped(actual) - means) / deviations
        # A model that saw only one value has no scale, so its errors say nothing about the final model's.
        errors[[not np.ptp(data.values[name][model.rows]) for name in batch.names]] = 0
        parts.append((actual, model.medians(means), errors, data.gaps(data.points[rows], model.rows)))
        advance()
    actual, predicted, errors, gaps = map(np.hstack, zip(*parts, strict=True))
    by_gap = np.argsort(gaps)
    anywhere = data.space.snap(np.random.default_rng(0).random((100, data.points.shape[1])))
    remote = np.count_nonzero(gaps >= np.quantile(data.gaps(anywhere, model.rows), 0.25))
    return HeldOut(actual, predicted, errors, by_gap, by_gap[-max(int(remote), _FEWEST_REMOTE) :])


def assess(actual: Array, predicted: Array, by_gap: Rows, count: int, width: float = 0.0) -> OutputFit:
    """Return one output's fit. Its quality goes by the isolated designs too, as a crowd is easy to fit."""
    size = np.ptp(actual) or 1.0
    actual, predicted = actual / size, predicted / size
    isolated, crowded = _isolated(by_gap), by_gap[: max(len(by_gap) // 2, _FEWEST_IN_PART)]
    r2, r2_isolated = _r2(actual, predicted), _r2(actual[isolated], predicted[isolated])
    # If the isolated designs hardly vary, their errors are compared with the variance of all.
    against_all = 1 - np.mean((actual - predicted)[isolated] ** 2) / max(actual.var(), 1e-300)
    r2_isolated = max(r2_isolated, float(against_all))
    least = min(r2, r2_isolated)
    quality: Quality = "poor" if r2 >= POOR else "unpredictable"
    if least >= ROUGH:
        quality = "good" if least >= GOOD and count >= _FEWEST_FOR_GOOD else "rough"
    return OutputFit(quality, count, r2, r2_isolated, _r2(actual[crowded], predicted[crowded]), width)


def interval_width(errors: Array, remote: Rows) -> float:
    """Return the width that would have covered 95% of the held-out designs, and of the remote ones.

    This is conformal prediction with normalised errors. They may widen the model's own interval,
    and never narrow it.
    """
    own = float(stats.norm.ppf((1 + COVERAGE) / 2))
    return max(own, _conformal(errors), _conformal(errors[remote]))


def _isolated(by_gap: Rows) -> Rows:
    return by_gap[-max(len(by_gap) // 4, _FEWEST_IN_PART) :]


def _conformal(errors: Array) -> float:
    rank = math.ceil(COVERAGE * (len(errors) + 1))
    if rank <= len(errors):
        return float(np.sort(errors)[rank - 1])
    # There are too few errors to have such a quantile, so they are taken to be normal, of unknown variance.
    student = stats.t.ppf((1 + COVERAGE) / 2, len(errors)) * max(np.sqrt(np.mean(errors**2)), 1)
    return float(max(student, errors.max()))


def _r2(actual: Array, predicted: Array) -> float:
    variance = actual.var()
    return float(max(1 - np.mean((actual - predicted) ** 2) / variance, -1e6)) if variance else 0.0
