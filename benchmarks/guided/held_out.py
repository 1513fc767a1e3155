"""Engineering problems that play no part in tuning guided search. Keep it so: they are its check."""

import math

from benchmarks.guided.task import Task, at_least_zero, box, minimize, numbered
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Problem


def speed_reducer(design: Design) -> Outputs:
    """Golinski's gearbox: weight against the stress in its first shaft."""
    face, module, span1, span2, shaft1, shaft2, teeth = design.values()
    weight = (
        0.7854 * face * module**2 * (10 * teeth**2 / 3 + 14.933 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.477 * (shaft1**3 + shaft2**3)
        + 0.7854 * (span1 * shaft1**2 + span2 * shaft2**2)
    )
    pitch = module * teeth
    stress1 = math.sqrt((745 * span1 / pitch) ** 2 + 1.69e7) / (0.1 * shaft1**3)
    stress2 = math.sqrt((745 * span2 / pitch) ** 2 + 1.575e8) / (0.1 * shaft2**3)
    margins = [
        1 / 27 - 1 / (face * module * pitch),
        1 / 397.5 - 1 / (face * pitch**2),
        1 / 1.93 - span1**3 / (pitch * shaft1**4),
        1 / 1.93 - span2**3 / (pitch * shaft2**4),
        40 - pitch,
        12 - face / module,
        face / module - 5,
        span1 - 1.5 * shaft1 - 1.9,
        span2 - 1.1 * shaft2 - 1.9,
        1300 - stress1,
        1100 - stress2,
    ]
    return numbered([weight, stress1], margins)


def disc_brake(design: Design) -> Outputs:
    """Mass against stopping time. The radii can nearly meet, where the formulas are singular."""
    inner, outer, force, surfaces = design.values()
    squares, cubes = (outer**2 - inner**2) or 1e-9, (outer**3 - inner**3) or 1e-9
    margins = [
        outer - inner - 20,
        30 - 2.5 * (surfaces + 1),
        0.4 - force / (3.14 * squares),
        1 - 2.22e-3 * force * cubes / squares**2,
        2.66e-2 * force * surfaces * cubes / squares - 900,
    ]
    return numbered(
        [4.9e-5 * squares * (surfaces - 1), 9.82e6 * squares / (force * surfaces * cubes)], margins
    )


def side_impact(design: Design) -> Outputs:
    """A car's weight, the force on a dummy and the speed of the B-pillar, as fitted to crash simulations."""
    a, b, c, d, e, f, g = design.values()
    force = 4.72 - 0.5 * d - 0.19 * b * c
    pillar = 10.58 - 0.674 * a * b - 0.67275 * b
    door = 16.45 - 0.489 * c * g - 0.843 * e * f
    margins = [
        1 - (1.16 - 0.3717 * b * d - 0.0092928 * c),
        0.32 - (0.261 - 0.0159 * a * b - 0.06486 * a - 0.019 * b * g + 0.0144 * c * e + 0.0154464 * f),
        0.32 - (0.74 - 0.61 * b - 0.031296 * c - 0.031872 * g + 0.227 * b * b),
        32 - (28.98 + 3.818 * c - 4.2 * a * b + 1.27296 * f - 2.68065 * g),
        32 - (33.86 + 2.95 * c - 5.057 * a * b - 3.795 * b - 3.4431 * g + 1.45728),
        32 - (46.36 - 9.9 * b - 4.4505 * a),
        4 - force,
        9.9 - pillar,
        15.7 - door,
    ]
    weight = 1.98 + 4.9 * a + 6.67 * b + 6.98 * c + 4.01 * d + 1.78 * e + 1e-5 * f + 2.73 * g
    return numbered([weight, force, (pillar + door) / 2], margins)


WIRES = (0.105, 0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331)
WIRES += (0.362, 0.394, 0.4375, 0.5)


def coil_spring(design: Design) -> Outputs:
    """Volume against stress, with wire from a catalogue. Inches and pounds."""
    coils, diameter, wire = design.values()
    index = diameter / wire
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    rate = 11.5e6 * wire**4 / (8 * coils * diameter**3)
    return {
        "volume": math.pi**2 * diameter * wire**2 * (coils + 2) / 4,
        "stress": 8 * wahl * 1000 * diameter / (math.pi * wire**3),
        "length": 1000 / rate + 1.05 * (coils + 2) * wire,
        "index": index,
        "stroke": 700 / rate,
    }


def heat_sink(design: Design) -> Outputs:
    """Air through a 60 mm wide finned sink with 80 W, in SI units. Too many fins nearly close the gaps."""
    fins, thickness, height, length, base, flow = design.values()
    gap = max((0.06 - fins * thickness) / (fins - 1), 2e-5)
    speed = flow / ((fins - 1) * gap * height)
    bore = 2 * gap * height / (gap + height)
    reynolds = speed * bore / 1.6e-5
    graetz = 0.7 * reynolds * bore / length
    film = 0.026 / bore * max(7.54 + 0.03 * graetz / (1 + 0.016 * graetz ** (2 / 3)), 0.02 * reynolds**0.8)
    reach = height * math.sqrt(2 * film / (200 * thickness))
    conductance = film * length * (2 * fins * height * math.tanh(reach) / reach + (fins - 1) * gap)
    capacity = 1170 * flow
    resistance = 1 / (capacity * -math.expm1(-conductance / capacity)) + 4e-4 / base + base / (12 * length)
    drop = (max(96 / reynolds, 0.316 / reynolds**0.25) * length / bore + 1.2) * 0.58 * speed**2
    return {
        "temperature": 298.15 + 80 * resistance,
        "pressure_change": -drop,
        "mass": 2700 * length * (0.06 * base + fins * thickness * height),
        "slenderness": height / thickness,
    }


def drainage(design: Design) -> Outputs:
    """Musselman and Talavage's storm drains: five costs that differ by four orders of magnitude."""
    storage, treatment, overflow = design.values()
    risk = 1 / (storage * treatment)
    costs = [
        106_780.37 * (treatment + overflow) + 61_704.67,
        3000 * storage,
        305_700 * 2289 * treatment / (0.06 * 2289) ** 0.65,
        250 * 2289 * math.exp(-39.75 * treatment + 9.9 * overflow + 2.74),
        25 * (1.39 * risk + 4940 * overflow - 80),
    ]
    margins = [
        1 - (0.00139 * risk + 4.94 * overflow - 0.08),
        1 - (0.000306 * risk + 1.082 * overflow - 0.0986),
        50_000 - (12.307 * risk + 49_408.24 * overflow + 4051.02),
        16_000 - (2.098 * risk + 8046.33 * overflow - 696.71),
        10_000 - (2.138 * risk + 7883.39 * overflow - 705.04),
        2000 - (0.417 * risk + 1721.26 * overflow - 136.54),
        550 - (0.164 * risk + 631.13 * overflow - 54.48),
    ]
    return numbered(costs, margins)


def _whole(low: int, high: int) -> dict:
    return {"min": low, "max": high, "type": "integer"}


_GEARBOX = box((2.6, 3.6), (0.7, 0.8), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)) | {
    "teeth": _whole(17, 28)
}
_BRAKE = box((55, 80), (75, 110), (1000, 3000)) | {"surfaces": _whole(2, 20)}
_CAR = box((0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2))
_SPRING = Problem(
    {"coils": _whole(1, 70), "diameter": {"min": 0.6, "max": 3}, "wire": {"choices": WIRES}},
    {"volume": "minimize", "stress": "minimize"},
    {"stress": {"max": 189_000}, "length": {"max": 14}, "index": {"min": 3}, "stroke": {"min": 1.25}},
)
_SINK = Problem(
    {"fins": _whole(5, 50)} | box((3e-4, 2e-3), (0.01, 0.06), (0.04, 0.15), (0.002, 0.012), (5e-4, 0.02)),
    {"temperature": "minimize", "pressure_change": "maximize"},
    {
        "temperature": {"max": 373.15},
        "pressure_change": {"min": -300},
        "mass": {"max": 0.3},
        "slenderness": {"max": 80},
    },
)
_DRAINS = box((0.01, 0.45), (0.01, 0.1), (0.01, 0.1))

HELD_OUT = [
    Task("reducer", "speed reducer", Problem(_GEARBOX, minimize(2), at_least_zero(11)), speed_reducer),
    Task("brake", "disc brake", Problem(_BRAKE, minimize(2), at_least_zero(5)), disc_brake),
    Task("car", "car side impact", Problem(_CAR, minimize(3), at_least_zero(9)), side_impact),
    Task("spring", "coil spring", _SPRING, coil_spring),
    Task("sink", "heat sink", _SINK, heat_sink),
    Task("drainage", "storm drainage", Problem(_DRAINS, minimize(5), at_least_zero(7)), drainage),
]
