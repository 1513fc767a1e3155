"""The bounds and constraints that are active on the front."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.insight.binding import at_bounds, binding_distance, matters, notable_share, places, usual_spread
from mpp_dist.insight.easing import Side, spare_margins
from mpp_dist.problem import Choice, Constraint, Problem
from mpp_dist.problem.scoring import HUGE
from mpp_dist.results.pick import has_value
from mpp_dist.results.uncertainty.figures import flat_estimate

_BINS = 32
_CHOICES = 4


def binding_bounds(problem: Problem, front: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """Return, for each variable, a histogram of the front's designs and their share at each bound.

    The designs are flat. One in which a variable doesn't matter is left out of that variable's row.
    """
    rows: list[dict[str, Any]] = []
    for name, variable in problem.flat.variables.items() if front else ():
        values = [evaluation.design[name] for evaluation in compress(front, matters(problem, name, front))]
        if isinstance(variable, Choice):
            common = Counter(values).most_common(_CHOICES)
            rows.append(
                {"name": name, "shares": [[variable.choices.index(c), n / len(front)] for c, n in common]}
            )
            continue
        low, high = at_bounds(variable, values)
        bins = min(_BINS, variable.level_count or _BINS)
        rows.append(
            {
                "name": name,
                "histogram": np.histogram(places(variable, values), bins, (0, 1))[0].tolist(),
                "low": float(low.sum() / len(front)),
                "high": float(high.sum() / len(front)),
                "notable": notable_share(variable),
            }
        )
    return rows


def binding_constraints(
    problem: Problem, evaluations: Sequence[Evaluation], front: Sequence[Evaluation]
) -> list[dict[str, Any]]:
    """Return the share of the front that each constraint binds, and of designs with a value that break it.

    `closest` is the front's value nearest to the limit or, with no front, the best that any design reached.
    A list has a row for each design's worst item, and then a row for each item.
    """
    rows = []
    flat_front = [flat_estimate(problem, design) for design in front]
    for name, constraint in problem.constraints.items():
        if not (solved := [evaluation for evaluation in evaluations if has_value(evaluation, name)]):
            continue
        values, on_front = ([e.outputs[name] for e in group] for group in (solved, front))
        items = list(zip(problem.columns(name), constraint.items, strict=True))
        spare = [[spare_margins(limit, each, item) for each in flat_front] for item, limit in items]
        if not constraint.count:
            rows.append(_binding(name, constraint, values, on_front, spare))
            continue
        of_items = []
        for index, (item, limit) in enumerate(items):
            own, own_on_front = ([each[index] for each in lists] for lists in (values, on_front))
            of_items.append(_binding(item, limit, own, own_on_front, spare[index : index + 1]))
        worst, worst_on_front = (list(map(constraint.worst, lists)) for lists in (values, on_front))
        whole = _binding(name, constraint.on_worst, worst, worst_on_front, spare)
        if constraint.by_item:
            whole["binds"] = np.any([row["binds"] for row in of_items], axis=0)
        rows += [whole, *of_items]
    return [row | {"binds": float(row["binds"].mean()) if front else 0.0} for row in rows]


def _binding(
    name: str,
    constraint: Constraint,
    solved: list[float],
    front: list[float],
    spare: list[list[dict[Side, float]]],
) -> dict[str, Any]:
    """`spare` has the `spare_margins` of each item in each design of the front, which `binds` masks."""
    low, high = constraint.limits
    values, on_front = np.array(solved).clip(-HUGE, HUGE), np.array(front).clip(-HUGE, HUGE)
    margins = np.minimum(values - low, high - values)
    binds = np.full(len(front), constraint.equals is not None)
    limits: dict[Side, float] = {"min": low, "max": high}
    for side, limit in limits.items():
        if np.isfinite(limit):
            least = np.min([[design[side] for design in item] for item in spare], axis=0)
            binds |= least <= binding_distance(limit, usual_spread(values))
    closest = min(on_front, key=constraint.margin) if front else values[margins.argmax()]
    return {
        "name": name,
        "binds": binds,
        "broken": float(np.mean(margins < 0)),
        "closest": float(closest),
    }
