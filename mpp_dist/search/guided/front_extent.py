"""Where the front lies and how large it is, which decides what counts as a gain."""

from dataclasses import dataclass

import numpy as np

from mpp_dist.surrogate.training_data import WINDOW, Evidence, Rows, spread, undominated
from mpp_dist.surrogate.warps import Array

FRONT_SIZE = 600
_STEEPEST = 1000
"""A design that loses this many times more in one objective than it gains in another sets no scale."""


@dataclass(frozen=True, slots=True)
class Frame:
    """All in costs. While the front is empty or small, its size is guessed from the other designs.

    Attributes:
        front: thinned to a bounded size. Shape: (points, objectives).
        floors: what probably can't be undercut, whatever a smooth model says: a best cost that several
            designs share, or else zero for a cost that was never negative.
    """

    front: Array
    nadir: Array
    extent: Array
    floors: Array

    @classmethod
    def of(cls, evidence: Evidence) -> "Frame":
        def costs(rows: Rows) -> Array:
            return evidence.goals.costs(evidence.values[rows])

        good = np.flatnonzero(~evidence.failed)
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
        if not len(evidence.front):
            return cls(early[:0], early.max(axis=0), np.maximum(np.ptp(early, axis=0), usual), floors)
        leaders = evidence.leaders
        ends = leaders[costs(leaders).argmin(axis=0)]
        front = costs(np.union1d(spread(leaders, FRONT_SIZE), ends))
        ideal = front.min(axis=0)
        scaled = (front - ideal) / np.maximum(np.ptp(front, axis=0), 1e-6 * usual)
        core = front[undominated(scaled + scaled.sum(axis=1, keepdims=True) / _STEEPEST)]
        nadir = core.max(axis=0)
        small = len(core) <= 2 * len(ideal)
        return cls(front, nadir, np.maximum(nadir - ideal, usual if small else 1e-4 * usual), floors)


def _usual_spread(costs: Array) -> Array:
    """Positive, even for a constant."""
    usual = np.median(np.abs(costs - np.median(costs, axis=0)), axis=0)
    whole = np.ptp(costs, axis=0)
    usual = np.where(usual > 0, usual, np.where(whole > 0, whole, 1))
    spreads: Array = np.maximum(usual, 1e-9 * np.abs(costs).min(axis=0))
    return spreads
