"""Gaussian process regression for several outputs at the same points, each with a kernel of its own.

With K the covariance of the results, k their covariances with a point x, and σ² the output's variance, f(x)
has the mean c + kᵀK⁻¹(g(y) − c) and the variance σ²(k(x, x) − kᵀK⁻¹k). See Rasmussen and Williams (2006),
eq. 2.25 and 2.26. The code keeps the root R = L⁻ᵀ of K⁻¹ = RRᵀ, where L is K's Cholesky factor.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.hyperparameters import WarpedTargets
from mpp_dist.surrogate.kernel import Hyperparameters, Kernel
from mpp_dist.surrogate.linalg import inverse_cholesky
from mpp_dist.surrogate.model import Model


class GaussianProcess(Model):
    """Predicts each column of `values` on the scale of its own warp, with its own hyperparameters."""

    def __init__(
        self, features: Features, parameters: Sequence[Hyperparameters], points: Array, values: Array
    ) -> None:
        self._kernel, self._points = Kernel(features, parameters), points
        self._known = self._kernel.inputs(points)
        self._roots = self._inverse_factors(self._kernel.covariance(self._known, self._known))
        self.warps = []
        centres, variances, coefficients = [], [], []
        for root, column, params in zip(self._roots, values.T, parameters, strict=True):
            targets = WarpedTargets(column, params.warp)
            whitened = targets.columns.T @ root
            best, variance, _ = targets.likeliest(whitened.T)
            self.warps.append(targets.warps[best])
            centres.append(targets.centres[best])
            variances.append(variance)
            coefficients.append(root @ whitened[best])
        self._centres, self._variances = np.array(centres)[:, None], np.array(variances)[:, None]
        self._coefficients = np.array(coefficients)[:, :, None]
        self.noise = np.sqrt(self._kernel.noises[:, None] * self._variances)

    def mean(self, points: Array) -> Array:
        return self._mean(self._kernel.covariance(self._kernel.inputs(points), self._known))

    def predict(self, points: Array) -> tuple[Array, Array]:
        inputs = self._kernel.inputs(points)
        covariance = self._kernel.covariance(inputs, self._known)
        whitened = covariance @ self._roots
        left = np.maximum(self._kernel.variance(inputs) - np.vecdot(whitened, whitened), 1e-13)
        return self._mean(covariance), np.sqrt(left * self._variances)

    def with_pending(self, points: Array) -> Self:
        """Return the model as if these points had turned out as predicted.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010).
        """
        inputs = self._kernel.inputs(points)
        whitened = self._kernel.covariance(inputs, self._known) @ self._roots
        remaining = self._kernel.covariance(inputs, inputs) - whitened @ whitened.swapaxes(1, 2)
        corner = self._inverse_factors(remaining, 1e-9)
        old, new = len(self._points), len(points)
        model = copy.copy(self)
        model._points = np.vstack([self._points, points])
        model._known = self._kernel.inputs(model._points)
        model._roots = np.zeros((len(corner), old + new, old + new))
        model._roots[:, :old, :old], model._roots[:, old:, old:] = self._roots, corner
        model._roots[:, :old, old:] = -self._roots @ (whitened.swapaxes(1, 2) @ corner)
        model._coefficients = np.pad(self._coefficients, ((0, 0), (0, new), (0, 0)))
        return model

    def _mean(self, covariance: Array) -> Array:
        return (covariance @ self._coefficients)[:, :, 0] + self._centres

    def _inverse_factors(self, covariances: Array, jitter: float = 0.0) -> Array:
        """Add the noise, and return each covariance's transposed inverse Cholesky factor in its place."""
        for covariance, noise in zip(covariances, self._kernel.noises, strict=True):
            covariance.flat[:: len(covariance) + 1] += noise + jitter
            covariance[:] = inverse_cholesky(covariance).T
        return covariances
