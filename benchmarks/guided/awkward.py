"""Problems with the troubles of real studies that the main twelve lack, so that the ablation sees them."""

import math
import zlib

import moocore
import numpy as np

from benchmarks.guided.problems import SHAPES, truss
from benchmarks.guided.task import Task, box, minimize, numbered
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem

AREAS = np.geomspace(0.5, 35, 12)


def catalogue_truss() -> Task:
    """The ten-bar truss, with each bar one of twelve stock sizes."""
    whole = truss()
    sizes = {name: {"min": 1, "max": len(AREAS), "type": "integer"} for name in whole.problem.variables}
    problem = Problem(sizes, whole.problem.objectives, whole.problem.constraints)

    def simulate(design: Design) -> Outputs:
        return whole.simulate({name: AREAS[size - 1] for name, size in design.items()})

    return Task("catalogue", "truss from stock sizes", problem, simulate)


PLIES = {  # price, and the stiffness along and across the plate and in shear, in GPa
    "carbon 0": (8, 140, 10, 5),
    "carbon 45": (9, 44, 44, 36),
    "carbon 90": (8, 10, 140, 5),
    "glass 0": (1, 40, 9, 4),
    "glass 45": (1.5, 17, 17, 11),
    "glass 90": (1, 9, 40, 4),
}


def laminate(design: Design) -> Outputs:
    """Half of a symmetric plate, from the middle outwards: price against the lowest buckling load."""
    return {
        name: values[0] for name, values in _plate(np.array([[*map(PLIES.get, design.values())]])).items()
    }


def _plate(stacks: np.ndarray) -> dict[str, np.ndarray]:
    """Shape: (stacks, plies, a ply's four figures)."""
    along, across, shear = (np.diff(np.linspace(0, 1, stacks.shape[1] + 1) ** 3) @ stacks[..., 1:]).T
    waves = (np.arange(1, 6)[:, None] / 2) ** 2
    loads = (along * waves**2 + 2 * (3 * shear - 8) * waves + across) / (waves + 0.25)
    return {
        "price": stacks[..., 0].sum(axis=1),
        "buckling": loads.min(axis=0),
        "stiffness": stacks[..., 1].mean(axis=1),
    }


def laminate_front() -> np.ndarray:
    """Of every stack. The two innermost plies are taken in turn, to save memory."""
    table = np.array(list(PLIES.values()))
    outer = np.indices([len(table)] * 6).reshape(6, -1)
    fronts = []
    for inner in np.ndindex(len(table), len(table)):
        o = _plate(table[np.vstack([np.tile(np.array(inner)[:, None], outer.shape[1]), outer]).T])
        costs = np.column_stack([o["price"], -o["buckling"]])
        fronts.append(moocore.filter_dominated(costs[o["stiffness"] >= 35]))
    return np.vstack(fronts)


def two_bars(design: Design) -> Outputs:
    """Deb's two-bar truss. The stress grows without bound as a bar thins, and is reported as a margin."""
    first, second, height = design.values()
    lengths = math.hypot(4, height), math.hypot(1, height)
    stress = max(20 * lengths[0] / (height * first), 80 * lengths[1] / (height * second))
    return {"volume": first * lengths[0] + second * lengths[1], "margin": 1e5 - stress}


def absorber(design: Design) -> Outputs:
    """Two tuned masses on a lightly damped machine: their mass against the highest resonance peak."""
    masses, tunings, dampings = np.reshape(list(design.values()), (3, 2, 1))
    speeds = np.linspace(0.5, 1.5, 400)
    springs = tunings**2 + 2j * dampings * tunings * speeds
    following = springs / (springs - speeds**2)
    motion = 1 / (1 - speeds**2 * (1 + (masses * following).sum(axis=0)) + 0.01j * speeds)
    stroke = np.abs((following - 1) * motion).max()
    return {"mass": masses.sum(), "peak": np.abs(motion).max(), "stroke": stroke}


_TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]


def rotated(design: Design) -> Outputs:
    """ZDT1 along slanted axes of unequal weight, as gains to maximise, far from zero."""
    z = _TURN @ (np.array(list(design.values())) - 0.5)
    first = min(max(0.5 + z[0], 0), 1)
    rest = 1 + np.geomspace(0.3, 6, 7) @ np.log1p(4 * z[1:] ** 2) / 4 + abs(0.5 + z[0] - first)
    return {"f1": 1e5 - 300 * first, "f2": -2e-3 - 1e-4 * SHAPES[1](first, rest)}


