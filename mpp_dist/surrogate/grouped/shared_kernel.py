"""The covariance that a group of outputs shares, and its tuning by MacKay's (1992) fixed-point steps.

It is the sum of a constant, a linear and a square term for each variable, and a Matérn 5/2 part of weight 1.
Each of `Features.cosines` counts as one more variable, so variables that act alike are learnt together.
Results far from the front and from the latest get more noise, so the model fits best where the search is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints, Features, power_transform

CONSTANT = 3.0
REMOTE_NOISE = 0.003
EVIDENCE = 2.0
"""A variable stands out from the others once it explains 1 + this many times its expected share."""

# For the linear terms, squares, mean, inverse squared length scales, noise and remote noise:
_LEAST = np.array([1e-9, 1e-9, 1e-9, 1e-5, 1e-8, 0])
_MOST = np.array([1e4, 1e4, 1e5, 50, 10, 10])
_PACE = np.array([1, 1, 1, 0.7, 1, 1])


@dataclass(frozen=True, slots=True)
class SharedKernel:
    power: float
    """The Box-Cox power of all positive variables."""
    trend_weights: Array
    """The prior variance of the coefficient of each of `trend_columns`."""
    curvatures: Array
    """The inverse squared length scale of each column of numbers, codes and cosines."""
    noise: float
    remote_noise: float
    """The further noise of a result, for each unit of its remoteness."""

    @classmethod
    def first_guess(cls, features: Features, power: float) -> "SharedKernel":
        """Return a kernel whose length scales grow with the square root of the dimension."""
        pooled = features.cosines.shape[1]
        numeric, width = features.numeric_count + pooled, len(features.owners) + pooled
        weights = np.repeat([3 / width, 0.1 / width, 10], [width, numeric, 1])
        return cls(power, weights, np.full(width, 8 / width), 1e-3, REMOTE_NOISE)


def bends_at(features: Features, power: float) -> Array:
    return features.bends(features.declared_powers + (power - 1) * features.may_be_log)


def trend_columns(centred: Array, features: Features) -> Array:
    """Return the columns, the numbers' squares, the cosines of those, and the numbers' mean.

    The mean is there because a mass or a cost grows with all variables.
    """
    numeric = features.numeric_count
    numbers = centred[..., :numeric]
    squares = numbers * numbers
    mean = numbers.sum(axis=-1, keepdims=True) / max(numeric, 1)
    return np.concatenate([centred, squares, squares @ features.cosines, mean], axis=-1)


def slopes_along_numbers(features: Features, centred: Array, by_centred: Array, by_trend: Array) -> Array:
    """Return a function's slopes along the numbers, given those along `centred` and its `trend_columns`."""
    numeric, width, cosines = features.numeric_count, centred.shape[-1], features.cosines.T
    by_columns, by_squares = by_centred + by_trend[:, :width], by_trend[:, width:-1]
    by_squares = by_squares[:, :numeric] + by_squares[:, numeric:] @ cosines
    by_numbers = by_columns[:, :numeric] + by_columns[:, len(features.owners) :] @ cosines
    return by_numbers + 2 * by_squares * centred[:, :numeric] + by_trend[:, -1:] / max(numeric, 1)


def matern(squares: Array) -> tuple[Array, Array]:
    """Return the correlation at these squared distances, and -2 times its slope. This overwrites them."""
    reach = np.sqrt(np.abs(squares, out=squares), out=squares)
    decay = np.exp(-reach)
    steepness = (1 + reach) * decay
    decay *= reach
    decay *= reach
    decay /= 3
    decay += steepness
    steepness /= 3
    return decay, steepness


class Factorisation:
    """A kernel's covariance at some points, as a Cholesky factor."""

    def __init__(
        self, features: Features, kernel: SharedKernel, at: EncodedPoints, remoteness: Array
    ) -> None:
        self.bends = bends_at(features, kernel.power)
        numbers = power_transform(at.logarithmic, self.bends)
        columns = np.hstack([numbers, at.codes, numbers @ features.cosines])
        self.centre = columns.mean(axis=0)
        self.centred = columns - self.centre
        self.trend = trend_columns(self.centred, features)
        scaled = self.centred * np.sqrt(kernel.curvatures)
        squares = scaled @ scaled.T
        self.norms = squares.diagonal().copy()
        squares *= -2
        squares += self.norms
        squares += self.norms[:, None]
        covariance, self.steepness = matern(squares)
        weighted = self.trend * np.sqrt(kernel.trend_weights)
        covariance += weighted @ weighted.T
        covariance += CONSTANT
        noise = kernel.noise + 1e-11 * covariance.diagonal().max()
        covariance.flat[:: len(at) + 1] += noise + kernel.remote_noise * remoteness
        self.factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")

    def whitened(self, values: Array) -> Array:
        whitened: Array = blas.dtrsm(1.0, self.factor, values, lower=True)
        return whitened

    def coefficients(self, whitened: Array) -> Array:
        """Return the inverse covariance times the values that were whitened."""
        coefficients: Array = blas.dtrsm(1.0, self.factor, whitened, lower=True, trans_a=True)
        return coefficients


