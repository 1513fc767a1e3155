"""A local model of every residual, which is linear with few points and learns curvature from more.

With s and t as scaled offsets from the centre, in units of a `length`, the residuals' changes from the centre
are Gaussian processes that share the kernel

    k(s, t) = A s·t + (s·t)² + B q(s, t).

The first two terms prefer the quadratic whose Hessian has the least Frobenius norm, as POUNDERS does (Wild
2017). The third is the spline -|s - t|⁵ without its Taylor terms up to the second order at the centre. It
stands for all that a quadratic misses, so that far results count for less.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mpp_dist.problem import Array

SLOPE_VARIANCE, REST_VARIANCE = 4.0, 0.1
"""A, and the usual B."""
SMALLER_RESTS = (1e-3, 1e-5)
"""The other values of B that are tried, for residuals that are nearly quadratic."""
LENGTHS = 4.0 ** np.arange(-4, 3)
NOISES = (0.01, 0.1, 1.0)
"""The noise levels that are tried, as shares of the typical change from the centre to its neighbours."""
LENGTH_PENALTY, NOISE_PENALTY, REST_PENALTY = 0.3, 5.0, 1.0
"""The negative log priors: of a length for each square of its logarithm, of any noise, and of a smaller B."""
LEAST_SLOPE = 0.01
"""For the scales, a variable's slope counts as at least this share of the steepest."""
_JITTER = 1e-13


def _rest(a: Array, b: Array, dot: Array) -> Array:
    """Return q(s, t), given the lengths of s and t and their dot product."""
    apart = np.maximum(a * a + b * b - 2 * dot, 0)
    taylor = a**5 + b**5 - 5 * (a**3 + b**3) * dot + (a + b) * (2.5 * (a * b) ** 2 + 7.5 * dot**2)
    return taylor - apart**2.5


def _terms(first: Array, second: Array) -> tuple[Array, Array]:
    dot = first @ second.T
    return dot, _rest(np.linalg.norm(first, axis=1)[:, None], np.linalg.norm(second, axis=1), dot)


