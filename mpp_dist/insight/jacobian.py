"""The slopes of a fit's residuals at one design, and their uncertainty, from the results near it.

With s as a neighbour's offset, the change in the residuals is J s + e(s). The remainder e is curvature and
the solver's noise. With u = s / length, its covariance between two neighbours is proportional to

    K(u, w) = (u·w)² + (u·w)³ + noise² (1 + δ) + |u|⁸ δ,

where δ is 1 for a neighbour with itself. Generalised least squares then gives Jᵀ = (SᵀK⁻¹S)⁻¹ SᵀK⁻¹ Δr, so a
far neighbour counts for little, and so does one that is too near to rise above the noise. The length and the
noise are those with the greatest restricted likelihood.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mpp_dist.problem import Array

SPARE = 3
"""It takes this many more neighbours than variables to judge the slopes as well as to find them."""
_LENGTHS = 4.0 ** np.arange(-3, 2)
_NOISE_OFFSETS = 10.0 ** np.arange(-7, 0)
"""The offsets at which curvature would be as large as the noise."""
_JITTER = 1e-10
_UNSEEN = 1e-13
"""A direction that the neighbours span less than this, relative to the best, has no known slope."""


@dataclass(frozen=True, slots=True)
class Jacobian:
    """Has `slopes` in the shape (residuals, variables).

    Along a direction v, the expected length of the error in ``slopes @ v`` is that of ``errors @ v``.
    """

    slopes: Array
    errors: Array


def neighbour_counts(variables: int) -> list[int]:
    """Return the sizes of the neighbourhoods to try. The largest is bounded, as the work is cubic in it."""
    return [min(factor * (variables + 2), variables + 200) for factor in (2, 4, 8)]


def local_jacobian(offsets: Array, changes: Array) -> Jacobian:
    """Return the slopes, given each neighbour's offset and its residuals' changes as rows, nearest first.

    One result beyond a jump can spoil a large neighbourhood, and a small one may lie along a line. The one
    that leaves the least uncertainty is used.
    """
    # Rotating the residuals into the span of their changes keeps all lengths, and makes a long curve cheap.
    basis, triangle = np.linalg.qr(changes.T)
    found = []
    for count in sorted({min(count, len(offsets)) for count in neighbour_counts(offsets.shape[1])}):
        near = offsets[:count], triangle.T[:count]
        first = _likeliest(*near, [np.ones(offsets.shape[1])])
        # A variable with a steep slope tends to have a strong curvature too.
        steepness = np.linalg.norm(first.slopes, axis=0)
        steepness = np.maximum(steepness / (steepness.max() or 1), 1e-3)
        found.append(_likeliest(*near, [steepness**power for power in (0, 0.5, 1)]))
    best = min(found, key=lambda each: np.log(np.linalg.norm(each.errors, axis=0) + 1e-300).sum())
    return Jacobian(basis @ best.slopes, best.errors)


def _likeliest(offsets: Array, changes: Array, scalings: list[Array]) -> Jacobian:
    fits = (
        _regression(offsets, changes, _covariance(offsets * scales / length, (offset / length) ** 2))
        for scales, length, offset in itertools.product(scalings, _LENGTHS, _NOISE_OFFSETS)
    )
    return min(fits, key=lambda fit: fit[0])[1]


def _covariance(scaled: Array, noise: float) -> Array:
    dots = scaled @ scaled.T
    # The centre's own noise is in every change.
    shared = dots**2 + dots**3 + noise**2
    covariance: Array = shared + np.diag(noise**2 + dots.diagonal() ** 4 + _JITTER * shared.diagonal())
    return covariance


def _regression(offsets: Array, changes: Array, covariance: Array) -> tuple[float, Jacobian]:
    """Return the negative logarithm of the restricted likelihood, and the generalised least-squares fit."""
    factor = cholesky(covariance, lower=True, check_finite=False)
    design, targets = (
        solve_triangular(factor, x, lower=True, check_finite=False) for x in (offsets, changes)
    )
    left, singular, axes = np.linalg.svd(design, full_matrices=False)
    is_seen = singular > _UNSEEN * singular[0]
    explained = (left * is_seen).T @ targets
    rest, spare = ((targets - left @ explained) ** 2).sum() + 1e-300, len(offsets) - is_seen.sum()
    loss = spare / 2 * np.log(rest) + np.log(factor.diagonal()).sum() + np.log(singular[is_seen]).sum()
    inverse = axes / np.where(is_seen, singular, 1)[:, None]
    errors = np.sqrt(rest / (spare - 2)) * inverse
    slopes = explained.T @ inverse
    errors[~is_seen] = axes[~is_seen] * (np.linalg.norm(slopes) or 1)
    return float(loss), Jacobian(slopes, errors)
