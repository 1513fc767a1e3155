"""Gaussian process regression for many outputs of many variables, with exact gradients.

Each output has its own warp, sparse trend and variance. A group of outputs shares the rest, so hundreds of
outputs need only a few factorisations.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints, Features, power_transform
from mpp_dist.surrogate.grouped.grouping import Grouping
from mpp_dist.surrogate.grouped.shared_kernel import (
    CONSTANT,
    Factorisation,
    matern,
    slopes_along_numbers,
    trend_columns,
)
from mpp_dist.surrogate.grouped.sparse_trend import NO_TERM, fit_terms, term_columns
from mpp_dist.surrogate.training_data import recency_weights

MEMORY = 100.0
"""An output's variance is that of its errors on about this many of the latest results."""

Gradient = Callable[[Array, Array], Array]
"""Maps a function's slopes along the means and along the deviations to its slopes along the numbers."""


class GroupedProcess:
    """Predicts each column of `values`, whose rows are in order of arrival, on the scale of its own warp."""

    def __init__(
        self, features: Features, grouping: Grouping, points: Array, values: Array, remoteness: Array
    ) -> None:
        self.features, self.warps = features, grouping.warps_over(values)
        self._groups, kernels, encoded = grouping.groups, grouping.kernels, features.encoded(points)
        targets = np.array(
            [warp.forward(column) for warp, column in zip(self.warps, values.T, strict=True)]
        ).T
        terms = term_columns(features, encoded)
        term_centres, centres = terms.mean(axis=0), targets.mean(axis=0)
        terms -= term_centres
        targets -= centres
        self.variations: Array = targets.std(axis=0)
        """The standard deviation of each output's warped values."""

        self._states = states = [Factorisation(features, kernel, encoded, remoteness) for kernel in kernels]
        self._membership = self._groups == np.arange(len(states))[:, None]
        self._slopes = np.zeros((terms.shape[1], len(centres)))
        self._coefficients, self._scales = np.zeros(targets.T.shape), np.zeros(len(centres))
        recency = recency_weights(len(points), MEMORY)
        for state, members in zip(states, self._membership, strict=True):
            chosen = grouping.terms[members]
            used = np.unique(chosen[chosen != NO_TERM])
            white_terms, white = state.whitened(terms[:, used]), state.whitened(targets[:, members])
            slopes = fit_terms(
                white_terms, white, np.where(chosen == NO_TERM, NO_TERM, used.searchsorted(chosen))
            )
            white -= white_terms @ slopes
            self._slopes[np.ix_(used, members)] = slopes
            self._coefficients[members] = state.coefficients(white).T
            # A whitened residual is the error of predicting that result from the earlier ones, so an output
            # that was lately mispredicted gets a wider margin.
            self._scales[members] = np.sqrt(recency @ white**2 / recency.sum() + 1e-14)
        self._offsets = centres - term_centres @ self._slopes

        self._bends, self._centres = np.array([s.bends for s in states]), np.array([s.centre for s in states])
        self._trend, self._norms = np.array([s.trend for s in states]), np.array([s.norms for s in states])
        self._known = self._trend[:, :, : self._centres.shape[1]]
        self._trend_weights = np.array([kernel.trend_weights for kernel in kernels])[:, None]
        self._curvatures = np.array([kernel.curvatures for kernel in kernels])[:, None]
        self._noises = np.array([kernel.noise for kernel in kernels])[:, None]
        self._steepest = 2 * self._bends / np.expm1(self._bends)

    def mean(self, points: Array) -> Array:
        """Return the predicted means, in the shape (outputs, points)."""
        encoded = self.features.encoded(points)
        return self._mean(encoded, self._covariances(encoded)[0])

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the means and the standard deviations with noise, each in the shape (outputs, points)."""
        encoded = self.features.encoded(points)
        covariances, variances, *_ = self._covariances(encoded)
        explained = [
            (s.whitened(c.T) ** 2).sum(axis=0) for s, c in zip(self._states, covariances, strict=True)
        ]
        spreads = np.sqrt(np.maximum(variances - explained, 0) + self._noises)
        return self._mean(encoded, covariances), spreads[self._groups] * self._scales[:, None]

    def differentiate(self, at: EncodedPoints) -> tuple[Array, Array, Gradient]:
        """Return the means and deviations at one point, and their `Gradient` along its `plain` numbers."""
        features, numeric = self.features, self.features.numeric_count
        covariances, variances, steepness, centred, weighted = self._covariances(at)
        mean = term_columns(features, at)[0] @ self._slopes + self._offsets
        mean += np.vecdot(self._coefficients, covariances[self._groups, 0])
        solved = np.empty_like(covariances)
        for row, state in enumerate(self._states):
            whitened = blas.dtrsv(state.factor, covariances[row, 0], lower=True)
            solved[row] = blas.dtrsv(state.factor, whitened, lower=True, trans=True, overwrite_x=True)
        spreads = np.sqrt(np.maximum(variances - np.vecdot(solved, covariances), 0) + self._noises)[:, 0]

        def gradient(by_mean: Array, by_deviation: Array) -> Array:
            by_variance = (self._membership @ (by_deviation * self._scales) / spreads)[:, None, None]
            by_covariance = ((self._membership * by_mean) @ self._coefficients)[
                :, None
            ] - by_variance * solved
            by_trend = (by_covariance @ self._trend * self._trend_weights + by_variance * weighted)[:, 0]
            steep = by_covariance * steepness
            by_curved = (steep @ self._known - steep.sum(axis=2, keepdims=True) * centred) * self._curvatures
            by_numbers = slopes_along_numbers(features, centred[:, 0], by_curved[:, 0], by_trend)
            by_logarithm = (by_numbers * self._steepest * np.exp(at.logarithmic * self._bends)).sum(axis=0)
            by_plain, by_bent = (self._slopes[: 2 * numeric] @ by_mean).reshape(2, numeric)
            slopes = features.log_slopes(at.plain[0])
            bent = np.where(features.may_be_log, slopes, 2 * at.plain[0])
            total: Array = by_plain + by_bent * bent + by_logarithm * slopes
            return total

        return mean, spreads[self._groups] * self._scales, gradient

    def stretch(self, at: EncodedPoints) -> Array:
        """Return how fast the kernels' inputs change along one point's numbers, as a geometric mean."""
        logs = (np.log(self._steepest / 2) + at.logarithmic * self._bends).mean(axis=0)
        stretch: Array = np.exp(logs) * self.features.log_slopes(at.plain[0])
        return stretch

    def _covariances(self, at: EncodedPoints) -> tuple[Array, Array, Array, Array, Array]:
        """Return each group's covariances with the results and its prior variances, then what slopes need."""
        centred = np.empty((len(self._bends), len(at), self._known.shape[2]))
        features, numbers = self.features, power_transform(at.logarithmic, self._bends[:, None])
        centred[:, :, : features.numeric_count] = numbers
        centred[:, :, features.numeric_count : len(features.owners)] = at.codes
        centred[:, :, len(features.owners) :] = numbers @ features.profiles
        centred -= self._centres[:, None]
        trend = trend_columns(centred, features)
        pulled, weighted = centred * self._curvatures, trend * self._trend_weights
        squares = (-2 * pulled) @ self._known.swapaxes(1, 2)
        squares += self._norms[:, None] + np.vecdot(pulled, centred)[:, :, None]
        covariances, steepness = matern(squares)
        covariances += weighted @ self._trend.swapaxes(1, 2) + CONSTANT
        return covariances, 1 + CONSTANT + np.vecdot(weighted, trend), steepness, centred, weighted

    def _mean(self, at: EncodedPoints, covariances: Array) -> Array:
        mean: Array = (term_columns(self.features, at) @ self._slopes + self._offsets).T
        for members, covariance in zip(self._membership, covariances, strict=True):
            mean[members] += self._coefficients[members] @ covariance.T
        return mean
