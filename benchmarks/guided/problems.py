"""The twelve problems of the main comparison."""

import itertools
import math
import runpy
import tomllib
from collections.abc import Callable
from pathlib import Path

import moocore
import numpy as np
from scipy import optimize

from benchmarks.guided.task import Task, box, minimize, numbered
from mpp_dist.benchmarks import BENCHMARKS
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem

TRUSS = Path(__file__).parents[2] / "workers" / "truss"

Shape = Callable[[np.ndarray, float], np.ndarray]
SHAPES: dict[int, Shape] = {
    1: lambda f, g: g * (1 - np.sqrt(f / g)),
    2: lambda f, g: g * (1 - (f / g) ** 2),
    3: lambda f, g: g * (1 - np.sqrt(f / g) - f / g * np.sin(10 * np.pi * f)),
}


def shifted_zdt(name: str, title: str, number: int, variables: int, power: int) -> Task:
    """A ZDT problem whose optimum lies inside the box, at another place for each variable.

    At the usual optimum, on a bound, any method that clips looks good. `power` 1 puts a kink there.
    """
    optimum = 0.2 + 0.6 * (np.arange(1, variables) * 0.618034 % 1)
    shape = SHAPES[number]

    def simulate(design: Design) -> Outputs:
        x = np.array(list(design.values()))
        return numbered([x[0], shape(x[0], 1 + 9 * np.mean(np.abs(x[1:] - optimum) ** power))])

    def front() -> np.ndarray:
        first = np.linspace(0, 1, 100_001)
        return np.column_stack([first, shape(first, 1.0)])

    return Task(name, title, Problem(box(*[(0, 1)] * variables), minimize(2)), simulate, front)


def standard(name: str, title: str) -> Task:
    benchmark = BENCHMARKS[name]
    points = 20_000 if len(benchmark.problem.objectives) == 2 else 1_000_000
    return Task(name, title, benchmark.problem, benchmark.function, lambda: benchmark.front(points))


def welded_beam(design: Design) -> Outputs:
    weld, length, height, width = design.values()
    radius = math.sqrt((length**2 + (weld + height) ** 2) / 4)
    direct = 6000 / (math.sqrt(2) * weld * length)
    polar = math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    torsion = 6000 * (14 + length / 2) * radius / polar
    return {
        "cost": 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        "deflection": 2.1952 / (width * height**3),
        "shear": math.sqrt(direct**2 + torsion**2 + direct * torsion * length / radius),
        "stress": 504_000 / (width * height**2),
        "overhang": weld - width,
        "buckling": 64_746.022 * (1 - 0.0282346 * height) * height * width**3,
    }


def truss() -> Task:
    study = tomllib.loads((TRUSS / "study.toml").read_text())
    problem = Problem(study["variables"], study["objectives"], study["constraints"])
    model = runpy.run_path(str(TRUSS / "model.py"))
    return Task("truss", "ten-bar truss", problem, model["simulate"], lambda: truss_front(model))


def truss_front(model: dict) -> np.ndarray:
    """The lightest truss for each displacement. With a limit for each bar and node, SLSQP sees no kinks."""
    stretch, stiffness = model["STRETCH"], model["MODULUS"] / model["LENGTHS"]

    def margins(areas: np.ndarray, limit: float) -> np.ndarray:
        moves = np.linalg.solve(stretch.T * (stiffness * areas) @ stretch, model["FORCES"])
        shares = np.concatenate([moves / limit, stiffness * (stretch @ moves) / 25])
        return 1 - 1e-9 - np.concatenate([shares, -shares])

    slopes = model["LENGTHS"] / 1000
    found = []
    limits = 1.11 + np.geomspace(1e-3, 6.2, 1500)
    for areas, sweep in ((np.full(10, 35.0), limits), (np.full(10, 5.0), limits[::-1])):
        for limit in sweep:
            areas = optimize.minimize(
                lambda areas: (slopes @ areas, slopes),
                areas,
                jac=True,
                method="SLSQP",
                bounds=[(0.1, 35)] * 10,
                constraints={"type": "ineq", "fun": margins, "args": (limit,)},
                options={"ftol": 1e-10},
            ).x
            found.append(model["simulate"]({f"area{bar}": area for bar, area in enumerate(areas, 1)}))
    return np.array([[o["weight"], o["displacement"]] for o in found if o["stress"] <= 25]).round(6)


MATERIALS = {  # Young's modulus and strength in Pa, density in kg/m³
    "steel": (210e9, 350e6, 7850),
    "aluminium": (70e9, 240e6, 2700),
    "titanium": (114e9, 830e6, 4430),
    "glass fibre": (40e9, 300e6, 1900),
}
SECTIONS = ("box", "I", "tube")