class KernelTuner:
    """Improves `kernel` step by step. Each weight is multiplied by what it explains over what it should.

    A variable's weight is a floor that all share plus an excess of its own. The floor holds an output that
    depends on all variables a little, and the excesses one that depends on a few.
    """

    def __init__(
        self, features: Features, kernel: SharedKernel, at: EncodedPoints, remoteness: Array
    ) -> None:
        self._features, self._at, self._remoteness = features, at, remoteness
        self.kernel, self.state = kernel, Factorisation(features, kernel, at, remoteness)
        width = len(kernel.curvatures)
        self._sizes = np.array([width, len(kernel.trend_weights) - width - 1, 1, width, 1, 1])
        self._parts = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._floors = np.bincount(self._parts, self._weights()) / np.maximum(self._sizes, 1) / 2
        self._stride, self._slope = 0.4, 0.0

    def step(self, residuals: Array) -> None:
        """Move towards the likeliest kernel for these outputs, each of which has its own variance."""
        state, parts, outputs = self.state, self._parts, residuals.shape[1]
        whitened = state.whitened(residuals)
        alpha = state.coefficients(whitened / np.sqrt(outputs * (whitened**2).mean(axis=0) + 1e-200))
        inverse = lapack.dpotri(state.factor, lower=True)[0]
        inverse = inverse + inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
        seen, pull = self._traces(alpha @ alpha.T, alpha @ (alpha.T @ state.trend))
        due, push = self._traces(inverse, inverse @ state.trend)

        weights = self._weights()
        excess = weights - self._floors[parts]
        pooled = _ratio(*(np.bincount(parts, traces).astype(float) for traces in (seen, due))) ** _PACE
        doubt = EVIDENCE / np.sqrt(outputs) * np.abs(due) * (1 - np.abs(due) * weights).clip(0, 1)
        excess *= np.where(self._sizes[parts] > 1, _ratio(seen, due + doubt) ** _PACE[parts], pooled[parts])
        self._floors = (self._floors * pooled).clip(_LEAST, _MOST)
        weights = self._floors[parts] + excess.clip(0.05 * self._floors[parts], _MOST[parts])

        trend_weights, curvatures, noises = np.split(weights, [self._sizes[:3].sum(), -2])
        self.kernel = SharedKernel(
            self._next_power(outputs * (pull - push)), trend_weights, curvatures, *noises
        )
        self.state = Factorisation(self._features, self.kernel, self._at, self._remoteness)

    def _weights(self) -> Array:
        kernel = self.kernel
        return np.concatenate([kernel.trend_weights, kernel.curvatures, [kernel.noise, kernel.remote_noise]])

    def _traces(self, matrix: Array, by_trend: Array) -> tuple[Array, Array]:
        """Return the slopes of trace(matrix · covariance) along the weights, and half those along numbers.

        `by_trend` is the matrix times the trend's columns.
        """
        state, kernel = self.state, self.kernel
        centred, diagonal = state.centred, matrix.diagonal()
        steep = matrix * state.steepness
        by_curved = steep @ centred - steep.sum(axis=1)[:, None] * centred
        sums = (by_trend * state.trend).sum(axis=0), (by_curved * centred).sum(axis=0)
        by_trend *= kernel.trend_weights
        by_numbers = slopes_along_numbers(self._features, centred, by_curved * kernel.curvatures, by_trend)
        return np.concatenate([*sums, [diagonal.sum(), diagonal @ self._remoteness]]), by_numbers

    def _next_power(self, by_numbers: Array) -> float:
        """Step along the likelihood's slope, with a stride that halves whenever the slope turns."""
        power, numbers = self.kernel.power, self.state.centred[:, : by_numbers.shape[1]]
        nudged = power_transform(self._at.logarithmic, bends_at(self._features, power + 0.01))
        change = (nudged - nudged.mean(axis=0) - numbers) / 0.01
        # A change of a column's size alone is the weights' business.
        change -= numbers * (change * numbers).sum(axis=0) / ((numbers * numbers).sum(axis=0) + 1e-12)
        slope = float(np.vdot(by_numbers, change))
        self._stride *= 0.5 if slope * self._slope < 0 else 1.1
        self._slope = slope
        return float(np.clip(power + self._stride * np.tanh(slope / 3), -2, 3))


def _ratio(seen: Array, due: Array) -> Array:
    """Return seen / due within bounds, in a form that also suits length scales, whose due may be negative."""
    ratio: Array = np.clip(1 + (seen - due) / (np.abs(due) + 1e-200), 0.1, 30)
    return ratio
