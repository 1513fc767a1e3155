"""Monotone changes of an output's scale, under which it may be easier to model.

Stresses and deflections span orders of magnitude, margins have a long tail on one side, and a solver now
and then returns an absurd number. The likelihood picks among these warps, output by output.
"""

from dataclasses import dataclass

import numpy as np

from mpp_dist.problem import Array

WarpKind = tuple[str, float]
"""A warp's family and parameter, which don't depend on the values that it is fitted to."""
PLAIN: WarpKind = ("power", 1.0)

_POWERS = (0.0, -1.0, 0.5, -0.5)
_SHIFTS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
"""A logarithm's origin lies beyond one end of the data, by these multiples of its distance to the median."""
_ARSINH_WIDTHS = (0.3, 3.0)
_TINY, _HUGE = 1e-100, 1e100


@dataclass(frozen=True, slots=True)
class Warp:
    """Maps y to the Box-Cox `power` of ``(y - origin) / unit``, or to its arsinh if `power` is None.

    A negative `unit` mirrors the warp. Every warp increases with y.
    """

    origin: float
    unit: float
    power: float | None = 1.0

    def forward(self, values: Array) -> Array:
        """Return the warped values. Any outside the domain, as a limit may be, go far beyond all others."""
        v = ((values - self.origin) / self.unit).clip(-_HUGE, _HUGE)
        if self.power is None:
            return np.arcsinh(v)
        if self.power == 1:
            return v
        v = np.maximum(v, _TINY)
        curved: Array = np.log(v) if self.power == 0 else (v**self.power - 1) / self.power
        return curved if self.unit > 0 else -curved

    def backward(self, warped: Array) -> Array:
        if self.power == 1:
            return self.origin + self.unit * warped
        curved = warped if self.unit > 0 else -warped
        if self.power is None:
            v = np.sinh(curved.clip(-60, 60))
        elif self.power == 0:
            v = np.exp(np.minimum(curved, 60))
        else:
            v = np.maximum(1 + self.power * curved, 1e-12) ** (1 / self.power)
        return self.origin + self.unit * v

    def log_slope(self, values: Array) -> float:
        """Return the log of the Jacobian, which makes likelihoods under different warps comparable."""
        total = -len(values) * np.log(abs(self.unit))
        v = ((values - self.origin) / self.unit).clip(-_HUGE, _HUGE)
        if self.power is None:
            total -= 0.5 * np.log1p(v * v).sum()
        elif self.power != 1:
            total += (self.power - 1) * np.log(np.maximum(v, _TINY)).sum()
        return float(total)


def warps_for(values: Array) -> dict[WarpKind, Warp]:
    """Return the warps worth trying on these values. The first, `PLAIN`, only shifts and scales."""
    ordered = np.sort(values)
    # Values that differ by rounding errors alone are one level.
    resolution = 1e-9 * (ordered[3 * len(values) // 4] - ordered[len(values) // 4])
    levels = ordered[np.append(True, np.diff(ordered) > resolution)]
    low, middle, high = float(ordered[0]), float(levels[len(levels) // 2]), float(ordered[-1])
    warps = {PLAIN: Warp(middle, high - low or abs(middle) or 1.0)}
    if len(levels) < 5:
        return warps
    if min(low / middle, high / middle) > 1e-6 if middle else False:
        warps |= {("power", power): Warp(0.0, middle, power) for power in _POWERS}
    for side, end in (("low", low), ("high", high)):
        # A logarithm spreads the values at its end, and a plateau there would earn likelihood for nothing.
        if (np.abs(values - end) <= resolution).sum() <= 1 + len(values) // 20:
            warps |= {(side, s): Warp(end - s * (middle - end), middle - end, 0.0) for s in _SHIFTS}
    spread = float(levels[3 * len(levels) // 4] - levels[len(levels) // 4])
    return warps | {("both", width): Warp(middle, width * spread, None) for width in _ARSINH_WIDTHS}
