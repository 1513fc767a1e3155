"""Each test problem's bounds, function and true front, which is computed from the designs that lie on it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import MappingProxyType

import moocore
import numpy as np
from numpy.typing import NDArray

from mpp_dist.benchmarks import functions
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem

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
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@dataclass(frozen=True, slots=True)
class Benchmark:
    """A test problem. Its variables are ``x1``, ``x2``, ..., and every objective is minimised."""

    name: str
    problem: Problem
    function: Callable[[Design], Outputs]
    _front: Callable[[int], Points]

    def front(self, count: int = 500) -> Points:
        """Return at most `count` evenly spread points of the true front, one in each row."""
        return self._front(count).copy()


def _benchmark(
    function: Callable[[Design], Outputs],
    bounds: Sequence[tuple[float, float]],
    front: Callable[[int], Points] | list[Path],
    *,
    objectives: int = 2,
    constraints: int = 0,
    kind: str = "real",
) -> Benchmark:
    problem = Problem(
        variables={
            f"x{n}": {"min": low, "max": high, "type": kind} for n, (low, high) in enumerate(bounds, 1)
        },
        objectives={f"f{n + 1}": "minimize" for n in range(objectives)},
        constraints={f"g{n + 1}": {"max": 0} for n in range(constraints)},
    )
    points = front if callable(front) else partial(curve, function, front)
    return Benchmark(function.__name__, problem, function, cache(points))


def _line(start: Sequence[float], end: Sequence[float]) -> Path:
    return lambda t: [a + t * (b - a) for a, b in zip(start, end, strict=True)]


def _zdt(t: float) -> Sequence[float]:
    # Squared, to sample finely where the square root makes the front steep.
    return t * t, 0.0


def _zdt5_front(count: int) -> Points:
    points = np.array([(ones, 10 / ones) for ones in range(1, 32)])
    return points[np.unique(np.linspace(0, 30, min(count, 31)).round().astype(int))]


def _srn_circle(t: float) -> Sequence[float]:
    angle = math.asin(2.5 / 15) + t * 0.2
    return -15 * math.sin(angle), 15 * math.cos(angle)


def _tnk_wave(t: float) -> Sequence[float]:
    angle = t * math.pi / 2
    radius = math.sqrt(1 + 0.1 * math.cos(16 * angle))
    return radius * math.sin(angle), radius * math.cos(angle)


_UNIT = (0, 1)
_CORNER = 1 / math.sqrt(3)
_ZDT6_LEAST_F1 = math.atan(9 * math.pi) / (6 * math.pi)
_OSYCZKA = [
    _line((5, 1, 1, 0, 5, 0), (5, 1, 5, 0, 5, 0)),
    _line((5, 1, 1, 0, 1, 0), (5, 1, 5, 0, 1, 0)),
    _line((4, 2 / 3, 1, 0, 1, 0), (5, 1, 1, 0, 1, 0)),
    _line((0, 2, 1, 0, 1, 0), (0, 2, 4, 0, 1, 0)),
    _line((0, 2, 1, 0, 1, 0), (1, 1, 1, 0, 1, 0)),
]

BENCHMARKS: Mapping[str, Benchmark] = MappingProxyType(
    {
        benchmark.name: benchmark
        for benchmark in (
            _benchmark(functions.zdt1, [_UNIT] * 30, [_zdt]),
            _benchmark(functions.zdt2, [_UNIT] * 30, [_line((0, 0), (1, 0))]),
            _benchmark(functions.zdt3, [_UNIT] * 30, [_zdt]),
            _benchmark(functions.zdt4, [_UNIT] + [(-5, 5)] * 9, [_zdt]),
            _benchmark(functions.zdt5, [(0, 2**30 - 1)] + [(0, 31)] * 10, _zdt5_front, kind="integer"),
            _benchmark(functions.zdt6, [_UNIT] * 10, [_line((0, 0), (_ZDT6_LEAST_F1, 0))]),
            _benchmark(functions.fonseca_fleming, [(-4, 4)] * 3, [_line([-_CORNER] * 3, [_CORNER] * 3)]),
            _benchmark(functions.coello, [_UNIT] * 2, [_line((0, 0), (1, 0))]),
            _benchmark(functions.dtlz1, [_UNIT] * 7, lambda count: triangle(count) / 2, objectives=3),
            _benchmark(functions.dtlz2, [_UNIT] * 12, octant, objectives=3),
            _benchmark(
                functions.constr,
                [(0.1, 1), (0, 5)],
                [_line((7 / 18, 2.5), (2 / 3, 0)), _line((2 / 3, 0), (1, 0))],
                constraints=2,
            ),
            _benchmark(
                functions.srn,
                [(-20, 20)] * 2,
                [_line((1.1, 3.7), (-2.5, 2.5)), _line((-2.5, 2.5), (-2.5, 218.75**0.5)), _srn_circle],
                constraints=2,
            ),
            _benchmark(functions.tnk, [(0, math.pi)] * 2, [_tnk_wave], constraints=2),
            _benchmark(
                functions.binh,
                [(0, 5), (0, 3)],
                [_line((0, 0), (3, 3)), _line((3, 3), (5, 3))],
                constraints=2,
            ),
            _benchmark(
                functions.osyczka,
                [(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)],
                _OSYCZKA,
                constraints=6,
            ),
        )
    }
)
"""The paper's problems by the name of their function, in the paper's order."""
