"""True fronts, computed from the designs that lie on them."""

from collections.abc import Callable, Iterable, Sequence

import moocore
import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Design, Outputs

Points = NDArray[np.float64]
Path = Callable[[float], Sequence[float]]
"""The variables' values along a curve, for a position from 0 to 1."""

_SAMPLES = 20_001
_SLACK = 1e-9
"""A path that runs along a constraint's boundary may break it by this much, through rounding."""


def curve(function: Callable[[Design], Outputs], paths: Iterable[Path], count: int) -> Points:
    """Return `count` even points along the feasible non-dominated parts of the paths, sorted by f1."""
    rows = []
    for number, path in enumerate(paths):
        for index in range(_SAMPLES):
            outputs = function({f"x{axis}": x for axis, x in enumerate(path(index / (_SAMPLES - 1)))})
            if all(value <= _SLACK for name, value in outputs.items() if name[0] == "g"):
                rows.append((outputs["f1"], outputs["f2"], number * 2 * _SAMPLES + index))
    table = np.array(rows)
    table = table[moocore.is_nondominated(table[:, :2])]
    table = table[np.argsort(table[:, 0])]
    points, places = table[:, :2], table[:, 2]
    # A step between samples that were not neighbours on a path is a gap in the front, and has no length.
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1) * (np.abs(np.diff(places)) == 1)
    along = np.concatenate([[0.0], np.cumsum(steps)])
    chosen = np.searchsorted(along, np.linspace(0, along[-1], count))
    chosen[-1] = len(points) - 1
    return points[np.unique(chosen)]


def triangle(count: int) -> Points:
    """Return the largest even grid of at most `count` points whose three coordinates sum to 1."""
    divisions = max(1, int((np.sqrt(8 * count + 1) - 3) / 2))
    grid = [(a, b, divisions - a - b) for a in range(divisions + 1) for b in range(divisions + 1 - a)]
    return np.array(grid, dtype=float) / divisions


def octant(count: int) -> Points:
    """Return the points of `triangle`, projected onto the unit sphere."""
    points = triangle(count)
    sphere: Points = points / np.linalg.norm(points, axis=1, keepdims=True)
    return sphere
