"""A Gaussian process classifier of where the solver fails, fitted by expectation propagation.

A design fails where a smooth latent function is positive, and anywhere else by a small chance, as with an
unreliable licence server. A regression on the outcomes would not do, because the search crowds round the
region's edge and a regression takes the mixed outcomes there for noise.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.kernel import Hyperparameters, Kernel
from mpp_dist.surrogate.linalg import inverse_cholesky

RECENT = 20
_EDGE_VARIANCE = 1e-3
"""The variance that softens the edge, as a share of the latent function's."""
_SWEEPS, _DAMPING = 16, 0.6
_RANDOM_CHANCE, _RANDOM_WEIGHT = 0.02, 10
"""The chance of a failure outside the region before any is seen, and that guess's weight in outcomes."""


class FailureClassifier:
    """Learns the failing region from `failed`, which is in order of arrival. It ignores `params`' noise."""

    def __init__(
        self, features: Features, params: Hyperparameters, points: Array, failed: NDArray[np.bool_]
    ) -> None:
        self._kernel = kernel = Kernel(features, [params])
        self._known = kernel.inputs(points)
        covariance = kernel.covariance(self._known, self._known)[0]
        self._edge_variance = _EDGE_VARIANCE * float(covariance.diagonal().mean())
        self._root, self._coefficients, random_failures = _propagate(covariance, failed, self._edge_variance)
        # The outputs' model often promises most just where the solver fails, so every recent failure in the
        # region doubles the caution.
        self.caution = 2 * 2 ** float((failed - random_failures)[-RECENT:].sum())

    def log_success(self, points: Array) -> Array:
        """Return the log of each point's chance of lying outside the failing region, times the caution."""
        return self.caution * log_ndtr(self.safety(points))

    def safety(self, points: Array) -> Array:
        """Return how many standard deviations each point lies outside the failing region."""
        inputs = self._kernel.inputs(points)
        covariance = self._kernel.covariance(inputs, self._known)[0]
        whitened = covariance @ self._root.T
        variance = np.maximum(self._kernel.variance(inputs)[0] - np.vecdot(whitened, whitened), 0)
        depth: Array = covariance @ self._coefficients / np.sqrt(variance + self._edge_variance)
        return -depth


def _propagate(
    covariance: Array, failed: NDArray[np.bool_], edge_variance: float
) -> tuple[Array, Array, Array]:
    """Run expectation propagation, updating all sites at once (Rasmussen and Williams, section 3.6).

    Returns the matrix that whitens a point's covariances, the coefficients that turn them into its mean, and
    for each outcome the chance that it is a failure outside the region.
    """
    prior, signs = covariance.diagonal(), np.where(failed, 1.0, -1.0)
    precisions = np.full(len(failed), 1 / prior.mean())
    shifts = 0.8 * signs * np.sqrt(precisions)
    random_chance = _RANDOM_CHANCE

    def solve() -> tuple[Array, Array]:
        scales = np.sqrt(precisions)
        root = inverse_cholesky(np.eye(len(scales)) + scales[:, None] * covariance * scales) * scales
        return root, shifts - root.T @ (root @ (covariance @ shifts))

    for _ in range(_SWEEPS):
        root, coefficients = solve()
        posterior = np.maximum(prior - ((root @ covariance) ** 2).sum(axis=0), 1e-12)
        # The latent function at each point, as the other outcomes predict it.
        variance = 1 / np.maximum(1 / posterior - precisions, 1e-6 / prior)
        mean = variance * (covariance @ coefficients / posterior - shifts)
        spread = variance + edge_variance
        depth = mean / np.sqrt(spread)

        random_odds = np.where(failed, np.log(random_chance / (1 - random_chance)), -np.inf)
        log_chance = np.logaddexp(random_odds, log_ndtr(signs * depth))
        slope = signs * np.exp(-(depth**2) / 2 - log_chance) / np.sqrt(2 * np.pi * spread)
        # An outcome that may be a random failure would get a negative precision, which is not allowed.
        curvature = np.clip(slope * (slope + mean / spread), 0, 0.999 / variance)
        precisions += _DAMPING * (curvature / (1 - variance * curvature) - precisions)
        shifts += _DAMPING * ((slope + mean * curvature) / (1 - variance * curvature) - shifts)

        random_failures = np.exp(random_odds + log_ndtr(-depth) - log_chance)
        outside = random_failures.sum() + (~failed).sum()
        random_chance = (random_failures.sum() + _RANDOM_CHANCE * _RANDOM_WEIGHT) / (outside + _RANDOM_WEIGHT)
    return *solve(), random_failures
