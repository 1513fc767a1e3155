"""Plans the last designs of a front of two objectives, so that they end up evenly spaced.

The greatest gain always lies in the middle of a gap. Yet a gap that will get two more designs is best cut in
thirds, and halving it first leaves one half twice as wide as the other parts.
"""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.training_data import TrainingData, undominated

MOST_PARTS = 7
"""Halving a gap that will have more parts than this loses next to nothing."""
WIDEST = 3.0
"""A gap counts as at most this many times the median one, since a wider one may be a break in the front."""


def designs_to_come(data: TrainingData, progress: float) -> int:
    """Estimate how many more designs will join the front, from how many of the later results did."""
    if progress <= 0:
        return 0
    half = len(data) // 2
    return round(len(data) * (1 / progress - 1) * (data.front >= half).sum() / (len(data) - half))


def placeholders(front: Array, to_come: int, rng: np.random.Generator) -> Array:
    """Return costs that reserve one end part of each gap that should be cut into an odd number of parts.

    If they count as designs of the front, the greatest gain lies at a cut of the rest of that gap.
    """
    if front.shape[1] != 2 or len(front) < 2 or not 0 < to_come < MOST_PARTS * len(front):
        return front[:0]
    front = front[undominated(front)]
    front = front[front[:, 0].argsort()]
    spans = np.diff(front, axis=0)
    areas = np.abs(spans.prod(axis=1))
    if not areas.any():
        return front[:0]
    # A gap in n parts still lacks about 1/n of its area, so the designs go where one more part gains most.
    cuts = np.arange(1, MOST_PARTS + 2)
    gains = np.minimum(areas, WIDEST**2 * np.median(areas))[:, None] / (cuts * (cuts + 1))
    parts = 1 + (gains >= np.sort(gains, axis=None)[-min(to_come, gains.size)]).sum(axis=1)
    odd = (parts % 2 == 1) & (parts > 1) & (parts <= MOST_PARTS)
    shares = np.where(rng.random(odd.sum()) < 0.5, 1 / parts[odd], 1 - 1 / parts[odd])
    reserved: Array = front[:-1][odd] + shares[:, None] * spans[odd]
    return reserved
