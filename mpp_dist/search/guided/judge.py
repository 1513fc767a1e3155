"""What a child is worth: the hypervolume it is expected to add, times its chance of being feasible."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtri

from mpp_dist.search.guided.evidence import WINDOW, Evidence, spread, undominated
from mpp_dist.search.guided.forecast import Forecast
from mpp_dist.search.guided.gain import gain_over
from mpp_dist.search.guided.warps import Array

DRAWS = 12
MARGINS = (0.1, 0.1, 0.1, 0.3, 1.0, 3.0)
"""The reference point lies one of these shares of the front's extent beyond it: far ones reach for the ends."""
BOLDNESS = (0.3, 1.0)
"""Doubt about the objectives is multiplied by one of these: low ones refine, high ones explore."""
FLOORED = 0.9
FRONT_SIZE = 400
_LEAST_GAIN = 1e-10


@dataclass(frozen=True, slots=True)
class Verdict:
    """For each child: the log of its expected gain, and how far inside each limit it is predicted to be.

    `slacks` and `doubts` have shape (limits, children), in each output's warped unit.
    """

    promise: Array
    slacks: Array
    doubts: Array
    score: Array


class Judge:
    """Judges children for one proposal. Pending designs count as if they had turned out as predicted."""

    def __init__(self, forecast: Forecast, pending: Array, rng: np.random.Generator) -> None:
        self._forecast = forecast = forecast.believing(pending)
        evidence, warps = forecast.evidence, forecast.model.warps
        self._signs = signs = evidence.goals.signs
        sides = [
            (row, side, float(warps[row].forward(limits[column])))
            for side, limits in ((1.0, evidence.goals.lows), (-1.0, evidence.goals.highs))
            for row, column in enumerate(forecast.columns)
            if np.isfinite(limits[column])
        ]
        rows, self._sides, self._limits = np.array(sides).reshape(-1, 3).T[:, :, None]
        self._limited = rows[:, 0].astype(np.intp)
        bands = np.bincount(self._limited, -(self._sides * self._limits)[:, 0])
        self._bands = np.where(np.bincount(self._limited) == 2, bands, np.inf)[self._limited, None]
        """The distance between an output's two limits, for each of them."""

        front = evidence.goals.costs(evidence.values[evidence.front])
        ideal, nadir, extent = _frame(evidence, front)
        self._reference = nadir + rng.choice(MARGINS) * extent
        self._extent = self._reference - np.minimum(ideal, nadir - extent)
        floors = _floors(evidence, front) if rng.random() < FLOORED else np.full(len(signs), -np.inf)
        self._floors = np.maximum((floors - self._reference) / self._extent, -1e6)
        if len(signs) > 2:
            front = front[spread(np.arange(len(front)), FRONT_SIZE)]
        if len(pending):
            mean = forecast.model.mean(pending)
            front = np.vstack([front, self._costs(mean).T[(self._slacks(mean) >= 0).all(axis=0)]])
        front = np.vstack([self._scaled(front), np.zeros(len(signs))])
        front = front[undominated(front)]
        self._gain = gain_over(front, rng)
        self._front = front[spread(np.argsort(front[:, 0], kind="stable"), FRONT_SIZE)].T
        draws, self._draw_weights = _draws(len(signs))
        self._draws = rng.choice(BOLDNESS) * signs[:, None, None] * draws[:, None]

    def __call__(self, children: Array) -> Verdict:
        mean, doubt = self._forecast.model.predict(children)
        count = len(self._signs)
        drawn = self._costs(mean[:count, :, None] + doubt[:count, :, None] * self._draws)
        drawn = self._scaled(drawn.T).T
        # Where no draw gains anything, the child that comes nearest to the front is still the best guess.
        shortfall = (drawn[:, :, :1] - self._front[:, None]).min(axis=0).max(axis=1)
        shortfall = np.maximum(np.maximum(shortfall, drawn[:, :, 0].max(axis=0)), 0)
        promise = np.log(self._gain(drawn) @ self._draw_weights + _LEAST_GAIN / (1 + 1000 * shortfall) ** 2)
        if self._forecast.failures:
            promise += self._forecast.failures.log_safety(children)
        slacks, doubts = self._slacks(mean), doubt[self._limited]
        return Verdict(promise, slacks, doubts, promise + log_ndtr(slacks / doubts).sum(axis=0))

    def reserves(self, verdict: Verdict, deviations: float) -> Array:
        """How far inside each limit to aim. Between two close limits, as of an equality, that is the middle."""
        return np.minimum(deviations * verdict.doubts, 0.45 * self._bands)

    def _costs(self, warped: Array) -> Array:
        warps = self._forecast.model.warps
        return np.array([sign * warps[row].backward(warped[row]) for row, sign in enumerate(self._signs)])

    def _scaled(self, costs: Array) -> Array:
        return np.minimum(np.maximum((costs - self._reference) / self._extent, self._floors), 1e6)

    def _slacks(self, mean: Array) -> Array:
        slacks: Array = (self._sides * (mean[self._limited] - self._limits)).clip(-1e9, 1e9)
        return slacks


def _frame(evidence: Evidence, front: Array) -> tuple[Array, Array, Array]:
    """The front's best and worst corners and its extent, guessed from other designs while it is small."""
    early = evidence.goals.costs(evidence.values[np.flatnonzero(~evidence.failed)[:200]])
    usual = np.median(np.abs(early - np.median(early, axis=0)), axis=0)
    usual = np.where(usual > 0, usual, np.where(np.ptp(early, axis=0) > 0, np.ptp(early, axis=0), 1))
    usual = np.maximum(usual, 1e-9 * np.abs(early).min(axis=0))
    if not len(front):
        return early.min(axis=0), early.max(axis=0), np.maximum(np.ptp(early, axis=0), usual)
    ideal = front.min(axis=0)
    # A design that gains a hair in one objective for a great loss in another doesn't set the scale.
    scaled = (front - ideal) / np.maximum(np.ptp(front, axis=0), 1e-6 * usual)
    if len(front) <= FRONT_SIZE or front.shape[1] <= 3:
        front = front[undominated(scaled + 1e-3 * scaled.sum(axis=1, keepdims=True))]
    nadir = front.max(axis=0)
    least = usual if len(front) <= 2 * front.shape[1] else 1e-4 * usual
    return ideal, nadir, np.maximum(nadir - ideal, least)


def _floors(evidence: Evidence, front: Array) -> Array:
    """Costs that probably can't be undercut, whatever a smooth model says: zero for one that was never
    negative, and a best value that several designs share."""
    costs = evidence.goals.costs(evidence.values[-WINDOW:][~evidence.failed[-WINDOW:]])
    least = np.minimum(costs.min(axis=0, initial=np.inf), front.min(axis=0, initial=np.inf))
    shared = (costs - least <= 1e-9 * np.abs(costs[-50:] - least).mean(axis=0)).sum(axis=0) > 2
    return np.where(shared & (len(least) > 1), least, np.where(least >= 0, 0, -np.inf))


@cache
def _draws(count: int) -> tuple[Array, Array]:
    """Weighted draws from a normal distribution, wider than it to reach its tail. The first is hopeful."""
    levels = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    shuffle = np.random.default_rng(count).permutation
    width = 1 + 0.7 / np.sqrt(count)
    draws = width * np.array([levels, *(shuffle(levels) for _ in range(count - 1))])
    draws[:, 0] = -2.5 / np.sqrt(count)
    weights = np.exp(-(draws**2).sum(axis=0) / 2 * (1 - width**-2))
    return draws, weights / weights.sum()
