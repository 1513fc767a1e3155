"""Gaussian processes for several outputs at the same points, evaluated together."""

import copy
from collections.abc import Sequence

import numpy as np

from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.hyperparameters import Targets, Tuning, whitener
from mpp_dist.surrogate.kernel import Kernel
from mpp_dist.surrogate.warps import Array


class Model:
    """Predicts each output on the scale of its own warp. `values` has a column for each tuning."""

    def __init__(self, features: Features, tunings: Sequence[Tuning], points: Array, values: Array) -> None:
        self._kernel, self._points = Kernel(features, tunings), points
        self._known = self._kernel.view(points)
        self._roots = self._whiteners(self._kernel.covariance(self._known, self._known))
        self.warps = []
        centres, variances, coefficients = [], [], []
        for root, column, tuning in zip(self._roots, values.T, tunings, strict=True):
            targets = Targets(column, tuning.warp)
            whitened = targets.columns.T @ root
            best, variance, _ = targets.likeliest(whitened.T)
            self.warps.append(targets.warps[best])
            centres.append(targets.centres[best])
            variances.append(variance)
            coefficients.append(root @ whitened[best])
        self._centres, self._variances = np.array(centres)[:, None], np.array(variances)[:, None]
        self._coefficients = np.array(coefficients)[:, :, None]

    def mean(self, points: Array) -> Array:
        """Shape: (outputs, points)."""
        return self._mean(self._kernel.covariance(self._kernel.view(points), self._known))

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Mean and standard deviation, noise left out. Shapes: (outputs, points)."""
        view = self._kernel.view(points)
        covariance = self._kernel.covariance(view, self._known)
        whitened = covariance @ self._roots
        left = np.maximum(self._kernel.variance(view) - np.vecdot(whitened, whitened), 1e-13)
        return self._mean(covariance), np.sqrt(left * self._variances)

    def believing(self, points: Array) -> "Model":
        """The model after these points have turned out as predicted: the same mean, with less doubt."""
        view = self._kernel.view(points)
        whitened = self._kernel.covariance(view, self._known) @ self._roots
        corner = self._whiteners(
            self._kernel.covariance(view, view) - whitened @ whitened.swapaxes(1, 2), 1e-9
        )
        old, new = len(self._points), len(points)
        model = copy.copy(self)
        model._points = np.vstack([self._points, points])
        model._known = self._kernel.view(model._points)
        model._roots = np.zeros((len(corner), old + new, old + new))
        model._roots[:, :old, :old], model._roots[:, old:, old:] = self._roots, corner
        model._roots[:, :old, old:] = -self._roots @ (whitened.swapaxes(1, 2) @ corner)
        model._coefficients = np.pad(self._coefficients, ((0, 0), (0, new), (0, 0)))
        return model

    def _mean(self, covariance: Array) -> Array:
        mean: Array = (covariance @ self._coefficients)[:, :, 0] + self._centres
        return mean

    def _whiteners(self, covariances: Array, jitter: float = 0.0) -> Array:
        """Upper triangular: a row of covariances times one of these is whitened."""
        for covariance, noise in zip(covariances, self._kernel.noises, strict=True):
            covariance.flat[:: len(covariance) + 1] += noise + jitter
            covariance[:] = whitener(covariance).T
        return covariances
