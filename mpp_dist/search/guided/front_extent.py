"""Where the front lies and how large it is, which sets the hypervolume's scale and reference point."""

from dataclasses import dataclass

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.training_data import WINDOW, TrainingData, spread, undominated

FRONT_SIZE = 600
_STEEPEST = 1000
"""A design that loses this many times more in one objective than it gains in another is no end of a front."""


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
        good = np.flatnonzero(~data.failed)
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
