"""The problems with two levels. Those that are `HELD_OUT` play no part in tuning; keep it so."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.calibration import battery
from benchmarks.fidelities import meshes, solvers
from benchmarks.guided import large
from benchmarks.guided.problems import MAIN
from benchmarks.guided.task import box
from mpp_dist import Problem
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem.space import Space

Simulation = Callable[[Design], Outputs | None]


@dataclass(frozen=True)
class TwoLevels:
    """A simulation returns None where it fails."""

    name: str
    title: str
    problem: Problem
    coarse: Simulation
    fine: Simulation

    def misleading(self) -> "TwoLevels":
        """Return the problem with a coarse model that mixes up the variables, and reverses every third."""
        space = Space(self.problem)

        def coarse(design: Design) -> Outputs | None:
            point = np.roll(space.encode([space.key(design)]), len(space.names) // 2 - 1, axis=1)
            point[:, ::3] = 1 - point[:, ::3]
            return self.coarse(space.design(space.decode(point)[0]))

        return replace(self, coarse=coarse)


def _list(count: int, low: float, high: float) -> dict:
    return {"count": count, "min": low, "max": high}


def _least(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "minimize")


_WELDED = next(task for task in MAIN if task.name == "welded")
_REACTOR = next(task for task in large.LARGE if task.name == "reactor")


def _biased_beam(design: Design) -> Outputs:
    """The welded beam with a made-up error of 5 to 25%, which differs from output to output."""
    outputs, sizes = _WELDED.simulate(design), list(design.values())
    waves = (0.85 + 0.1 * np.sin(sizes[index % 4] / 3 + index) for index in range(len(outputs)))
    return {name: value * wave for (name, value), wave in zip(outputs.items(), waves, strict=True)}


def _coarse_reactor(design: Design) -> Outputs:
    costs, cases = large.reactor(np.array(list(design.values())), steps=2)
    return dict(zip(_REACTOR.problem.output_names, [*costs, *cases.max(axis=0)], strict=True))


TUNING = [
    TwoLevels(
        "plate",
        "plate, 12 × 4 and 36 × 12 elements",
        Problem(
            {"height": _list(7, 30, 200), "thickness": _list(6, 2, 14)},
            _least("mass", "deflection"),
            {"stress": {"max": 150}, "mass": {"max": 2.5}},
        ),
        partial(meshes.plate, columns=12, rows=4),
        partial(meshes.plate, columns=36, rows=12),
    ),
    TwoLevels(
        "board",
        "circuit board, 10² and 40² cells",
        Problem(
            {"copper": _list(25, 0.02, 1)},
            _least("copper_share", "mean_rise"),
            {"rise": {"count": 6, "max": 90}, "copper_share": {"max": 0.7}},
        ),
        partial(meshes.board, cells=10),
        partial(meshes.board, cells=40),
    ),
    TwoLevels("welded", "welded beam, a made-up error", _WELDED.problem, _biased_beam, _WELDED.simulate),
]
HELD_OUT = [
    TwoLevels(
        "hook",
        "hook in CalculiX, 56 and 560 bricks",
        Problem(
            {"depth": _list(8, 15, 70), "width": _list(8, 15, 70)},
            _least("mass", "deflection"),
            {"stress": {"max": 200}, "mass": {"max": 9}},
        ),
        partial(solvers.hook, along=14, across=2),
        partial(solvers.hook, along=35, across=4),
    ),
    TwoLevels(
        "airfoil",
        "airfoil, NeuralFoil and XFOIL",
        Problem(
            {
                "camber": _list(8, -0.05, 0.25),
                "thickness": _list(8, 0.08, 0.25),
                "alpha": {"min": 0, "max": 8},
            },
            {"lift": "maximize", "drag": "minimize"},
            {"moment": {"min": -0.1}, "depth": {"min": 0.12}, "drag": {"max": 0.015}},
        ),
        solvers.neuralfoil,
        solvers.xfoil,
    ),
    TwoLevels("reactor", "reactor, 60 and 120 steps", _REACTOR.problem, _coarse_reactor, _REACTOR.simulate),
]
MIDDLE_MESHES: dict[str, Simulation] = {
    "plate": partial(meshes.plate, columns=24, rows=8),
    "board": partial(meshes.board, cells=20),
    "hook": partial(solvers.hook, along=21, across=3),
}
"""These are a third level, between each problem's two."""


def cell(model: str) -> TwoLevels:
    """PyBaMM's cell, whose fine level is the DFN model. The measurements' noise leaves 2 mV of misfit."""
    noise = np.random.default_rng(0).normal(0, battery.NOISE, len(battery.TIMES))
    measured = {"x": battery.TIMES.tolist(), "y": (battery.simulate(battery.TRUTH) + noise).tolist()}
    problem = Problem(
        box(*zip(battery.LOWS.tolist(), battery.HIGHS.tolist(), strict=True)),
        _least("misfit"),
        curves={"misfit": {"x": "time", "y": "voltage", "measured": measured}},
    )

    def simulate(name: str, design: Design) -> Outputs | None:
        volts = battery.simulate(np.array(list(design.values())), name)
        return None if volts is None else {"time": measured["x"], "voltage": volts.tolist()}

    return TwoLevels("cell", "cell", problem, partial(simulate, model), partial(simulate, "DFN"))
