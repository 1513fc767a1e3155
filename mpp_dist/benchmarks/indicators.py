"""Quality indicators of a set of points, which has the shape (points, objectives). Objectives are costs."""

import math

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from mpp_dist.errors import StudyError


def gamma(points: ArrayLike, front: ArrayLike) -> float:
    """Return the convergence γ: the points' mean distance to `front`. It is infinite if there are none."""
    found, true = _pair(points, front)
    return float(KDTree(true).query(found)[0].mean()) if len(found) else math.inf


def delta(points: ArrayLike, front: ArrayLike) -> float:
    """Return the spread Δ (eq. 13), which is 0 for evenly spaced points that reach both ends of `front`."""
    found, true = _pair(points, front)
    if true.shape[1] != 2:
        raise StudyError(f"Δ is defined for two objectives, got {true.shape[1]}; use igd_plus or hypervolume")
    if not len(found):
        return math.inf
    found, true = (rows[np.lexsort((-rows[:, 1], rows[:, 0]))] for rows in (found, true))
    ends = float(np.linalg.norm(found[[0, -1]] - true[[0, -1]], axis=1).sum())
    gaps = np.linalg.norm(np.diff(found, axis=0), axis=1)
    uneven = float(np.abs(gaps - gaps.mean()).sum()) if len(gaps) else 0.0
    whole = ends + float(gaps.sum())
    return (ends + uneven) / whole if whole else 0.0


def igd_plus(points: ArrayLike, front: ArrayLike) -> float:
    """Return IGD+: the mean amount by which the best of `points` is worse than each point of `front`."""
    found, true = _pair(points, front)
    return float(moocore.igd_plus(found, ref=true)) if len(found) else math.inf


def hypervolume(points: ArrayLike, reference: ArrayLike) -> float:
    """Return the volume that `points` dominate, up to the `reference` point."""
    found, corner = _pair(points, [np.asarray(reference, dtype=float)])
    return float(moocore.hypervolume(found, ref=corner[0])) if len(found) else 0.0


def hypervolume_share(points: ArrayLike, front: ArrayLike) -> float:
    """Return the hypervolume as a share of `front`'s, scaled to its ideal and nadir, with reference 1.1."""
    found, true = _pair(points, front)
    ideal, span = true.min(axis=0), np.ptp(true, axis=0)
    span[span == 0] = 1.0
    reference = np.full(len(ideal), 1.1)
    return hypervolume((found - ideal) / span, reference) / hypervolume((true - ideal) / span, reference)


def _pair(points: ArrayLike, others: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    found, true = np.asarray(points, dtype=float), np.asarray(others, dtype=float)
    if true.ndim != 2 or not true.size:
        raise StudyError(f"expected a front of shape (points, objectives), got shape {true.shape}")
    if not found.size:
        found = found.reshape(0, true.shape[1])
    if found.shape[1:] != true.shape[1:]:
        raise StudyError(f"expected points of shape (points, {true.shape[1]}), got shape {found.shape}")
    if not (np.isfinite(found).all() and np.isfinite(true).all()):
        raise StudyError("a point is not finite; leave failed evaluations out")
    return found, true
