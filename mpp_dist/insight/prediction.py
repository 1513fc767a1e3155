"""The models' answer for one design, in the form that `mpp predict --json` prints."""

from typing import Any

import numpy as np

from mpp_dist.evaluation import Design
from mpp_dist.insight import caveats
from mpp_dist.insight.models import RunModels
from mpp_dist.lists import flatten
from mpp_dist.problem.problem import HUGE
from mpp_dist.terminal import number


def prediction(models: RunModels, design: Design, *, optimised: bool) -> dict[str, dict[str, Any]]:
    """Return each output's value, its 95% interval, its model's fit, and the reasons to doubt it.

    Every key is an output's name, so what concerns the design as a whole is in the notes of each.
    """
    data, problem = models.data, models.data.problem
    point = data.space.encode([data.space.key(design)])
    exact = flatten(problem.exact_values(design), problem.constraint_counts)
    intervals = models.intervals(point)
    broken = problem.broken_limit(design)
    refused = [f"This design would never be simulated: {broken}."] if broken else []
    shared = caveats.about_design(data, point) + caveats.about_data(models) + [caveats.CROWDED] * optimised
    same = [data.solved[row] for row in np.flatnonzero((data.points == point).all(axis=1))]
    answers = {}
    for name, fit in models.fits.items():
        if name in problem.constraint_counts:
            continue
        notes = list(refused)
        if name in intervals:
            value, low, high = np.nan_to_num(intervals[name][:, 0]).clip(-HUGE, HUGE).tolist()
            notes += caveats.about_fit(fit) + shared
            if same and (simulated := same[-1].outputs.get(name)) is not None:
                notes.append(f"This design was simulated as {same[-1].id}, and gave {number(simulated)}.")
        else:
            value = low = high = exact[name]
        answers[name] = {"value": value, "low": low, "high": high, "r2": fit.r2, "fit": fit.quality}
        answers[name]["notes"] = notes
    return answers