def boom(design: Design) -> Outputs:
    """A 2 m thin-walled cantilever with 5 kN at its tip, whose ribs delay the buckling of its wall."""
    modulus, strength, density = MATERIALS[design["material"]]
    height, width, wall, ribs = design["height"], design["width"], design["wall"], design["ribs"]
    if design["section"] == "box":
        area, inertia, panel = 2 * (height + width), height**2 * (height + 3 * width) / 6, width
    elif design["section"] == "I":
        area, inertia, panel = height + 2 * width, height**2 * (height + 6 * width) / 12, 1.5 * width
    else:
        area = math.pi * (height + width) / 2
        inertia, panel = math.pi * height**2 * (height + 3 * width) / 32, width / 2
    stress = 5000 * 2 * height / (2 * inertia * wall)
    return {
        "mass": density * wall * (2 * area + ribs * height * width),
        "deflection": 5000 * 2**3 / (3 * modulus * inertia * wall),
        "utilisation": stress / strength,
        "buckling": 0.9 * (1 + ribs / 2) * modulus * (wall / np.maximum(panel, height / 3)) ** 2 / stress,
    }


def boom_front() -> np.ndarray:
    """A fine grid over the three sizes, for every material, section and count of ribs."""
    sizes = np.meshgrid(
        np.linspace(0.04, 0.3, 53), np.linspace(0.03, 0.2, 69), np.geomspace(5e-4, 0.012, 300)
    )
    grid = dict(zip(("height", "width", "wall"), (size.ravel() for size in sizes), strict=True))
    fronts = []
    for material, section, ribs in itertools.product(MATERIALS, SECTIONS, range(13)):
        o = boom(grid | {"material": material, "section": section, "ribs": ribs})
        feasible = (o["utilisation"] <= 0.6) & (o["buckling"] >= 2) & (o["mass"] <= 40)
        if feasible.any():
            fronts.append(moocore.filter_dominated(np.column_stack([o["mass"], o["deflection"]])[feasible]))
    return np.vstack(fronts)


def kursawe(design: Design) -> Outputs:
    x = np.array(list(design.values()))
    return numbered(
        [np.sum(-10 * np.exp(-0.2 * np.hypot(x[:-1], x[1:]))), np.sum(np.abs(x) ** 0.8 + 5 * np.sin(x**3))]
    )


CLIFF = 0.8144
"""Puts a third of the box on the failing side."""


def cliff(design: Design) -> Outputs | None:
    """A smooth ZDT1 whose solver fails beside the optimum, and on it for the first third of the front."""
    x = np.array(list(design.values()))
    if x[1] + x[2] + 0.2 * (x[0] - 0.5) < CLIFF:
        return None
    return numbered([x[0], SHAPES[1](x[0], 1 + 9 * np.mean((x[1:] - [0.4, 0.45, 0.7, 0.3, 0.6]) ** 2))])


def cliff_front() -> np.ndarray:
    first = np.linspace(0, 1, 100_001)
    shortfall = np.maximum(CLIFF - 0.85 - 0.2 * (first - 0.5), 0)
    return np.column_stack([first, SHAPES[1](first, 1 + 9 * (shortfall**2 / 2) / 5)])


MAIN = [
    shifted_zdt("zdt1", "shifted ZDT1, kinked", 1, 10, power=1),
    shifted_zdt("zdt2", "shifted ZDT2", 2, 10, power=2),
    shifted_zdt("zdt3", "shifted ZDT3", 3, 10, power=2),
    standard("dtlz2", "DTLZ2"),
    standard("osyczka", "Osyczka"),
    standard("tnk", "TNK"),
    Task(
        "welded",
        "welded beam",
        Problem(
            box((0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)),
            {"cost": "minimize", "deflection": "minimize"},
            {
                "shear": {"max": 13_600},
                "stress": {"max": 30_000},
                "overhang": {"max": 0},
                "buckling": {"min": 6000},
            },
        ),
        welded_beam,
    ),
    truss(),
    Task(
        "boom",
        "boom (mixed variables)",
        Problem(
            {
                "height": {"min": 0.04, "max": 0.3},
                "width": {"min": 0.03, "max": 0.2},
                "wall": {"min": 0.0005, "max": 0.012, "scale": "log"},
                "ribs": {"min": 0, "max": 12, "type": "integer"},
                "material": {"choices": list(MATERIALS)},
                "section": {"choices": SECTIONS},
            },
            {"mass": "minimize", "deflection": "minimize"},
            {"utilisation": {"max": 0.6}, "buckling": {"min": 2}, "mass": {"max": 40}},
        ),
        boom,
        boom_front,
    ),
    Task("kursawe", "Kursawe (multimodal)", Problem(box(*[(-5, 5)] * 3), minimize(2)), kursawe),
    shifted_zdt("wide", "shifted ZDT1, 30 variables", 1, 30, power=2),
    Task(
        "cliff",
        "cliff (a third fails)",
        Problem(box(*[(0, 1)] * 6), minimize(2)),
        cliff,
        cliff_front,
        can_fail=True,
    ),
]
