"""ZDT1 with ten variables and its optimum inside the box, which sleeps as long as a solver would work."""

import math
import os
import random
import time

VARIABLES = [f"x{index}" for index in range(10)]
SIGMA = 0.7


def objectives(design):
    first, *rest = design.values()
    g = 1 + 9 * sum((value - 0.35) ** 2 for value in rest) / len(rest)
    return {"f1": first, "f2": g * (1 - math.sqrt(first / g))}


def timed(design, mean):
    """Sleeps for a log-normal time with this mean, and reports by its own clock when."""
    began = time.time()
    time.sleep(random.Random(repr(design)).lognormvariate(math.log(mean) - SIGMA**2 / 2, SIGMA))
    return objectives(design) | {"began": began, "ended": time.time()}


def sleeping(design):
    return timed(design, float(os.environ["MEAN_SECONDS"]))


def mesh(design):
    return {"f1": design["x0"], "mesh_clock": _sleep(1)}


def solve(design):
    f2 = objectives({name: design[name] for name in VARIABLES})["f2"]
    return {"f2": f2 * design["load"], "solve_clock": _sleep(3)}


def _sleep(seconds):
    began = time.time()
    time.sleep(seconds)
    return [began, time.time()]
