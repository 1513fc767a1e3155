"""Hypervolume improvement: the volume that a point would add to a front, with the reference point at zero."""

from collections.abc import Callable

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.training_data import TrainingData, undominated

RAYS = 384
MOST_PARTS = 7
"""Halving a gap that will have more parts than this loses next to nothing."""
WIDEST = 3.0
"""A gap counts as at most this many times the median one, since a wider one may be a break in the front."""


class ExactImprovement:
    """Computes the improvement exactly, for two objectives, from the steps of the front."""

    def __init__(self, front: Array) -> None:
        first, second = np.minimum(front[np.argsort(front[:, 0], kind="stable")], 0).T
        self._edges = np.append(first, 0)
        self._heights = np.append(0, second)
        """The height of the step that ends at each edge."""
        self._areas = np.append(0, np.cumsum(np.diff(self._edges) * second))

    def __call__(self, costs: Array) -> Array:
        left, level = np.minimum(costs, 0)
        step = np.searchsorted(self._edges, left)
        # The last step that is still above the point ends what the point can add.
        last = np.maximum(np.searchsorted(-self._heights, -level) - 1, 0)
        under = self._areas[last] - self._areas[step] + (self._edges[step] - left) * self._heights[step]
        gain = under - level * (self._edges[last] - left)
        return np.where(last >= step, np.maximum(gain, 0), 0)


class EstimatedImprovement:
    """Estimates the improvement up to a factor, by random scalarisations (Zhang and Golovin, 2020).

    A volume is the mean, over rays from the reference point, of how far it reaches along each ray to the
    power of the dimension. The work grows only linearly with the number of objectives.
    """

    def __init__(self, front: Array, random: np.random.Generator) -> None:
        count = front.shape[1]
        rays = np.abs(random.standard_normal((count, RAYS if count > 1 else 1))) + 1e-3
        self._precision = np.float32 if count > 1 else np.float64
        inverse = (np.linalg.norm(rays, axis=0) / rays) ** count
        self._inverse = inverse.clip(max=1e18).astype(self._precision)
        self._covered = self._volumes(front.T).max(axis=0)

    def __call__(self, costs: Array) -> Array:
        volumes = self._volumes(costs)
        volumes -= self._covered
        return np.asarray(np.maximum(volumes, 0, out=volumes).mean(axis=-1), dtype=float)

    def _volumes(self, costs: Array) -> Array:
        depths = ((-costs).clip(0, 1e6) ** len(costs)).clip(max=1e18).astype(self._precision)[..., None]
        volumes: Array = depths[0] * self._inverse[0]
        for depth, inverse in zip(depths[1:], self._inverse[1:], strict=True):
            np.minimum(volumes, depth * inverse, out=volumes)
        return volumes


def hypervolume_improvement(front: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Return a function from costs, shape (objectives, ...), to what each point would add to `front`.

    `front` is non-dominated, and has the shape (points, objectives).
    """
    return ExactImprovement(front) if front.shape[1] == 2 else EstimatedImprovement(front, rng)


def designs_to_come(data: TrainingData, progress: float) -> int:
    """Estimate how many more designs will join the front, from how many of the later results did."""
    if progress <= 0:
        return 0
    half = len(data) // 2
    return round(len(data) * (1 / progress - 1) * (data.front >= half).sum() / (len(data) - half))


def placeholders(front: Array, to_come: int, rng: np.random.Generator) -> Array:
    """Return costs that reserve one end part of each gap that should be cut into an odd number of parts.

    The greatest gain always lies in the middle of a gap. Yet a gap that will get two more designs is best cut
    in thirds, and halving it first leaves one half twice as wide as the other parts.
    If these costs count as designs of the front, the greatest gain lies at a cut of the rest of that gap.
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
