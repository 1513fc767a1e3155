"""The constraints' limits, on the scales that the models predict on."""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.fitting import Surrogates


class WarpedLimits:
    """Every finite limit of the modelled outputs, on the scale of its output's warp.

    Attributes:
        rows, sides: each limit's row among the model's outputs, and 1 for a lower limit or -1 for an upper.
        bands: the distance to the same output's other limit. It is infinite if there is none.
    """

    def __init__(self, surrogates: Surrogates) -> None:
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
