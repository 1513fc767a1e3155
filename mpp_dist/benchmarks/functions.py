"""The test functions of the paper's tables 1, 4 and 6, by their standard definitions.

Variables are read in the design's order, whatever their names, and the scalable functions take any number.
Objectives are ``f1``, ``f2``, ..., all minimised. Constraints are ``g1``, ``g2``, ..., met at or below zero.
"""

import math

from mpp_dist.evaluation import Design, Outputs


def _mean(values: list[float]) -> float:
    return math.fsum(values) / len(values)


def zdt1(design: Design) -> Outputs:
    first, *rest = design.values()
    g = 1 + 9 * _mean(rest)
    return {"f1": first, "f2": g * (1 - math.sqrt(first / g))}


def zdt2(design: Design) -> Outputs:
    first, *rest = design.values()
    g = 1 + 9 * _mean(rest)
    return {"f1": first, "f2": g * (1 - (first / g) ** 2)}


def zdt3(design: Design) -> Outputs:
    first, *rest = design.values()
    g = 1 + 9 * _mean(rest)
    return {"f1": first, "f2": g * (1 - math.sqrt(first / g) - first / g * math.sin(10 * math.pi * first))}


def zdt4(design: Design) -> Outputs:
    first, *rest = design.values()
    g = 1 + math.fsum(10 + x * x - 10 * math.cos(4 * math.pi * x) for x in rest)
    return {"f1": first, "f2": g * (1 - math.sqrt(first / g))}


def zdt5(design: Design) -> Outputs:
    """Each variable is an integer that stands for its bits: 30 in the first, 5 in each of the others."""
    first, *rest = (int(x).bit_count() for x in design.values())
    g = sum(1 if ones == 5 else 2 + ones for ones in rest)
    return {"f1": 1.0 + first, "f2": g / (1 + first)}


def zdt6(design: Design) -> Outputs:
    first, *rest = design.values()
    f1 = 1 - math.exp(-4 * first) * math.sin(6 * math.pi * first) ** 6
    g = 1 + 9 * _mean(rest) ** 0.25
    return {"f1": f1, "f2": g * (1 - (f1 / g) ** 2)}


def fonseca_fleming(design: Design) -> Outputs:
    shift = 1 / math.sqrt(len(design))
    return {
        "f1": 1 - math.exp(-math.fsum((x - shift) ** 2 for x in design.values())),
        "f2": 1 - math.exp(-math.fsum((x + shift) ** 2 for x in design.values())),
    }


def coello(design: Design) -> Outputs:
    x1, x2 = design.values()
    a = 1 + 10 * x2
    r = x1 / a
    return {"f1": x1, "f2": a * (1 - r * r - r * math.sin(8 * math.pi * x1))}


def dtlz1(design: Design) -> Outputs:
    x1, x2, *rest = design.values()
    g = 100 * math.fsum(1 + (x - 0.5) ** 2 - math.cos(20 * math.pi * (x - 0.5)) for x in rest)
    half = (1 + g) / 2
    return {"f1": half * x1 * x2, "f2": half * x1 * (1 - x2), "f3": half * (1 - x1)}


def dtlz2(design: Design) -> Outputs:
    x1, x2, *rest = design.values()
    radius = 1 + math.fsum((x - 0.5) ** 2 for x in rest)
    up, around = x1 * math.pi / 2, x2 * math.pi / 2
    level = radius * math.cos(up)
    return {"f1": level * math.cos(around), "f2": level * math.sin(around), "f3": radius * math.sin(up)}


def constr(design: Design) -> Outputs:
    x1, x2 = design.values()
    return {"f1": x1, "f2": (1 + x2) / x1, "g1": 6 - x2 - 9 * x1, "g2": 1 + x2 - 9 * x1}


def srn(design: Design) -> Outputs:
    x1, x2 = design.values()
    return {
        "f1": (x1 - 2) ** 2 + (x2 - 1) ** 2 + 2,
        "f2": 9 * x1 - (x2 - 1) ** 2,
        "g1": x1 * x1 + x2 * x2 - 225,
        "g2": x1 - 3 * x2 + 10,
    }


def tnk(design: Design) -> Outputs:
    x1, x2 = design.values()
    return {
        "f1": x1,
        "f2": x2,
        "g1": 1 - x1 * x1 - x2 * x2 + 0.1 * math.cos(16 * math.atan2(x1, x2)),
        "g2": (x1 - 0.5) ** 2 + (x2 - 0.5) ** 2 - 0.5,
    }


def binh(design: Design) -> Outputs:
    x1, x2 = design.values()
    return {
        "f1": 4 * x1 * x1 + 4 * x2 * x2,
        "f2": (x1 - 5) ** 2 + (x2 - 5) ** 2,
        "g1": (x1 - 5) ** 2 + x2 * x2 - 25,
        "g2": 7.7 - (x1 - 8) ** 2 - (x2 + 3) ** 2,
    }


def osyczka(design: Design) -> Outputs:
    x1, x2, x3, x4, x5, x6 = design.values()
    return {
        "f1": -(25 * (x1 - 2) ** 2 + (x2 - 2) ** 2 + (x3 - 1) ** 2 + (x4 - 4) ** 2 + (x5 - 1) ** 2),
        "f2": math.fsum(x * x for x in design.values()),
        "g1": 2 - x1 - x2,
        "g2": x1 + x2 - 6,
        "g3": x2 - x1 - 2,
        "g4": x1 - 3 * x2 - 2,
        "g5": (x3 - 3) ** 2 + x4 - 4,
        "g6": 4 - (x5 - 3) ** 2 - x6,
    }
