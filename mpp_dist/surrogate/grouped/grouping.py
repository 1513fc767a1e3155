"""Tunes a `GroupedProcess`: each output's warp and sparse trend, the groups, and each group's kernel."""

from dataclasses import dataclass

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.grouped.shared_kernel import Factorisation, KernelTuner, SharedKernel
from mpp_dist.surrogate.grouped.sparse_trend import NO_TERM, select_terms, term_columns
from mpp_dist.surrogate.hyperparameters import WarpedTargets
from mpp_dist.surrogate.training_data import Rows
from mpp_dist.surrogate.warps import PLAIN, Warp, WarpKind, warps_for

MOST_TERMS = 4
_RECHOOSING_STEP = 3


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
