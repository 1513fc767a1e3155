"""Finds the bounds and constraints that are active on the front, and so limit it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Choice, Constraint, Integer, Problem
from mpp_dist.problem.problem import HUGE

NEAR_BOUND = 0.01
"""A real is at a bound within this share of its range, on its own scale. An integer must equal the bound."""
NEAR_LIMIT = 0.02
"""An output is at a limit within this share of the limit's size, or of its own spread if that is smaller."""

NOTABLE = 0.1
"""A bound is highlighted if at least this share of the front is at it. Otherwise it is only listed."""

_BINS = 32
_CHOICES = 4


def binding_bounds(problem: Problem, front: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """Return, for each variable, a histogram of the front's designs and their share at each bound."""
    rows: list[dict[str, Any]] = []
    for name, variable in problem.variables.items() if front else ():
        values = [evaluation.design[name] for evaluation in front]
        if isinstance(variable, Choice):
            common = Counter(values).most_common(_CHOICES)
            rows.append(
                {"name": name, "shares": [[variable.choices.index(c), n / len(front)] for c, n in common]}
            )
            continue
        ends_and_values = np.array([variable.min, variable.max, *values], dtype=float)
        scaled = np.log(ends_and_values) if variable.scale == "log" else ends_and_values
        places = ((scaled[2:] - scaled[0]) / (scaled[1] - scaled[0])).clip(0, 1)
        near, bins, notable = NEAR_BOUND, _BINS, NOTABLE
        if isinstance(variable, Integer):
            levels = variable.max - variable.min + 1
            # An even spread over a few values already puts a good share at each bound.
            near, bins, notable = 0, min(_BINS, levels), max(NOTABLE, 1.5 / levels)
        rows.append(
            {
                "name": name,
                "histogram": np.histogram(places, bins, (0, 1))[0].tolist(),
                "low": float(np.mean(places <= near)),
                "high": float(np.mean(places >= 1 - near)),
                "notable": notable,
            }
        )
    return rows


def binding_constraints(
    problem: Problem, evaluations: Sequence[Evaluation], front: Sequence[Evaluation]
) -> list[dict[str, Any]]:
    """Return the share of the front that each constraint binds, and of solved designs that violate it.

    `closest` is the front's value nearest to the limit or, with no front, the best that any design reached.
    A list has a row for each design's worst item, and then a row for each item.
    """
    solved = [evaluation for evaluation in evaluations if evaluation.status == "ok"]
    rows = []
    for name, constraint in problem.constraints.items() if solved else ():
        values, on_front = ([e.outputs[name] for e in group] for group in (solved, front))
        if not constraint.count:
            rows.append(_binding(name, constraint, values, on_front))
            continue
        worst = (list(map(constraint.worst, lists)) for lists in (values, on_front))
        rows.append(_binding(name, constraint, *worst))
        for index, item in enumerate(problem.columns(name)):
            items = ([each[index] for each in lists] for lists in (values, on_front))
            rows.append(_binding(item, constraint, *items))
    return rows


def _binding(name: str, constraint: Constraint, solved: list[float], front: list[float]) -> dict[str, Any]:
    low, high = constraint.limits
    values, on_front = np.array(solved).clip(-HUGE, HUGE), np.array(front).clip(-HUGE, HUGE)
    margins = np.minimum(values - low, high - values)
    # The spread uses percentiles, since one outlier would make every other design seem at the limit.
    spread = float(np.ptp(np.percentile(values, [5, 95])))
    binds = np.full(len(front), constraint.equals is not None)
    for limit in (low, high):
        if np.isfinite(limit):
            binds |= np.abs(on_front - limit) <= NEAR_LIMIT * min(abs(limit) or spread, spread)
    closest = min(on_front, key=constraint.margin) if front else values[margins.argmax()]
    return {
        "name": name,
        "binds": float(binds.mean()) if front else 0.0,
        "broken": float(np.mean(margins < 0)),
        "closest": float(closest),
    }
