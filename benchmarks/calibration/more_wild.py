"""The 53 problems of Moré and Wild (2009), as optimagic has them."""

import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

from benchmarks.calibration.solvers import Fit

REACH = 10
"""Each variable may move from its start by this many times its size, or this many units if that is more.

This rule was fixed before anything was measured.
"""
GAP = 1e-5
"""A problem is solved when this share of the gap between the start and the best known sum is left."""


def problems(gradients: int) -> list[Fit]:
    """Return the problems in their published order, with a budget of `gradients` times n + 1."""
    fits = []
    for name, entry in list(MORE_WILD_PROBLEMS.items())[:53]:
        start, least = np.array(entry["start_x"], dtype=float), entry["solution_criterion"]
        reach, first = REACH * np.maximum(np.abs(start), 1), np.sum(entry["fun"](start) ** 2)
        goal, budget = least + GAP * (first - least), gradients * (len(start) + 1)
        fits.append(Fit(name, entry["fun"], start - reach, start + reach, goal, budget, start))
    return fits