def rotated_front() -> np.ndarray:
    first = np.linspace(0, 1, 100_001)
    return np.column_stack([300 * first - 1e5, 2e-3 + 1e-4 * SHAPES[1](first, 1.0)])


def girder(design: Design) -> Outputs:
    """Osyczka's I-beam in cm and kN. Each design's mesh adds its own error to deflection and stress."""
    height, width, web, flange = design.values()
    clear = height - 2 * flange
    strong = web * clear**3 + 2 * width * flange * (4 * flange**2 + 3 * height * clear)
    weak = clear * web**3 + 2 * flange * width**3
    errors = 1 + 0.02 * np.random.default_rng(zlib.crc32(repr(design).encode())).standard_normal(2)
    return {
        "area": 2 * width * flange + web * clear,
        "deflection": 60_000 / strong * errors[0],
        "stress": (180_000 * height / strong + 15_000 * width / weak) * errors[1],
    }


def tank(design: Design) -> Outputs:
    """A pressure vessel with domed ends that must hold 10 m³: mass against length."""
    radius, length, dome, wall = design.values()
    depth = dome * radius
    skin = 2 * math.pi * radius * length + 4 * math.pi * radius**2 * ((1 + 2 * dome**1.6) / 3) ** 0.625
    return {
        "mass": 7850 * wall * skin,
        "length": length + 2 * depth,
        "volume": math.pi * radius**2 * (length + 4 * depth / 3),
        "stress": 2 * radius / wall * max(1, (2 + dome**-2) / 6),
    }


def crater(design: Design) -> Outputs | None:
    """The solver fails in a ball, a third of the box, that holds most of the designs that would be best."""
    x = np.array(list(design.values()))
    if np.linalg.norm(x - 0.5) < 0.51:
        return None
    return numbered(np.array([x[0], 1 - x[0]]) + np.sum((x[1:] - [0.4, 0.55, 0.6]) ** 2))


def crater_front() -> np.ndarray:
    first = np.linspace(0, 1, 100_001)
    detour = np.maximum(np.sqrt(np.maximum(0.51**2 - (first - 0.5) ** 2, 0)) - 0.15, 0)
    return np.column_stack([first, 1 - first]) + detour[:, None] ** 2


_PLATE = Problem(
    {f"ply{n}": {"choices": list(PLIES)} for n in range(1, 9)},
    {"price": "minimize", "buckling": "maximize"},
    {"stiffness": {"min": 35}},
)
_BARS = Problem(
    box((1e-5, 0.01), (1e-5, 0.01), (1, 3)),
    {"volume": "minimize", "margin": "maximize"},
    {"margin": {"min": 0}},
)
_ABSORBER = Problem(
    box(*[(0.002, 0.1)] * 2, *[(0.6, 1.4)] * 2, *[(0.01, 0.4)] * 2),
    {"mass": "minimize", "peak": "minimize"},
    {"stroke": {"max": 60}},
)
_ROTATED = Problem(box(*[(0, 1)] * 8), {"f1": "maximize", "f2": "maximize"})
_GIRDER = Problem(
    box((10, 80), (10, 50), (0.9, 5), (0.9, 5)),
    {"area": "minimize", "deflection": "minimize"},
    {"stress": {"max": 16}},
)
_TANK = Problem(
    box((0.4, 1.8), (0.1, 12), (0.2, 1), (0.004, 0.05)),
    {"mass": "minimize", "length": "minimize"},
    {"volume": {"equals": 10, "tolerance": 0.02}, "stress": {"max": 140}},
)

AWKWARD = [
    catalogue_truss(),
    Task("laminate", "laminate (choices only)", _PLATE, laminate, laminate_front),
    Task("bars", "two bars (long tail)", _BARS, two_bars),
    Task("absorber", "absorber (resonances)", _ABSORBER, absorber),
    Task("rotated", "rotated ZDT1", _ROTATED, rotated, rotated_front),
    Task("girder", "girder (noisy)", _GIRDER, girder),
    Task("tank", "tank (equality)", _TANK, tank),
    Task(
        "crater",
        "crater (fails on the front)",
        Problem(box(*[(0, 1)] * 4), minimize(2)),
        crater,
        crater_front,
        can_fail=True,
    ),
]
