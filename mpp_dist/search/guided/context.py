"""What the searches on small and on large problems share: a proposal's inputs, the limits and the front."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.guided.effort import Effort
from mpp_dist.search.strategy import Streams
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.model import Model
from mpp_dist.surrogate.training_data import WINDOW, TrainingData, spread, undominated

FRONT_SIZE = 600
_STEEPEST = 1000
"""A design that loses this many times more in one objective than it gains in another is no end of a front."""


@dataclass(frozen=True, slots=True)
class Context:
    """All that one proposal may depend on, beside the fitted models.

    Attributes:
        pending: the points whose results the models have not seen.
        progress: the share of the budget that is spent.
        allowed: whether a design is new and valid. It calls the user's `valid`, so ask about the best first.
        project: moves points onto the limits on formulas of variables alone, where it can.
    """

    space: Space
    pending: Array
    progress: float
    effort: Effort
    streams: Streams
    allowed: Callable[[Key], bool]
    project: Callable[[Array], Array]


class WarpedLimits:
    """Every finite limit of the modelled outputs, on the scale of its output's warp.

    Attributes:
        rows, sides: each limit's row among the model's outputs, and 1 for a lower limit or -1 for an upper.
        bands: the distance to the same output's other limit. It is infinite if there is none.
    """

    def __init__(self, surrogates: Surrogates[Model]) -> None:
        warps = surrogates.model.warps
        sides = [
            (row, side, float(warps[row].forward(limits[column])))
            for side, limits in zip((1.0, -1.0), np.array(surrogates.data.problem.limits).T, strict=True)
            for row, column in enumerate(surrogates.columns)
            if np.isfinite(limits[column])
        ]
        rows, self.sides, self._values = np.array(sides).reshape(-1, 3).T[:, :, None]
        self.rows = rows[:, 0].astype(np.intp)
        bands = np.bincount(self.rows, -(self.sides * self._values)[:, 0])
        self.bands = np.where(np.bincount(self.rows) == 2, bands, np.inf)[self.rows, None]

    def slacks(self, mean: Array) -> Array:
        """Return how far inside each limit these means lie, in the shape (limits, points)."""
        return (self.sides * (mean[self.rows] - self._values)).clip(-1e9, 1e9)


@dataclass(frozen=True, slots=True)
class FrontExtent:
    """The front and its size, in costs. While it is empty or small, its size is guessed from other designs.

    Attributes:
        front: a bounded number of its points, in the shape (points, objectives).
        floors: for each cost, a value that it probably can't fall below, whatever a smooth model says. That
            is a best cost that several designs share, or else zero for a cost that was never negative.
    """

    front: Array
    nadir: Array
    extent: Array
    floors: Array

    @classmethod
    def of(cls, data: TrainingData) -> "FrontExtent":
        costs = data.costs
        good = np.flatnonzero(data.complete)
        early, late = costs(good[:200]), costs(good[-WINDOW:])
        least = costs(good).min(axis=0)
        at_best = late - least <= 1e-9 * (late[-50:] - least).mean(axis=0)
        # A stepped output shares all of its values, so its best so far is no sign of a floor.
        others = [column[~best] for column, best in zip(late.T, at_best.T, strict=True)]
        stepped = np.array([len(np.unique(values)) < len(values) / 2 for values in others])
        shared = (at_best.sum(axis=0) > 2) & ~stepped
        # With one objective, a floor at its best would leave nothing to gain.
        floors = np.where(shared & (len(least) > 1), least, np.where(least >= 0, 0, -np.inf))

        usual = _usual_spread(early)
        if not len(data.front):
            return cls(early[:0], early.max(axis=0), np.maximum(np.ptp(early, axis=0), usual), floors)
        leaders = data.leaders
        ends = leaders[costs(leaders).argmin(axis=0)]
        front = costs(np.union1d(spread(leaders, FRONT_SIZE), ends))
        ideal = front.min(axis=0)
        scaled = (front - ideal) / np.maximum(np.ptp(front, axis=0), 1e-6 * usual)
        core = front[undominated(scaled + scaled.sum(axis=1, keepdims=True) / _STEEPEST)]
        nadir = core.max(axis=0)
        small = len(core) <= 2 * len(ideal)
        return cls(front, nadir, np.maximum(nadir - ideal, usual if small else 1e-4 * usual), floors)


def _usual_spread(costs: Array) -> Array:
    """Return each cost's median absolute deviation, or another positive size where that is zero."""
    usual = np.median(np.abs(costs - np.median(costs, axis=0)), axis=0)
    whole = np.ptp(costs, axis=0)
    usual = np.where(usual > 0, usual, np.where(whole > 0, whole, 1))
    return np.maximum(usual, 1e-9 * np.abs(costs).min(axis=0))
