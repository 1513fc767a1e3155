"""Gaussian process regression for many outputs of many variables, with exact gradients.

Each output has its own warp, sparse trend and variance. A group of outputs shares the rest, so hundreds of
outputs need only a few factorisations. This is universal kriging: output j of group g is

    f(x) = t(x)ᵀβⱼ + sⱼ·h(x),    h ~ GP(0, k_g),

with β by generalised least squares (Rasmussen and Williams, 2006, section 2.7).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints, Features, power_transform
from mpp_dist.surrogate.grouped.shared_kernel import (
    CONSTANT,
    Factorisation,
    KernelTuner,
    SharedKernel,
    matern,
    slopes_along_numbers,
    trend_columns,
)
from mpp_dist.surrogate.grouped.sparse_trend import NO_TERM, fit_terms, select_terms, term_columns
from mpp_dist.surrogate.hyperparameters import WarpedTargets
from mpp_dist.surrogate.model import DifferentiableModel, Gradient
from mpp_dist.surrogate.training_data import Rows, recency_weights
from mpp_dist.surrogate.warps import PLAIN, Warp, WarpKind, warps_for

MEMORY = 100.0
"""An output's variance is that of its errors on about this many of the latest results."""
MOST_TERMS = 4
_RECHOOSING_STEP = 3
_LEAST_VARIANCE = 1e-13


@dataclass(frozen=True, slots=True)
class Grouping:
    """A kernel for each group. The other fields have an entry for each output."""

    kernels: list[SharedKernel]
    groups: Rows
    terms: Rows
    kinds: list[WarpKind]
    warps: list[Warp]
    least: Array
    greatest: Array

    def warps_over(self, values: Array) -> list[Warp]:
        """Return the warps, fitted anew where `values` go beyond those that they were chosen for."""
        warps = list(self.warps)
        for row in np.flatnonzero((values.min(axis=0) < self.least) | (values.max(axis=0) > self.greatest)):
            options = warps_for(values[:, row])
            warps[row] = options.get(self.kinds[row], options[PLAIN])
        return warps


class GroupedProcess(DifferentiableModel):
    """Predicts each column of `values`, whose rows are in order of arrival, on the scale of its own warp.

    Pending points leave it as it is. A large problem's margins rest on its uncertainty, so that must shrink
    only with real results.
    """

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
        self.variations = targets.std(axis=0)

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
        self.noise = (np.sqrt([kernel.noise for kernel in kernels])[self._groups] * self._scales)[:, None]
        self._steepest = 2 * self._bends / np.expm1(self._bends)

    def mean(self, points: Array) -> Array:
        encoded = self.features.encoded(points)
        return self._mean(encoded, self._covariances(encoded)[0])

    def predict(self, points: Array) -> tuple[Array, Array]:
        encoded = self.features.encoded(points)
        covariances, variances, *_ = self._covariances(encoded)
        explained = [
            (s.whitened(c.T) ** 2).sum(axis=0) for s, c in zip(self._states, covariances, strict=True)
        ]
        spreads = np.sqrt(np.maximum(variances - explained, _LEAST_VARIANCE))
        return self._mean(encoded, covariances), spreads[self._groups] * self._scales[:, None]

    def differentiate(self, at: EncodedPoints) -> tuple[Array, Array, Gradient]:
        features, numeric = self.features, self.features.numeric_count
        covariances, variances, steepness, centred, weighted = self._covariances(at)
        mean = term_columns(features, at)[0] @ self._slopes + self._offsets
        mean += np.vecdot(self._coefficients, covariances[self._groups, 0])
        solved = np.empty_like(covariances)
        for row, state in enumerate(self._states):
            whitened = blas.dtrsv(state.factor, covariances[row, 0], lower=True)
            solved[row] = blas.dtrsv(state.factor, whitened, lower=True, trans=True, overwrite_x=True)
        spreads = np.sqrt(np.maximum(variances - np.vecdot(solved, covariances), _LEAST_VARIANCE))[:, 0]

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
        """Return the geometric mean, over the groups, of the slope of each number's Box-Cox power."""
        logs = (np.log(self._steepest / 2) + at.logarithmic * self._bends).mean(axis=0)
        stretch: Array = np.exp(logs) * self.features.log_slopes(at.plain[0])
        return stretch

    def _covariances(self, at: EncodedPoints) -> tuple[Array, Array, Array, Array, Array]:
        """Return each group's covariances with the results and its prior variances, then what slopes need."""
        centred = np.empty((len(self._bends), len(at), self._known.shape[2]))
        features, numbers = self.features, power_transform(at.logarithmic, self._bends[:, None])
        centred[:, :, : features.numeric_count] = numbers
        centred[:, :, features.numeric_count : len(features.owners)] = at.codes
        centred[:, :, len(features.owners) :] = numbers @ features.cosines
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


