"""The acquisition function of large problems: a smooth gain in one box that the front does not dominate."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from mpp_dist.problem import Array
from mpp_dist.search.guided.warped_limits import WarpedLimits
from mpp_dist.surrogate.features import EncodedPoints
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess
from mpp_dist.surrogate.training_data import TrainingData

BOLDNESS, CAUTION, LENIENCY, EXPLORATION = 3.0, 0.4, 0.5, 1.5
"""At full daring: the weight of the gain, the factor on the limits' standard deviations, and by how many
deviations the limits and the costs are taken to be better than predicted."""
RECENT_MISSES, USUAL_MISSES = 12, 0.6
_SOFTNESS = 0.8
"""With this, the soft positive part equals the expected improvement where the mean is on the corner."""
_TAIL = 0.48
"""With this, it falls about as fast as the expected improvement where the mean is short of the corner."""
_NUDGE = 1e-4
_AROUND = np.array([-_NUDGE, 0, _NUDGE])


class BoxGain:
    """Scores a design by the log of the volume between it and `corner`, plus its log chance of feasibility.

    Each side of the volume is a soft positive part, like an expected improvement but with a slope everywhere.
    Maximising the sum gives each limit the margin that is worth its price. That alone leads to ever shorter
    steps, from which the models learn nothing, so a `daring` from 0 to 1 trades safety for longer ones. One
    below 0 plays the costs down and the limits' uncertainty up, to look for feasible designs further away.
    """

    def __init__(
        self, model: GroupedProcess, limits: WarpedLimits, data: TrainingData, corner: Array, daring: float
    ) -> None:
        self.model, self.corner, self.daring, self._limits = model, corner, daring, limits
        self._signs, self._weights = np.array(data.problem.signs)[:, None], _miss_weights(data)[limits.rows]
        self.boldness, self._caution = BOLDNESS**daring, CAUTION**daring
        self._leniency, self._exploration = LENIENCY * max(daring, 0) ** 2, EXPLORATION * abs(daring)
        sides = zip(model.warps, self._signs * corner[:, None], strict=False)
        self._warped_corner = np.array([warp.forward(value) for warp, value in sides]).clip(-1e4, 1e4)

    def __call__(self, points: Array) -> Array:
        mean, deviation = self.model.predict(points)
        gain = self._gain(mean, deviation)[0].sum(axis=0)
        safeties = self._limits.slacks(mean) / (self._caution * deviation[self._limits.rows])
        scores: Array = self.boldness * gain + self._weights @ log_ndtr(safeties + self._leniency)
        return scores

    def differentiate(self, at: EncodedPoints, blur: Array | float = 0.0) -> tuple[float, Array]:
        """Return one point's score and its slopes along the `plain` numbers, with `blur` more deviation."""
        mean, sharp, gradient = self.model.differentiate(at)
        deviation, rows, count = np.hypot(sharp, blur), self._limits.rows, len(self._signs)
        spreads = self._caution * deviation[rows]
        safeties = self._limits.slacks(mean[:, None])[:, 0] / spreads
        hazards = self._weights * hazard(safeties + self._leniency) / spreads
        by_mean, by_deviation = np.zeros((2, len(mean)))
        by_mean += np.bincount(rows, hazards * self._limits.sides[:, 0], len(mean))
        by_deviation -= np.bincount(rows, self._caution * hazards * safeties, len(mean))
        gain, gain_by_mean, gain_by_deviation = self._gain(mean[:, None], deviation[:, None])
        by_mean[:count] += self.boldness * gain_by_mean[:, 0]
        by_deviation[:count] += self.boldness * gain_by_deviation[:, 0]
        score = self.boldness * gain.sum() + self._weights @ log_ndtr(safeties + self._leniency)
        return score, gradient(by_mean, by_deviation * sharp / deviation)

    def _gain(self, mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        """Return the log of each side, and its slopes along that objective's mean and deviation.

        A side's depth is taken on the warped scale, from the corner inwards, and then turned into a cost.
        """
        signs, count = self._signs, len(self._signs)
        spread = deviation[:count]
        lead = np.minimum(np.maximum(signs * (self._warped_corner - mean[:count]) / spread, -1e9), 1e9)
        bent = np.arcsinh((lead + self._exploration) / _SOFTNESS)
        short = np.minimum(bent, 0)
        log_depth = np.log(spread * (_SOFTNESS / 2)) + bent + _TAIL * short**3
        by_lead = (1 + 3 * _TAIL * short**2) / np.hypot(lead + self._exploration, _SOFTNESS)
        depth = np.maximum(np.exp(log_depth), _NUDGE)
        around = (self._warped_corner - signs * depth)[:, :, None] + _AROUND
        values = np.array([self.model.warps[row].backward(around[row]) for row in range(count)])
        below, value, above = values.transpose(2, 0, 1)
        secant = np.maximum((self.corner[:, None] - signs * value) / depth, 1e-280)
        by_depth = np.where(depth > _NUDGE, (above - below) / (2 * _NUDGE) / secant, 1) / spread
        return log_depth + np.log(secant), -signs * by_lead * by_depth, (1 - lead * by_lead) * by_depth


def _miss_weights(data: TrainingData) -> Array:
    """Return the weight of each output's limits. It rises steeply once most recent designs broke them.

    A stepped or clipped output can look like noise to the model, and would then be broken again and again.
    Until some design is feasible, misses say nothing about the model.
    """
    rows = np.flatnonzero(~data.failed)[-RECENT_MISSES:]
    missed = (data.violations(rows) > 0).sum(axis=0) / (RECENT_MISSES + 1) * bool(len(data.front))
    weights: Array = np.maximum((1 - USUAL_MISSES) / (1 - missed), 1) ** 3
    return weights


def hazard(safeties: Array) -> Array:
    """Return the slope of the normal distribution's log cumulative function."""
    slopes: Array = (2 / np.pi) ** 0.5 / erfcx(np.minimum(safeties, 30) * -(0.5**0.5))
    return slopes
