"""The covariance of one output, and its parameters by maximum a posteriori.

The covariance is a weighted sum of parts, so that an output which is simple in some way is learnt from few
simulations, and any other still has the Matérn part to fall back on.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from mpp_dist.surrogate.features import Features, Sites, bent
from mpp_dist.surrogate.warps import Array, Kind, Warp, warps_for

MATERN, LINEAR, SQUARES, PRODUCTS, KINKS, OFFSETS, NOISE = range(7)
_ROUGH_GROUPS = 48
"""More variables than this share their roughness, since each group holds a matrix in memory."""
_FIRST_WEIGHTS = np.log([0.3, 0.5, 0.1, 0.03, 0.003, 0.03, 1e-4])
_LEAST_WEIGHT = 1e-10
"""Beside a constant part of 1, this much noise keeps the covariance positive definite in floating point."""
_SCOUTING_STEPS, _STEPS = 8, 25
_WARP_PENALTY = 1.0
"""In nats: a warp must earn this much over none, since one of many fits a few points by chance."""


@dataclass(frozen=True, slots=True)
class Tuning:
    weights: Array
    """Of the parts, in the order of their constants."""
    bends: Array
    inverse_lengths: Array
    """One for each column of numbers and codes."""
    roughness: Array
    """Each numeric variable's weight in the kinks part, which is a sum of one rough function for each."""
    warp: Kind


class Targets:
    """An output's values under each warp, centred. Shape of `columns`: (values, warps)."""

    def __init__(self, values: Array, preferred: Kind | None = None) -> None:
        """With a `preferred` kind of warp that suits these values, no other is tried."""
        warps = warps_for(values)
        self.kinds = [preferred] if preferred in warps else list(warps)
        self.warps: list[Warp] = [warps[kind] for kind in self.kinds]
        columns = np.column_stack([warp.forward(values) for warp in self.warps])
        self.centres = columns.mean(axis=0)
        self.columns = columns - self.centres
        self._costs = np.array([_WARP_PENALTY - warp.log_slope(values) for warp in self.warps])
        self._costs[0] -= _WARP_PENALTY

    def likeliest(self, whitened: Array) -> tuple[int, float, float]:
        """From the whitened columns: the best warp's index, its variance, and its part of the misfit."""
        variances = np.maximum((whitened * whitened).mean(axis=0), 1e-16)
        misfits = len(whitened) / 2 * np.log(variances) + self._costs
        best = int(misfits.argmin())
        return best, float(variances[best]), float(misfits[best])


def whitener(covariance: Array) -> Array:
    """The inverse of the lower Cholesky factor. Overwrites its argument."""
    # The transpose is the same matrix in Fortran's order, which saves LAPACK a copy.
    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    inverse: Array = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return inverse


def distances(left: Array, right: Array) -> Array:
    """Between the rows of two matrices, or of two stacks of matrices."""
    ones = np.ones_like
    left_norms, right_norms = ((rows * rows).sum(axis=-1, keepdims=True) for rows in (left, right))
    padded_left = np.concatenate([-2 * left, left_norms, ones(left_norms)], axis=-1)
    padded_right = np.concatenate([right, ones(right_norms), right_norms], axis=-1)
    squares: Array = padded_left @ padded_right.swapaxes(-1, -2)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


