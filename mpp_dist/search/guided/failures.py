"""Where the solver fails."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from mpp_dist.search.guided.features import Features
from mpp_dist.search.guided.model import Model
from mpp_dist.search.guided.tuning import Tuning
from mpp_dist.search.guided.warps import Array

CAUTION = 4.0


class FailureModel:
    def __init__(self, features: Features, tuning: Tuning, points: Array, failed: NDArray[np.bool_]) -> None:
        self._model = Model(features, [tuning], points, 1.0 * failed[:, None])
        self._line = self._model.warps[0].forward(np.array(0.5))

    def log_safety(self, points: Array) -> Array:
        mean, deviation = self._model.predict(points)
        return CAUTION * log_ndtr((self._line - mean[0]) / np.hypot(deviation[0], 0.15))
