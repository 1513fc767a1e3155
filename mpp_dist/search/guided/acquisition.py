"""The acquisition function of small problems: the constrained expected hypervolume improvement.

    score(x) = log E[HVI(f(x))] + Σⱼ log Φ(sⱼ(x) / σⱼ(x)) + log P(the solver succeeds at x)

HVI is the volume that a design adds to the front (Emmerich, Giannakoglou and Naujoks, 2006), and its mean is
estimated from fixed, weighted draws. sⱼ and σⱼ are the predicted slack of limit j and its standard deviation,
so the sum is the log of the chance of being feasible (Schonlau, Welch and Jones, 1998).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtri

from mpp_dist.problem import Array
from mpp_dist.search.guided.context import Context, FrontExtent, WarpedLimits
from mpp_dist.search.guided.hypervolume import designs_to_come, hypervolume_improvement, placeholders
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.model import Model
from mpp_dist.surrogate.training_data import TrainingData, undominated

DRAWS = 12
MARGINS = (0.1, 0.1, 0.1, 0.3, 1.0, 3.0)
"""The reference point lies one of these shares of the front's extent beyond it. Far ones favour its ends."""
FAR, FIRST_RESULTS = 1.0, 10
"""From this margin on, the extent is taken to be at least the spread of this many first results. A front of
which only one short piece is known would otherwise hide the others beyond the reference point."""
EXPLORATION = (0.3, 1.0)
"""The objectives' standard deviations are multiplied by one of these. Low ones refine, high ones explore."""
FLOOR_CHANCE = 0.9
"""The share of proposals that assume that no cost can fall below its floor (see `FrontExtent`)."""
_LEAST_GAIN = 1e-10


@dataclass(frozen=True, slots=True)
class CandidateScores:
    """The acquisition function's values for some candidates.

    Attributes:
        log_gain: the log of the expected improvement, less a penalty for the risk that the solver fails.
        slacks, deviations: how far inside each limit a candidate is predicted to be, and the standard
            deviation of that. Both have the shape (limits, candidates), in each output's warped unit.
        score: `log_gain` plus the log of the chance of keeping every limit.
    """

    log_gain: Array
    slacks: Array
    deviations: Array
    score: Array


class Acquisition:
    """Scores candidates for one proposal. Pending designs count as if they had turned out as predicted."""

    def __init__(self, surrogates: Surrogates[Model], known: FrontExtent, context: Context) -> None:
        pending, streams = context.pending, context.streams
        self._surrogates = surrogates = surrogates.with_pending(pending)
        self._signs = signs = np.array(surrogates.data.problem.signs)
        self._limits = WarpedLimits(surrogates)

        margin = streams["reference"].choice(MARGINS)
        beyond = margin * np.maximum(known.extent, _first_spread(surrogates.data) if margin >= FAR else 0)
        self._reference, self._extent = known.nadir + beyond, known.extent + beyond
        floors = known.floors if streams["floors"].random() < FLOOR_CHANCE else -np.inf
        self._floors = np.maximum((floors - self._reference) / self._extent, -1e6)
        front = known.front
        if len(pending):
            mean = surrogates.model.mean(pending)
            front = np.vstack([front, self._costs(mean).T[(self._limits.slacks(mean) >= 0).all(axis=0)]])
        to_come = designs_to_come(surrogates.data, context.progress) - len(pending)
        reserved = placeholders(front, to_come, streams["spacing"])
        front = np.vstack([self._scaled(front), self._scaled(reserved), np.zeros(len(signs))])
        front = front[undominated(front)]
        self._improvement = hypervolume_improvement(front, streams["rays"])
        self._front = np.ascontiguousarray(front.T)
        draws, self._draw_weights = _draws(len(signs))
        self._draws = streams["exploration"].choice(EXPLORATION) * signs[:, None, None] * draws[:, None]

    def __call__(self, children: Array) -> CandidateScores:
        mean, deviation = self._surrogates.model.predict(children)
        count = len(self._signs)
        drawn = self._costs(mean[:count, :, None] + deviation[:count, :, None] * self._draws)
        drawn = self._scaled(drawn.T).T
        # Where no draw gains anything, the child that comes nearest to the front is still the best guess.
        shortfall = (drawn[:, :, :1] - self._front[:, None]).min(axis=0).max(axis=1)
        shortfall = np.maximum(np.maximum(shortfall, drawn[:, :, 0].max(axis=0)), 0)
        expected = self._improvement(drawn) @ self._draw_weights
        log_gain = np.log(expected + _LEAST_GAIN / (1 + 1000 * shortfall) ** 2)
        if self._surrogates.failures:
            log_gain += self._surrogates.failures.log_success(children)
        slacks, deviations = self._limits.slacks(mean), deviation[self._limits.rows]
        log_feasible = log_ndtr(slacks / deviations).sum(axis=0)
        return CandidateScores(log_gain, slacks, deviations, log_gain + log_feasible)

    def reserves(self, values: CandidateScores, count: float) -> Array:
        """Return how far inside each limit to aim: `count` deviations, or midway between close limits."""
        return np.minimum(count * values.deviations, 0.45 * self._limits.bands)

    def _costs(self, warped: Array) -> Array:
        warps = self._surrogates.model.warps
        return np.array([sign * warps[row].backward(warped[row]) for row, sign in enumerate(self._signs)])

    def _scaled(self, costs: Array) -> Array:
        return np.minimum(np.maximum((costs - self._reference) / self._extent, self._floors), 1e6)


def _first_spread(data: TrainingData) -> Array:
    """Return half of the range of each cost among the first results, without their extremes."""
    costs = data.costs(np.flatnonzero(~data.failed)[:FIRST_RESULTS])
    spread: Array = np.ptp(np.quantile(costs, [0.1, 0.9], axis=0), axis=0) / 2
    return spread


@cache
def _draws(count: int) -> tuple[Array, Array]:
    """Return normal draws and their importance weights. The draws are wide, and the first is optimistic."""
    levels = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    shuffle = np.random.default_rng(count).permutation
    width = 1 + 0.7 / np.sqrt(count)
    draws = width * np.array([levels, *(shuffle(levels) for _ in range(count - 1))])
    draws[:, 0] = -2.5 / np.sqrt(count)
    weights = np.exp(-(draws**2).sum(axis=0) / 2 * (1 - width**-2))
    return draws, weights / weights.sum()
