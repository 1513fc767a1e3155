"""The bounds and constraints that are active on the front, and what the models expect from easing them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Evaluation
from mpp_dist.insight.easing import Easing, LinearisedDesign, Side, eased_bound, eased_limit
from mpp_dist.insight.models import RunModels
from mpp_dist.problem import Array, Choice, Constraint, Integer, Problem, Real
from mpp_dist.problem.problem import HUGE
from mpp_dist.results.pick import has_value, shares

NEAR_BOUND = 0.01
"""A real is at a bound within this share of its range, on its own scale. A step must equal the bound."""
NEAR_LIMIT = 0.02
"""An output is at a limit within this share of the limit's size, or of its own spread if that is smaller."""

NOTABLE = 0.1
"""A bound is highlighted if at least this share of the front is at it. Otherwise it is only listed."""

_BINS = 32
_CHOICES = 4

MOST_EASINGS = 30
_OBJECTIVES = 5
_SIDES: tuple[Side, Side] = ("min", "max")

_Binding = tuple[Easing, NDArray[np.bool_]]
"""An easing, and which designs of the front are at the limit or bound that it moves."""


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
        low, high = at_bounds(variable, values)
        bins = min(_BINS, variable.level_count or _BINS)
        rows.append(
            {
                "name": name,
                "histogram": np.histogram(_places(variable, values), bins, (0, 1))[0].tolist(),
                "low": float(low.mean()),
                "high": float(high.mean()),
                "notable": notable_share(variable),
            }
        )
    return rows


def at_bounds(variable: Real | Integer, values: Sequence[float]) -> NDArray[np.bool_]:
    """Return whether each value is at the min, and in a second row whether it is at the max."""
    places, near = _places(variable, values), 0 if variable.level_count else NEAR_BOUND
    return np.array([places <= near, places >= 1 - near])


def notable_share(variable: Real | Integer) -> float:
    # An even spread over a few values already puts a good share at each bound.
    return max(NOTABLE, 1.5 / variable.level_count) if variable.level_count else NOTABLE


def _places(variable: Real | Integer, values: Sequence[float]) -> Array:
    ends_and_values = np.array([*variable.rounded_bounds, *values], dtype=float)
    scaled = np.log(ends_and_values) if variable.scale == "log" else ends_and_values
    places: Array = ((scaled[2:] - scaled[0]) / (scaled[1] - scaled[0])).clip(0, 1)
    return places


def usual_spread(values: Array) -> float:
    """Return the spread by percentiles, since one outlier would make every other design seem at the limit."""
    return float(np.ptp(np.percentile(values, [5, 95]))) if len(values) else 0.0


def binding_distance(limit: float, spread: float) -> float:
    return NEAR_LIMIT * min(abs(limit) or spread, spread)


def binding_constraints(
    problem: Problem, evaluations: Sequence[Evaluation], front: Sequence[Evaluation]
) -> list[dict[str, Any]]:
    """Return the share of the front that each constraint binds, and of designs with a value that break it.

    `closest` is the front's value nearest to the limit or, with no front, the best that any design reached.
    A list has a row for each design's worst item, and then a row for each item.
    """
    rows = []
    for name, constraint in problem.constraints.items():
        if not (solved := [evaluation for evaluation in evaluations if has_value(evaluation, name)]):
            continue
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
    binds = np.full(len(front), constraint.equals is not None)
    for limit in (low, high):
        if np.isfinite(limit):
            binds |= np.abs(on_front - limit) <= binding_distance(limit, usual_spread(values))
    closest = min(on_front, key=constraint.margin) if front else values[margins.argmax()]
    return {
        "name": name,
        "binds": float(binds.mean()) if front else 0.0,
        "broken": float(np.mean(margins < 0)),
        "closest": float(closest),
    }


def easings(models: RunModels, front: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """Ease what binds most, each at the design nearest to the compromise among those that it binds."""
    problem = models.data.problem
    if not front or models.too_rare:
        return []
    spreads = {
        name: usual_spread(models.data.values[name][models.data.rows_with(name)])
        for name in problem.flat.constraints
    }
    near = {
        (name, side): binding_distance(limit, spreads[name])
        for name, constraint in problem.flat.constraints.items()
        for side, limit in zip(_SIDES, constraint.limits, strict=True)
    }
    found = [*_eased_limits(problem, front, spreads, near), *_eased_bounds(problem, front)]
    found.sort(key=lambda binding: -binding[1].mean())
    shortfalls = shares(problem.costs(front), problem.costs(front)).max(axis=1)
    linearised: dict[int, LinearisedDesign] = {}
    rows = []
    for easing, binds in found[:MOST_EASINGS]:
        design = front[int(np.where(binds, shortfalls, np.inf).argmin())]
        if design.id not in linearised:
            linearised[design.id] = LinearisedDesign(models, design, near, NEAR_BOUND)
        doubtful = linearised[design.id].doubtful()
        objectives = [] if doubtful else list(problem.objectives)[:_OBJECTIVES]
        changes = {name: linearised[design.id].change(easing, name) for name in objectives}
        rows.append(
            {
                "name": easing.name,
                "side": easing.side,
                "value": easing.value,
                "table": "variables" if easing.name in problem.variables else "constraints",
                "edit": easing.edit(problem),
                "design": design.id,
                "doubtful": doubtful,
                "changes": [
                    {"name": name, "from": design.outputs[name], "by": change}
                    for name, change in changes.items()
                    if change is not None
                ],
            }
        )
    return rows


def _eased_limits(
    problem: Problem,
    front: Sequence[Evaluation],
    spreads: dict[str, float],
    near: dict[tuple[str, Side], float],
) -> Iterator[_Binding]:
    for name, constraint in problem.constraints.items():
        items = problem.columns(name)
        values = np.array([[design.outputs[item] for design in front] for item in items])
        for side in _SIDES:
            if (limit := getattr(constraint, side)) is not None:
                binds = np.abs(values - limit) <= np.array([[near[item, side]] for item in items])
                if binds.any():
                    yield (
                        eased_limit(name, side, limit, max(spreads[item] for item in items)),
                        binds.any(axis=0),
                    )


def _eased_bounds(problem: Problem, front: Sequence[Evaluation]) -> Iterator[_Binding]:
    for name, variable in problem.variables.items():
        if isinstance(variable, Choice):
            continue
        items = problem.columns(name)
        masks = np.array([at_bounds(variable, [design.design[item] for design in front]) for item in items])
        for side, binds in zip(_SIDES, masks.swapaxes(0, 1), strict=True):
            is_notable = binds.mean(axis=1).max() >= notable_share(variable)
            if is_notable and (easing := eased_bound(name, side, variable)):
                yield easing, binds.any(axis=0)
