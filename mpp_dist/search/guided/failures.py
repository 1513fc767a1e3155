"""Where the solver fails: a regression on the outcomes, 1 for a failure and 0 for a result."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from mpp_dist.search.guided.features import Features
from mpp_dist.search.guided.model import Model
from mpp_dist.search.guided.tuning import Tuning
from mpp_dist.search.guided.warps import Array

RECENT = 16
_BLUR = 0.15
"""A smooth model of a sharp edge is wrong by about this much, however sure it is."""


class FailureModel:
    """`failed` is in order of arrival."""

    def __init__(self, features: Features, tuning: Tuning, points: Array, failed: NDArray[np.bool_]) -> None:
        self._model = Model(features, [tuning], points, failed[:, None].astype(float))
        self._edge = self._model.warps[0].forward(np.array(0.5))
        # The outputs' model often promises most just where the solver fails, so every recent failure makes
        # the search warier. That is no use against failures that strike anywhere, as a flaky licence's do.
        scattered = min(float(self._model.noises[0]) / max(float(failed.var()), 1e-9), 1.0)
        self._caution = 2 * 4 ** (min(int(failed[-RECENT:].sum()), 5) * (1 - scattered) ** 2)

    def log_safety(self, points: Array) -> Array:
        """The log of the chance of a result, times the caution."""
        mean, doubt = self._model.predict(points)
        safety: Array = self._caution * log_ndtr((self._edge - mean[0]) / np.hypot(doubt[0], _BLUR))
        return safety
