"""A small problem with lists, and the same one spelt out item by item."""

import mpp_dist as mpp

LISTED = mpp.Problem(
    variables={"area": mpp.Real(1, 9, count=3, unit="mm²"), "ribs": mpp.Integer(0, 4)},
    objectives={"mass": "minimize", "sag": "minimize"},
    constraints={"stress": mpp.Constraint(max=5, count=3, unit="MPa")},
)
SPELT_OUT = mpp.Problem(
    variables={f"area_{i}": mpp.Real(1, 9, unit="mm²") for i in (1, 2, 3)} | {"ribs": mpp.Integer(0, 4)},
    objectives=LISTED.objectives,
    constraints={f"stress_{i}": mpp.Constraint(max=5, unit="MPa") for i in (1, 2, 3)},
)


def simulate(design):
    stress = [6 * bar / area for bar, area in enumerate(design["area"], 1)]
    return {
        "mass": sum(design["area"]) + design["ribs"],
        "sag": sum(stress) / (1 + design["ribs"]),
        "stress": stress,
    }


def solved(*areas):
    designs = ({"area": list(map(float, area)), "ribs": 0} for area in areas)
    return [(design, simulate(design)) for design in designs]
