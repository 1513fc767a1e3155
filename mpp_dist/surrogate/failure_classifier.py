"""Where the solver fails: a Gaussian process classifier, fitted by expectation propagation.

A design fails where a smooth hidden function is positive, and anywhere else by a small chance, as with a
flaky licence. A regression on the outcomes won't do: the search crowds round the region's edge, and a
regression takes the mixed outcomes there for noise.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.hyperparameters import Tuning, whitener
from mpp_dist.surrogate.kernel import Kernel
from mpp_dist.surrogate.warps import Array

RECENT = 16
_BLUR = 1e-3
"""The variance that softens the edge, as a share of the hidden function's."""
_SWEEPS, _DAMPING = 16, 0.6
_STRAY_CHANCE, _STRAY_WEIGHT = 0.02, 10
"""The chance of a failure outside the region before any is seen, and that guess's weight in outcomes."""


class FailureModel:
    """`failed` is in order of arrival. The hidden function has the covariance of `tuning`, without noise."""

    def __init__(self, features: Features, tuning: Tuning, points: Array, failed: NDArray[np.bool_]) -> None:
        self._kernel = kernel = Kernel(features, [tuning])
        self._known = kernel.view(points)
        covariance = kernel.covariance(self._known, self._known)[0]
        self._blur = _BLUR * float(covariance.diagonal().mean())
        self._root, self._coefficients, strays = _propagate(covariance, failed, self._blur)
        # The outputs' model often promises most just where the solver fails, so every recent failure in the
        # region doubles the caution.
        self._caution = 2 * 2 ** float((failed - strays)[-RECENT:].sum())

    def log_safety(self, points: Array) -> Array:
        """The log of the chance of lying outside the region, times the caution."""
        view = self._kernel.view(points)
        covariance = self._kernel.covariance(view, self._known)[0]
        whitened = covariance @ self._root.T
        variance = np.maximum(self._kernel.variance(view)[0] - np.vecdot(whitened, whitened), 0)
        depth = covariance @ self._coefficients / np.sqrt(variance + self._blur)
        safety: Array = self._caution * log_ndtr(-depth)
        return safety


def _propagate(covariance: Array, failed: NDArray[np.bool_], blur: float) -> tuple[Array, Array, Array]:
    """Stand a Gaussian in for each outcome's likelihood, all at once (Rasmussen and Williams, section 3.6).

    Returns the matrix that whitens a point's covariances, the coefficients that turn them into its mean, and
    for each outcome the chance that it is a failure outside the region.
    """
    prior, signs = covariance.diagonal(), np.where(failed, 1.0, -1.0)
    precisions = np.full(len(failed), 1 / prior.mean())
    pulls = 0.8 * signs * np.sqrt(precisions)
    stray_chance = _STRAY_CHANCE

    def solve() -> tuple[Array, Array]:
        scales = np.sqrt(precisions)
        root = whitener(np.eye(len(scales)) + scales[:, None] * covariance * scales) * scales
        return root, pulls - root.T @ (root @ (covariance @ pulls))

    for _ in range(_SWEEPS):
        root, coefficients = solve()
        posterior = np.maximum(prior - ((root @ covariance) ** 2).sum(axis=0), 1e-12)
        # The hidden function at each point, as the other outcomes predict it.
        variance = 1 / np.maximum(1 / posterior - precisions, 1e-6 / prior)
        mean = variance * (covariance @ coefficients / posterior - pulls)
        spread = variance + blur
        depth = mean / np.sqrt(spread)

        stray_odds = np.where(failed, np.log(stray_chance / (1 - stray_chance)), -np.inf)
        log_chance = np.logaddexp(stray_odds, log_ndtr(signs * depth))
        slope = signs * np.exp(-(depth**2) / 2 - log_chance) / np.sqrt(2 * np.pi * spread)
        # An outcome that may be a stray would get a negative precision, which the factorisation can't take.
        curvature = np.clip(slope * (slope + mean / spread), 0, 0.999 / variance)
        precisions += _DAMPING * (curvature / (1 - variance * curvature) - precisions)
        pulls += _DAMPING * ((slope + mean * curvature) / (1 - variance * curvature) - pulls)

        strays = np.exp(stray_odds + log_ndtr(-depth) - log_chance)
        outside = strays.sum() + (~failed).sum()
        stray_chance = (strays.sum() + _STRAY_CHANCE * _STRAY_WEIGHT) / (outside + _STRAY_WEIGHT)
    return *solve(), strays
