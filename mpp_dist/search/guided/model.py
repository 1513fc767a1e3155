"""Gaussian processes for several outputs at the same points, evaluated together."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from mpp_dist.search.guided.features import Features, bent
from mpp_dist.search.guided.tuning import (
    KINKS,
    LINEAR,
    MATERN,
    NOISE,
    OFFSETS,
    PRODUCTS,
    SQUARES,
    Targets,
    Tuning,
    distances,
    whitener,
)
from mpp_dist.search.guided.warps import Array


@dataclass(frozen=True, slots=True)
class _View:
    """Some sites as each output's covariance sees them. Shapes: (outputs, sites, columns)."""

    rough: Array
    numbers: Array
    scaled: Array
    trend: Array
    """The features whose inner product is the sum of the constant, linear, squares and offsets parts."""


class Model:
    """Predicts each output on the scale of its own warp. `values` has a column for each tuning."""

    def __init__(self, features: Features, tunings: Sequence[Tuning], points: Array, values: Array) -> None:
        self._features, self._points = features, points
        self._weights = np.array([tuning.weights for tuning in tunings]).T[:, :, None, None]
        self._bends = np.array([tuning.bends for tuning in tunings])[:, None]
        self._inverse_lengths = np.array([tuning.inverse_lengths for tuning in tunings])[:, None]
        self._roughness = np.array([tuning.weights[KINKS] * tuning.roughness for tuning in tunings])[:, None]
        self._known = self._view(points)
        self._roots = self._whiteners(self._covariance(self._known, self._known))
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

    @property
    def noises(self) -> Array:
        """The variance of each output that the model leaves unexplained."""
        noises: Array = self._weights[NOISE].ravel() * self._variances.ravel()
        return noises

    def mean(self, points: Array) -> Array:
        """Shape: (outputs, points)."""
        return self._mean(self._covariance(self._view(points), self._known))

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Mean and standard deviation, noise left out. Shapes: (outputs, points)."""
        view = self._view(points)
        covariance = self._covariance(view, self._known)
        whitened = covariance @ self._roots
        weights = self._weights[..., 0]
        prior = weights[MATERN] + (view.trend**2).sum(axis=2)
        prior += (view.numbers**2).sum(axis=2) ** 2
        left = np.maximum(prior - np.vecdot(whitened, whitened), 1e-13)
        return self._mean(covariance), np.sqrt(left * self._variances)

    def believing(self, points: Array) -> "Model":
        """The model after these points have turned out as predicted: the same mean, with less doubt."""
        view = self._view(points)
        whitened = self._covariance(view, self._known) @ self._roots
        corner = self._whiteners(self._covariance(view, view) - whitened @ whitened.swapaxes(1, 2), 1e-9)
        old, new = len(self._points), len(points)
        model = copy.copy(self)
        model._points = np.vstack([self._points, points])
        model._known = self._view(model._points)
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
        for covariance, noise in zip(covariances, self._weights[NOISE].ravel(), strict=True):
            covariance.flat[:: len(covariance) + 1] += noise + jitter
            covariance[:] = whitener(covariance).T
        return covariances

    def _view(self, points: Array) -> _View:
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
        return _View(
            sites.plain * self._roughness,
            np.sqrt(roots[PRODUCTS]) * shares,
            scaled,
            np.concatenate(trend, axis=2),
        )

    def _covariance(self, left: _View, right: _View) -> Array:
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
