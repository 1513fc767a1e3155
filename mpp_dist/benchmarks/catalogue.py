"""Each test problem's bounds, function and true front."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import MappingProxyType

import numpy as np

from mpp_dist.benchmarks import functions
from mpp_dist.benchmarks.fronts import Path, Points, curve, octant, triangle
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem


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
