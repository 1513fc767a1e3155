"""Maximises a `BoxGain` inside a trust region, by L-BFGS-B on all numeric variables at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from mpp_dist.problem import Array
from mpp_dist.problem.space import Space
from mpp_dist.search.guided.box_gain import BoxGain, hazard
from mpp_dist.surrogate.failure_classifier import FailureClassifier
from mpp_dist.surrogate.features import Features

BLUR = 0.1
_LEAST_BLUR = 0.04
_NUDGE = 1e-3


def climb(
    gain: BoxGain, failures: FailureClassifier | None, space: Space, start: Array, radius: float, steps: int
) -> Array:
    """Return a better design, with each variable within about `radius` of `start` on the model's scale.

    Integers and choices of sizes move as real numbers at first. They are then rounded, in stages if they are
    the majority, and the variables that are still free make up for it.
    """
    features = gain.model.features
    if not features.numeric_count:
        return start
    encoded, discrete = features.encoded(start[None]), space.discrete[features.numeric]
    numbers = encoded.plain[0]
    reach = radius / gain.model.stretch(encoded)
    least = 1 / np.maximum(np.array(space.levels)[features.numeric] - 1, 1) * discrete
    low, high = (numbers + np.maximum(reach, least) * [[-1], [1]]).clip(0, 1)
    success = _linear_success(failures, features, space, start) if failures else None

    def ascend(free: Array, count: int, blur: Array | float = 0.0) -> None:
        origin, unit = numbers[free], reach[free] / 3

        def loss(move: Array) -> tuple[float, Array]:
            numbers[free] = origin + unit * move
            value, slopes = gain.differentiate(features.with_numbers(numbers[None], encoded.codes), blur)
            if success:
                log_chance, chance_slopes = success(numbers)
                value, slopes = value + log_chance, slopes + chance_slopes
            return -value, -unit * slopes[free]

        if len(free) and count:
            bounds = np.column_stack([low[free] - origin, high[free] - origin]) / unit[:, None]
            options = {"maxfun": count, "maxls": 15, "ftol": 1e-6}
            found = minimize(loss, 0 * origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            numbers[free] = origin + unit * np.nan_to_num(found.x)

    def rounded() -> Array:
        return space.snap(features.nearest(numbers, start)[None])

    free = np.ones(len(numbers), dtype=bool)
    # Each result is a pinpoint of certainty, in which a climb would stay. Its first half therefore has at
    # least the uncertainty of a design a little aside.
    aside = numbers + BLUR * reach * np.where(numbers > 0.5, -1, 1)
    blur = gain.model.differentiate(features.with_numbers(aside[None].clip(0, 1), encoded.codes))[1]
    ascend(np.flatnonzero(free), steps // 2, np.hypot(blur, _LEAST_BLUR * gain.model.variations))
    # A model that is all but exact makes each limit a cliff, which must be approached by degrees.
    for share in (0.2, 0.03):
        floor = share * _LEAST_BLUR * gain.model.variations
        if (floor > blur).mean() > 0.2:
            ascend(np.flatnonzero(free), steps // 3, floor)
    ascend(np.flatnonzero(free), steps // 2)
    for share in (0.5, 0.5, 0.5, 1) if discrete.mean() > 0.5 else (1,):
        if (free & discrete).any():
            whole = features.encoded(rounded()).plain[0]
            shifts = np.abs(whole - numbers) / reach
            fixed = free & discrete & (shifts <= np.quantile(shifts[free & discrete], share))
            numbers[fixed], free[fixed] = whole[fixed], False
            ascend(np.flatnonzero(free), steps // 3)
    point: Array = rounded()[0]
    return point


def _linear_success(
    failures: FailureClassifier, features: Features, space: Space, start: Array
) -> Callable[[Array], tuple[float, Array]]:
    """Return the log chance of success and its slopes, taking the failing region's edge to be flat."""
    origin = features.encoded(start[None]).plain[0]
    nudges = np.where(origin > 0.5, -_NUDGE, _NUDGE)
    points = np.tile(start, (len(origin) + 1, 1))
    points[np.arange(len(origin)), features.numeric] += nudges * ~space.unordered[features.numeric]
    safeties = failures.safety(points)
    slopes = (safeties[:-1] - safeties[-1]) / nudges

    def success(numbers: Array) -> tuple[float, Array]:
        safety = safeties[-1] + slopes @ (numbers - origin)
        return failures.caution * log_ndtr(safety), failures.caution * hazard(safety) * slopes

    return success