class Posterior:
    """The negative log posterior of a vector of parameters, with its gradient.

    The vector holds the logs of the parts' weights, of the length scales and of the roughnesses, each numeric
    variable's departure from the common power, and how far that common power has moved from linear to
    logarithmic. The output's variance and warp are not in it: for each vector, the best are cheap to find.
    """

    def __init__(self, features: Features, sites: Sites, values: Array) -> None:
        self._features, self._sites, self._targets = features, sites, Targets(values)
        self._warp, self._least = self._targets.kinds[0], np.inf
        numeric, count = features.numeric_count, features.numeric_count + features.choice_count
        groups = min(numeric, _ROUGH_GROUPS)
        self._groups = np.arange(numeric) % _ROUGH_GROUPS
        self._kinks = np.empty((groups, len(sites) ** 2))
        for group, row in enumerate(self._kinks):
            columns = sites.plain[:, self._groups == group]
            row[:] = (columns.shape[1] - cdist(columns, columns, "cityblock").ravel()) / numeric
        self._offsets = sites.codes @ sites.codes.T / max(features.choice_count, 1)
        self._usual_length = 0.5 * np.log(count) - 0.3

        sizes = [NOISE + 1, count, groups, numeric, 1]
        ends = np.cumsum(sizes)
        self._lengths, self._roughness, self._powers = (slice(*ends[i : i + 2]) for i in range(3))
        self.bounds = np.repeat(
            [(np.log(_LEAST_WEIGHT), 2), (-5, 7), (-8, 5), (-2, 2), (0, 2)], sizes, axis=0
        )
        self.strides = np.repeat([2.0, 0.7, 2.0, 0.3, 0.3], sizes)
        """L-BFGS starts as if all parameters acted alike, but a weight must move further than a power."""
        self._precisions = np.repeat([6.0, 1.0, 2.5, 0.3, np.inf], sizes) ** -2

    def start(self, logarithmic: float) -> Array:
        vector = np.zeros(len(self.bounds))
        vector[: NOISE + 1], vector[self._lengths] = _FIRST_WEIGHTS, self._usual_length
        vector[-1] = logarithmic
        return vector

    def tuning(self, vector: Array) -> Tuning:
        """With the warp of the best vector so far."""
        features, weights = self._features, np.exp(vector[: NOISE + 1])
        powers = features.declared_powers - vector[-1] * features.may_be_log + vector[self._powers]
        inverse_lengths = np.exp(-vector[self._lengths])[features.owners]
        roughness = np.exp(vector[self._roughness])[self._groups] / max(features.numeric_count, 1)
        return Tuning(weights, features.bends(powers), inverse_lengths, roughness, self._warp)

    def __call__(self, vector: Array) -> tuple[float, Array]:
        features, sites, tuning = self._features, self._sites, self.tuning(vector)
        weights, bends, width = tuning.weights, tuning.bends, max(features.numeric_count, 1)
        numbers = bent(sites.logarithmic, bends)
        squared = numbers * numbers
        scaled = np.hstack([numbers, sites.codes]) * tuning.inverse_lengths
        reach = distances(scaled, scaled)
        decay = np.exp(-reach)
        steepness = (1 + reach) * decay
        linear = numbers @ (numbers.T / width)
        matern = steepness + reach * reach * decay / 3
        roughness = np.exp(vector[self._roughness])
        kinks = (roughness @ self._kinks).reshape(matern.shape)
        parts = (matern, linear, squared @ (squared.T / width), linear * linear, kinks, self._offsets)
        covariance = np.ones_like(matern)
        for weight, part in zip(weights, parts, strict=False):
            covariance += weight * part
        covariance.flat[:: len(sites) + 1] += weights[NOISE]

        root = whitener(covariance)
        whitened = root @ self._targets.columns
        best, variance, misfit = self._targets.likeliest(whitened)
        misfit -= np.log(root.diagonal()).sum()

        # The misfit changes by half the sum of `pull` times the change of the covariance.
        residual = root.T @ whitened[:, best] / np.sqrt(variance)
        pull = root.T @ root - np.outer(residual, residual)
        gradient = np.empty_like(vector)
        gradient[: NOISE + 1] = weights / 2 * [*(np.vdot(pull, part) for part in parts), pull.trace()]
        gradient[self._roughness] = weights[KINKS] / 2 * roughness * (self._kinks @ pull.ravel())
        steepness *= pull
        by_scaled = weights[MATERN] / 3 * (steepness @ scaled - steepness.sum(axis=1)[:, None] * scaled)
        gradient[self._lengths] = -np.bincount(features.owners, (by_scaled * scaled).sum(axis=0))
        by_numbers = (by_scaled * tuning.inverse_lengths)[:, : features.numeric_count] + (
            (pull * (weights[LINEAR] + 2 * weights[PRODUCTS] * linear)) @ numbers
            + 2 * weights[SQUARES] * (pull @ squared) * numbers
        ) / width
        by_bend = 2 * sites.logarithmic * np.exp(sites.logarithmic * bends) - (numbers + 1) * np.exp(bends)
        by_power = (by_numbers * by_bend).sum(axis=0) / np.expm1(bends) * features.log_ratios
        gradient[self._powers], gradient[-1] = by_power, -by_power @ features.may_be_log

        penalty, slope = self._prior(vector)
        if misfit + penalty < self._least:
            self._warp, self._least = self._targets.kinds[best], misfit + penalty
        return misfit + penalty, gradient + slope

    def _prior(self, vector: Array) -> tuple[float, Array]:
        """Normal priors. Variables are alike until shown otherwise, and lengths grow with the dimension."""
        lengths = vector[self._lengths]
        drift = lengths.mean() - self._usual_length
        away = vector.copy()
        away[: NOISE + 1] -= _FIRST_WEIGHTS
        away[self._lengths] -= lengths.mean()
        slope = self._precisions * away
        penalty = (slope @ away + drift**2) / 2
        slope[self._lengths] += drift / len(lengths)
        return float(penalty), slope


def tune(features: Features, sites: Sites, values: Array) -> Tuning:
    """Always from the same starts, so that the result depends on these values alone and not on history."""
    posterior = Posterior(features, sites, values)
    if values.min() == values.max():
        # The likelihood of a constant would switch every part off, and the next value may differ.
        return posterior.tuning(posterior.start(0))
    steps = posterior.strides
    bounds = posterior.bounds / steps[:, None]

    def misfit(scaled: Array) -> tuple[float, Array]:
        value, gradient = posterior(scaled * steps)
        return value / len(values), gradient * steps / len(values)

    def descend(scaled: Array, limit: int) -> tuple[float, Array]:
        options = {"maxfun": limit, "ftol": 1e-4}
        found = minimize(misfit, scaled, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.fun, found.x

    start = posterior.start(0) / steps
    if features.may_be_log.any():
        scouts = [descend(scaled, _SCOUTING_STEPS) for scaled in (start, posterior.start(1) / steps)]
        start = min(scouts, key=lambda scout: scout[0])[1]
    return posterior.tuning(descend(start, _STEPS)[1] * steps)
