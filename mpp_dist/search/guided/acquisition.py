"""What a child is worth: the hypervolume it is expected to add, times its chance of being feasible."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtri

from mpp_dist.search.guided.hypervolume import gain_over
from mpp_dist.surrogate.fitting import Forecast
from mpp_dist.surrogate.training_data import undominated
from mpp_dist.surrogate.warps import Array

DRAWS = 12
MARGINS = (0.1, 0.1, 0.1, 0.3, 1.0, 3.0)
"""The reference point lies one of these shares of the front's extent beyond it. Far ones favour its ends."""
BOLDNESS = (0.3, 1.0)
"""Doubt about the objectives is multiplied by one of these: low ones refine, high ones explore."""
FLOORED = 0.9
"""The share of proposals that trust the frame's floors."""
_LEAST_GAIN = 1e-10


@dataclass(frozen=True, slots=True)
class Verdict:
    """On some children.

    Attributes:
        promise: the log of the expected gain, less what the risk of a failure costs.
        slacks, doubts: how far inside each limit a child is predicted to be, and the standard deviation of
            that. Shape (limits, children), in each output's warped unit.
        score: the promise plus the log of the chance of keeping every limit.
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

        frame, margin = forecast.frame, rng.choice(MARGINS)
        self._reference, self._extent = frame.nadir + margin * frame.extent, (1 + margin) * frame.extent
        floors = frame.floors if rng.random() < FLOORED else -np.inf
        self._floors = np.maximum((floors - self._reference) / self._extent, -1e6)
        front = frame.front
        if len(pending):
            mean = forecast.model.mean(pending)
            front = np.vstack([front, self._costs(mean).T[(self._slacks(mean) >= 0).all(axis=0)]])
        front = np.vstack([self._scaled(front), np.zeros(len(signs))])
        front = front[undominated(front)]
        self._gain = gain_over(front, rng)
        self._front = np.ascontiguousarray(front.T)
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
        """How far inside each limit to aim. Between two close limits, as of an equality: the middle."""
        return np.minimum(deviations * verdict.doubts, 0.45 * self._bands)

    def _costs(self, warped: Array) -> Array:
        warps = self._forecast.model.warps
        return np.array([sign * warps[row].backward(warped[row]) for row, sign in enumerate(self._signs)])

    def _scaled(self, costs: Array) -> Array:
        return np.minimum(np.maximum((costs - self._reference) / self._extent, self._floors), 1e6)

    def _slacks(self, mean: Array) -> Array:
        slacks: Array = (self._sides * (mean[self._limited] - self._limits)).clip(-1e9, 1e9)
        return slacks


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