@dataclass(frozen=True, slots=True)
class _Trend:
    """One output's best warp and terms under some kernel, and what they leave unexplained."""

    warp: int
    terms: Rows
    residuals: Array
    misfit: float


def tune_groups(
    features: Features,
    points: Array,
    values: Array,
    remoteness: Array,
    *,
    alone: int,
    groups: int,
    steps: int,
) -> Grouping:
    """Give each of the first `alone` outputs a kernel, and let the others share at most `groups` more."""
    encoded = features.encoded(points)
    terms = term_columns(features, encoded)
    terms -= terms.mean(axis=0)
    targets = [WarpedTargets(column) for column in values.T]
    most_normal = [target.likeliest(target.columns)[0] for target in targets]

    powers = (0.0, 1.0) if features.may_be_log.any() else (1.0,)
    guesses = [SharedKernel.first_guess(features, power) for power in powers]
    states = (Factorisation(features, guess, encoded, remoteness) for guess in guesses)
    tried = [_trends(state, terms, targets, most_normal) for state in states]
    trends = [min(options, key=lambda trend: trend.misfit) for options in zip(*tried, strict=True)]
    late_residuals = np.array([trend.residuals[len(points) // 3 :] for trend in trends])
    labels = np.append(np.arange(alone), alone + _clusters(late_residuals[alone:], groups))

    kernels = []
    for group in range(labels.max() + 1):
        members = np.flatnonzero(labels == group).tolist()
        start = int(np.argmin([sum(options[row].misfit for row in members) for options in tried]))
        tuner = KernelTuner(features, guesses[start], encoded, remoteness)
        mine = [tried[start][row] for row in members]
        # The likelihood of a constant would switch every part off, and the next value may differ.
        for step in range(1, steps + 1) if np.ptp(values[:, members], axis=0).any() else ():
            tuner.step(np.column_stack([trend.residuals for trend in mine]))
            if step in (_RECHOOSING_STEP, steps):
                mine = _trends(tuner.state, terms, [targets[row] for row in members], [t.warp for t in mine])
        kernels.append(tuner.kernel)
        for row, trend in zip(members, mine, strict=True):
            trends[row] = trend

    kinds = [target.kinds[trend.warp] for target, trend in zip(targets, trends, strict=True)]
    warps = [target.warps[trend.warp] for target, trend in zip(targets, trends, strict=True)]
    chosen = np.array([trend.terms for trend in trends])
    return Grouping(kernels, labels, chosen, kinds, warps, values.min(axis=0), values.max(axis=0))


def _trends(
    state: Factorisation, terms: Array, targets: list[WarpedTargets], warps: list[int]
) -> list[_Trend]:
    """Choose each target's terms under its given warp, and then its warp under those terms."""
    white_terms = state.whitened(terms)
    ends = np.cumsum([len(target.kinds) for target in targets])
    white = np.split(state.whitened(np.hstack([target.columns for target in targets])), ends[:-1], axis=1)
    current = np.column_stack([columns[:, warp] for columns, warp in zip(white, warps, strict=True)])
    selected = select_terms(white_terms, current, min(MOST_TERMS, len(terms) // 4))
    volume = np.log(state.factor.diagonal()).sum()
    trends = []
    for target, columns, chosen in zip(targets, white, selected, strict=True):
        mine = white_terms[:, chosen[chosen != NO_TERM]]
        left = columns - mine @ np.linalg.solve(mine.T @ mine, mine.T @ columns)
        warp, _, misfit = target.likeliest(left)
        misfit += volume + mine.shape[1] * np.log(terms.shape[1])
        trends.append(_Trend(warp, chosen, state.factor @ left[:, warp], misfit))
    return trends


def _clusters(residuals: Array, count: int) -> Rows:
    """Label the rows with at most `count` groups of correlated ones, round greedily chosen medoids."""
    if len(residuals) <= count:
        return np.arange(len(residuals))
    residuals = residuals - residuals.mean(axis=1, keepdims=True)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-200
    likeness = (residuals @ residuals.T) ** 2
    medoids, nearest = [], np.zeros(len(likeness))
    for _ in range(count):
        medoids.append(np.maximum(likeness, nearest).sum(axis=1).argmax())
        nearest = np.maximum(nearest, likeness[medoids[-1]])
    return np.unique(likeness[medoids].argmax(axis=0), return_inverse=True)[1]
