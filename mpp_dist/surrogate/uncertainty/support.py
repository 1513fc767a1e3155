"""Checks that results lie near a design's tails, since a model may be sure and wrong where it has none."""

import numpy as np
from scipy.special import ndtr

from mpp_dist.problem import Array
from mpp_dist.surrogate.linalg import distances
from mpp_dist.surrogate.training_data import Mask
from mpp_dist.surrogate.uncertainty.part_model import PartModel
from mpp_dist.surrogate.uncertainty.tails import Sides, Tails

RESULTS_PER_NINE = 10
FARTHEST, FARTHEST_SHARE = 1.5, 0.1
"""A tail may lie beyond all results by this many deviations of the scatter, or this share of their span."""
UNAFFECTED = 40
"""A margin of this many of its standard deviations needs no result in its tail."""
WIDEST_INTERVAL, CAUTIOUS = 2.0, 3.0
"""A wider interval of β shows a model that doesn't know the tail, and whose errors there need not be normal.
The limit must then hold with this many deviations to spare, which span 95% of any unimodal distribution
(Vysochanskij and Petunin, 1980)."""


def is_witnessed(model: PartModel, sides: Sides, point: Array, tails: Tails) -> Mask:
    """Return, for each side of a limit, whether some result lies about as far out as one design's tail."""
    count = sides.limits
    margins, reserves, slopes, _, directions, _ = (each[:count, 0] for each in tails)
    reached = model.parts.scores(point, model.results) @ directions.T
    beyond = np.minimum(sides.betas[:count], margins / slopes) - reached.max(axis=0)
    witnessed = beyond <= np.maximum(FARTHEST, FARTHEST_SHARE * np.ptp(reached, axis=0))
    witnessed |= margins > UNAFFECTED * slopes
    for side, name in enumerate(sides.names[:count]):
        warp, sign = model.warps[sides.rows[side]], sides.signs[side]
        limit = model.problem.flat.constraints[name].limits[int(sign < 0)]
        if warp.power not in (None, 1) and (limit - warp.origin) / warp.unit <= 0:
            # This warp rules a failure out, and squeezes whatever lies beyond the worst result.
            worst = (sign * (warp.forward(model.values(name)) - sides.levels[side])).min()
            witnessed[side] &= reserves[side] + slopes[side] / 2 >= worst - tails.deviations[side, 0]
    found: Mask = witnessed | model.are_exact(sides.names[:count])
    return found


def is_supported(
    model: PartModel, sides: Sides, point: Array, tails: Tails, intervals: Array, failures: Array
) -> Mask:
    """Return, for each side of a limit, whether the results can vouch for one design's chance.

    Args:
        model, sides, point, tails: as for `is_witnessed`.
        intervals: the least and the greatest β of each side, and the `CAUTIOUS` one, as three rows.
        failures: the parts whose simulations failed.
    """
    betas, (low, high, cautious), results = sides.betas[: sides.limits], intervals, model.results
    supported = is_witnessed(model, sides, point, tails)
    supported &= (cautious >= betas) | (high <= betas) | (high - low <= WIDEST_INTERVAL)
    supported &= len(results) >= RESULTS_PER_NINE * -np.log10(ndtr(-betas)) - 1e-6
    if len(failures):
        scores = np.minimum(betas, high).clip(0)[:, None] * tails.directions[: sides.limits, 0]
        deciding = model.parts(point[None], scores)[0]
        supported &= distances(deciding, results).min(axis=1) <= distances(deciding, failures).min(axis=1)
    found: Mask = supported | model.are_exact(sides.names[: sides.limits])
    return found
