"""Builds the part of the page's data that needs models: what drives the outputs, and what easing gains."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Evaluation
from mpp_dist.insight.api import is_optimised, run_models
from mpp_dist.insight.caveats import r2_text
from mpp_dist.insight.easing import Easing, LinearisedDesign, Side, eased_bound, eased_limit
from mpp_dist.insight.explanation import QUICK, drivers, explanation
from mpp_dist.insight.models import OnStep, RunModels, no_progress
from mpp_dist.problem import Choice, Problem
from mpp_dist.report.binding import NEAR_BOUND, at_bounds, binding_distance, notable_share, usual_spread
from mpp_dist.results.pick import shares
from mpp_dist.results.result import Result

MOST_EASINGS = 30
_DRIVERS = 6
_OBJECTIVES = 5
_SIDES: tuple[Side, Side] = ("min", "max")

_Binding = tuple[Easing, NDArray[np.bool_]]
"""An easing, and which designs of the front are at the limit or bound that it moves."""


def model_data(result: Result, on_step: OnStep = no_progress) -> dict[str, Any]:
    """Fit the models, which takes seconds. If there can be none, `unavailable` says why."""
    problem = result.problem
    try:
        models = run_models(result, on_step, others=not problem.objectives)
    except (RunError, np.linalg.LinAlgError) as error:
        return {"unavailable": str(error)}
    found = explanation(models, on_step, optimised=is_optimised(result), work=QUICK)
    items = {item for name in problem.constraint_counts for item in problem.columns(name)}
    outputs = [
        {
            "name": name,
            "r2": r2_text(output["r2"] or 0),
            "drivers": [
                [variable, output["sensitivity"][variable]] for variable in drivers(output, _DRIVERS)
            ],
            # Pairs keep their order, and a name such as "constructor" means nothing to JavaScript in them.
            "lists": list(output["lists"].items()),
            "effects": [{"name": variable, **effect} for variable, effect in output["main_effects"].items()],
            **{key: output[key] for key in ("fit", "notes")},
        }
        for name, output in found["outputs"].items()
        if name not in items
    ]
    for effect in (effect for output in outputs for effect in output["effects"]):
        if isinstance(variable := problem.flat.variables[effect["name"]], Choice):
            effect["at"] = list(map(variable.choices.index, effect["at"]))
    with threadpool_limits(1):
        easings = _easings(models, list(map(problem.flatten, result.front)))
    return {"results": found["results"], "notes": found["notes"], "outputs": outputs, "easings": easings}


def _easings(models: RunModels, front: Sequence[Evaluation]) -> list[dict[str, Any]]:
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
    found = [*_at_limits(problem, front, spreads, near), *_at_bounds(problem, front)]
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


def _at_limits(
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


def _at_bounds(problem: Problem, front: Sequence[Evaluation]) -> Iterator[_Binding]:
    for name, variable in problem.variables.items():
        if isinstance(variable, Choice):
            continue
        items = problem.columns(name)
        masks = np.array([at_bounds(variable, [design.design[item] for design in front]) for item in items])
        for side, binds in zip(_SIDES, masks.swapaxes(0, 1), strict=True):
            is_notable = binds.mean(axis=1).max() >= notable_share(variable)
            if is_notable and (easing := eased_bound(name, side, variable)):
                yield easing, binds.any(axis=0)
