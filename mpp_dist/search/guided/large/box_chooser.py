"""Chooses where on the front a proposal aims: a box at one of its ends, or in one of its gaps."""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.search.guided.front_extent import FrontExtent
from mpp_dist.surrogate.training_data import Rows, TrainingData, recency_weights, undominated

LEAST_MARGIN, MOST_MARGIN = 0.1, 30.0
"""The reference point lies beyond the front by a multiple of its extent, which is drawn between these. A
distant one makes an end's box ask for one objective alone, so that a short front soon grows to its length."""
LEAST_END_CHANCE, MOST_END_CHANCE, END_RESPONSE = 0.05, 0.3, 6.0
"""An end's chance rises from the least by this many times the share of the extent that it lately advanced."""
VISIT_RADIUS, VISIT_MEMORY = 0.1, 60.0
"""A result is a visit to the costs within this share of the extent, and fades over this many more results."""
LEAST_SIDE, MOST_SIDE = 0.003, 0.3
"""A gap's sides count as within these shares of the extent. A wider gap may be a break in the front."""
ANCHORS = 64
_VISITS = 200


class BoxChooser:
    """Favours the ends that still advance, and the large gaps in which few results have lately landed.

    A gap or an end that can't be improved would otherwise draw proposals for ever.
    """

    def __init__(self, data: TrainingData) -> None:
        self._known = FrontExtent.of(data)
        self.extent = self._known.extent
        rows = np.flatnonzero(~data.failed)[-_VISITS:]
        self._visited, self._recency = data.costs(rows), recency_weights(len(rows), VISIT_MEMORY)
        feasible = np.union1d(rows[~data.violations(rows).any(axis=1)], data.front)
        earlier = feasible[feasible < len(data) - max(30, len(data) // 6)]
        self._earlier_ideal = data.costs(earlier).min(axis=0, initial=np.inf)

    def reference(self, progress: float, rng: np.random.Generator) -> Array:
        """Return a reference point. The farthest are left out as the budget runs out."""
        margin = LEAST_MARGIN * (MOST_MARGIN / LEAST_MARGIN) ** (rng.random() * (1 - 0.8 * progress**2))
        reference: Array = self._known.nadir + margin * self.extent
        return reference

    def corner(self, reference: Array, expected: Array, rng: np.random.Generator, *, any_end: bool) -> Array:
        """Return the far corner of a box that neither the front nor the `expected` costs dominate.

        With `any_end`, the ends that have stalled are as likely as if they still advanced.
        """
        front = np.vstack([self._known.front, expected])
        front = front[(front < reference).all(axis=1)]
        if not len(front):
            return reference
        front = front[undominated(front)]
        anchors = front[np.union1d(rng.permutation(len(front))[:ANCHORS], front.argmin(axis=0))]
        order = rng.permutation(len(reference))
        found = np.vstack([corners(front, anchors, reference, way) for way in (order, order[::-1])])
        anchors, at_end = np.vstack([anchors, anchors]), (found == reference).any(axis=1)

        advance = np.inf if any_end else ((self._earlier_ideal - anchors) / self.extent).max(axis=1)
        ends = np.clip(LEAST_END_CHANCE + END_RESPONSE * advance, LEAST_END_CHANCE, MOST_END_CHANCE)
        ends = at_end * ends * 2 / max(at_end.sum(), 1)
        gaps = ~at_end * _gap_areas(front, found, self.extent) / (1 + self.visits(anchors))
        chances = ends + (1 - ends.sum()) * gaps / (gaps.sum() + 1e-300)
        picked: Array = found[rng.choice(len(found), p=chances / chances.sum())]
        return picked

    def visits(self, costs: Array) -> Array:
        """Return about how many results, feasible or not, have lately landed near each row of costs."""
        offsets = (costs[:, None] - self._visited) / (VISIT_RADIUS * self.extent)
        visits: Array = np.exp(-(offsets**2).sum(axis=2)) @ self._recency
        return visits


def _gap_areas(front: Array, far_corners: Array, extent: Array) -> Array:
    """Return the square of the geometric mean side of the gap between each corner and the designs beside it.

    A long, flat tail of the front thus counts for little.
    """
    beside = (front <= far_corners[:, None]).all(axis=2, keepdims=True)
    sides = (far_corners - np.where(beside, front, np.inf).min(axis=1)) / extent
    areas: Array = sides.clip(LEAST_SIDE, MOST_SIDE).prod(axis=1) ** (2 / len(extent))
    return areas


def corners(front: Array, anchors: Array, reference: Array, order: Rows) -> Array:
    """Return the far corner of an undominated box at each anchor, grown along the objectives in `order`."""
    grown = anchors.copy()
    for axis in order:
        inside = np.delete(front < grown[:, None], axis, axis=2).all(axis=2)
        grown[:, axis] = np.where(inside, front[:, axis], np.inf).min(axis=1)
        grown[:, axis] = np.minimum(grown[:, axis], reference[axis])
    return grown
