"""The tuned covariances of several outputs, evaluated together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from mpp_dist.surrogate.features import Features, bent
from mpp_dist.surrogate.hyperparameters import (
    KINKS,
    LINEAR,
    MATERN,
    NOISE,
    OFFSETS,
    PRODUCTS,
    SQUARES,
    Tuning,
    distances,
)
from mpp_dist.surrogate.warps import Array


@dataclass(frozen=True, slots=True)
class View:
    """Some points as each output's covariance sees them. Shapes: (outputs, points, columns)."""

    rough: Array
    numbers: Array
    scaled: Array
    trend: Array
    """The features whose inner product is the sum of the constant, linear, squares and offsets parts."""


class Kernel:
    """Its variances and covariances leave out `noises`, of which there is one for each output."""

    def __init__(self, features: Features, tunings: Sequence[Tuning]) -> None:
        self._features = features
        self._weights = np.array([tuning.weights for tuning in tunings]).T[:, :, None, None]
        self._bends = np.array([tuning.bends for tuning in tunings])[:, None]
        self._inverse_lengths = np.array([tuning.inverse_lengths for tuning in tunings])[:, None]
        self._roughness = np.array([tuning.weights[KINKS] * tuning.roughness for tuning in tunings])[:, None]
        self.noises: Array = self._weights[NOISE].ravel()

    def view(self, points: Array) -> View:
        sites, roots = self._features.sites(points), np.sqrt(self._weights)
        numbers = bent(sites.logarithmic, self._bends)
        codes = np.broadcast_to(sites.codes, (len(numbers), *sites.codes.shape))
        shares = numbers / np.sqrt(max(self._features.numeric_count, 1))
        trend = [
            np.sqrt(1 + self._roughness.sum(axis=2, keepdims=True)) * np.ones((len(sites), 1)),
            roots[LINEAR] * shares,
            roots[SQUARES] * shares * numbers,
            roots[OFFSETS] / np.sqrt(max(self._features.choice_count, 1)) * codes,
        ]
        scaled = np.concatenate([numbers, codes], axis=2) * self._inverse_lengths
        return View(
            sites.plain * self._roughness,
            np.sqrt(roots[PRODUCTS]) * shares,
            scaled,
            np.concatenate(trend, axis=2),
        )

    def variance(self, view: View) -> Array:
        """Shape: (outputs, points)."""
        smooth: Array = self._weights[MATERN, ..., 0] + (view.trend**2).sum(axis=2)
        return smooth + (view.numbers**2).sum(axis=2) ** 2

    def covariance(self, left: View, right: View) -> Array:
        """Shape: (outputs, left points, right points)."""
        # In place throughout: this is where a proposal spends its time.
        reach = distances(left.scaled, right.scaled)
        total: Array = reach + 3
        total *= reach
        total += 3
        np.subtract(np.log(self._weights[MATERN] / 3), reach, out=reach)
        total *= np.exp(reach, out=reach)
        total += np.matmul(left.trend, right.trend.swapaxes(1, 2), out=reach)
        total += np.square(np.matmul(left.numbers, right.numbers.swapaxes(1, 2), out=reach), out=reach)
        for one, other, spare in zip(left.rough, right.rough, reach, strict=True):
            cdist(one, other, "cityblock", out=spare)
        total -= reach
        return total