@dataclass(frozen=True, slots=True)
class LocalKernel:
    """The kernel's settings.

    Attributes:
        length: about how far the residuals are linear.
        noise: the distance over which they change by as much as their noise.
        scales: the factors that turn offsets in the unit cube into those in which distances are measured.
        rest: B above.
    """

    length: float = 1.0
    noise: float = 0.0
    scales: Array | float = 1.0
    rest: float = REST_VARIANCE

    def between(self, dot: Array, rest: Array) -> Array:
        dot = dot / self.length**2
        return dot * (SLOPE_VARIANCE + dot) + self.rest / self.length**5 * rest

    @property
    def noise_variance(self) -> float:
        return SLOPE_VARIANCE * (self.noise / self.length) ** 2

    def factor(self, dot: Array, rest: Array) -> Array:
        """Return the lower Cholesky factor for known offsets. The centre's own noise is in every change."""
        matrix = self.between(dot, rest) + self.noise_variance * (1 + np.eye(len(dot)))
        matrix[np.diag_indices(len(dot))] *= 1 + _JITTER * len(dot)
        return cholesky(matrix, lower=True, check_finite=False)

    def variances(self, known: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the variance at each of `offsets` before and after the results at `known`."""
        known, offsets = known * self.scales, offsets * self.scales
        sizes = np.linalg.norm(offsets, axis=1)
        prior = self.between(sizes**2, _rest(sizes, sizes, sizes**2))
        explained = _solved(self.factor(*_terms(known, known)), self.between(*_terms(known, offsets)))
        return prior, np.maximum(prior - (explained**2).sum(axis=0), 0)

    def directions(self, known: Array) -> Array:
        """Return directions as rows, from the one with the least known slope to the best known."""
        known = known * self.scales
        explained = _solved(self.factor(*_terms(known, known)), known)
        return np.linalg.eigh(explained.T @ explained)[1].T / self.scales


def _solved(factor: Array, right: Array) -> Array:
    return solve_triangular(factor, right, lower=True, check_finite=False) if len(factor) else right


class ResidualModel:
    """Predicts the residuals, and then the margins of any limits, at an offset from the centre.

    The residuals are rotated into the span of the known ones, which keeps every sum of squares. A long curve
    then costs one QR factorisation, and no more.

    Attributes:
        count: how many of the predictions are residuals.
        total: the predicted sum of squares at the centre.

    Args:
        offsets: of the known results from the centre, nearest first, in the shape (results, variables).
        residuals, margins: a row for the centre, and then one for each result.
    """

    def __init__(self, offsets: Array, residuals: Array, margins: Array) -> None:
        rows = np.vstack([residuals[0], residuals[1:] - residuals[0]])
        if rows.shape[1] > len(rows):
            rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
        self.offsets, self.count = offsets, rows.shape[1]
        self._centre = np.append(rows[0], margins[0])
        changes = np.hstack([rows[1:], margins[1:] - margins[0]])
        self._fit(1.0, changes, map(LocalKernel, LENGTHS))
        if len(offsets) >= offsets.shape[1]:
            # This is halfway to Moré's (1978) scaling by the Jacobian's columns, which trusts them too much.
            slopes = np.linalg.norm(self.linearised(0 * offsets[0])[1][: self.count], axis=0)
            scales = np.sqrt(np.maximum(slopes / (slopes.max() or 1), LEAST_SLOPE))
            self._fit(scales / np.exp(np.log(scales).mean()), changes, map(LocalKernel, LENGTHS))
        near = float(np.median(self._sizes[: offsets.shape[1] + 1]))
        lengths = LENGTHS[self.kernel.length <= LENGTHS][:4]
        noisy = [LocalKernel(length, near * share) for length in lengths for share in NOISES]
        lengths = LENGTHS[np.abs(np.log2(LENGTHS / self.kernel.length)) < 5]
        smooth = [LocalKernel(length, rest=rest) for length in lengths for rest in SMALLER_RESTS]
        self._fit(self.kernel.scales, changes, [self.kernel, *noisy, *smooth])
        # The best result was probably lucky, so the estimate of its own noise is taken out.
        self._centre += self.kernel.noise_variance * self._weights.sum(axis=0)
        self.total = float(self._centre[: self.count] @ self._centre[: self.count])

    def _fit(self, scales: Array | float, changes: Array, kernels: Iterable[LocalKernel]) -> None:
        """Fit with the likeliest of the kernels, for one unknown amplitude of all residuals."""
        self._scaled = self.offsets * scales
        self._sizes = np.linalg.norm(self._scaled, axis=1)
        terms = _terms(self._scaled, self._scaled)

        def loss(kernel: LocalKernel) -> float:
            try:
                factor = kernel.factor(*terms)
            except np.linalg.LinAlgError:
                return np.inf
            squares = (_solved(factor, changes[:, : self.count]) ** 2).sum()
            penalty = LENGTH_PENALTY * np.log(kernel.length) ** 2 + NOISE_PENALTY * bool(kernel.noise)
            penalty += REST_PENALTY * (kernel.rest != REST_VARIANCE)
            return len(changes) / 2 * np.log(squares + 1e-300) + np.log(factor.diagonal()).sum() + penalty

        self.kernel: LocalKernel = replace(min(kernels, key=loss), scales=scales)
        factor = self.kernel.factor(*terms)
        whitened = _solved(factor, changes)
        self._amplitudes = np.sqrt((whitened**2).mean(axis=0))
        self._weights = solve_triangular(factor.T, whitened, check_finite=False)

    def errors(self, offset: Array) -> Array:
        """Return the standard deviation of each prediction at one offset."""
        variance = self.kernel.variances(self.offsets, offset[None])[1] + self.kernel.noise_variance
        return np.sqrt(variance) * self._amplitudes

    def values(self, offsets: Array) -> Array:
        """Return the predictions, in the shape (offsets, residuals and margins)."""
        return (
            self._centre
            + self.kernel.between(*_terms(offsets * self.kernel.scales, self._scaled)) @ self._weights
        )

    def linearised(self, offset: Array) -> tuple[Array, Array]:
        """Return the predictions at one offset, and their slopes as (residuals and margins, variables)."""
        offset = offset * self.kernel.scales
        a, b, dot, length = np.sqrt(offset @ offset), self._sizes, self._scaled @ offset, self.kernel.length
        cubed = np.maximum(a * a + b * b - 2 * dot, 0) ** 1.5
        # The kernel's gradient has a part along each known offset, and a part along this one.
        theirs = 5 * (cubed - a**3 - b**3) + 15 * (a + b) * dot
        own = 5 * (a**3 - cubed + b**3) - 15 * a * dot + 7.5 * (a * b * b + dot**2 / (a or 1))
        rest = self.kernel.rest / length**5
        theirs = rest * theirs + (SLOPE_VARIANCE + 2 * dot / length**2) / length**2
        gradients = theirs[:, None] * self._scaled + np.outer(rest * own, offset)
        values = self._centre + self.kernel.between(dot, _rest(a, b, dot)) @ self._weights
        return values, self._weights.T @ gradients * self.kernel.scales
