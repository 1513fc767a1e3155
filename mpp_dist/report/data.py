"""Builds the JSON data that the page draws. Evaluations go by column, which is small and quick to plot."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Evaluation
from mpp_dist.insight.api import is_optimised, run_models
from mpp_dist.insight.explanation import QUICK, drivers, explanation, r2_text
from mpp_dist.insight.models import OnStep, no_progress
from mpp_dist.insight.standard_errors import standard_errors
from mpp_dist.journal.history import History
from mpp_dist.problem import Choice, Problem
from mpp_dist.report.binding import binding_bounds, binding_constraints, easings
from mpp_dist.report.curves import curve_data
from mpp_dist.report.failure_regions import FailureRegions
from mpp_dist.report.progress import progress, timeline
from mpp_dist.report.tasks import core_hours, design_tasks
from mpp_dist.results.export import other_outputs
from mpp_dist.results.failures import Cause, causes, doubts
from mpp_dist.results.pick import nearest, suggestions
from mpp_dist.results.points import by_point
from mpp_dist.results.result import Result
from mpp_dist.terminal import shortened

MAX_VALUES = 2_000_000
"""Beyond this many evaluations times columns, a page holds a sample that favours the front.
Its statistics still count every evaluation."""
MAX_OTHER_OUTPUTS = 40
MAX_CAUSES = 8

_DRIVERS = 6
_TASK_VALUES = 2
"""A task takes as much room on the page as this many values with all their digits."""
_NEAREST = 5
_MAX_TEXT = 300
_MAX_LOG = 3000
_MAX_LOGS = 100


def report_data(result: Result) -> dict[str, Any]:
    declared = result.problem
    problem, evaluations = (
        declared.flat,
        list(map(declared.flatten, by_point(result.study, result.evaluations))),
    )
    front = list(map(declared.flatten, result.front))
    closest = [] if any(e.feasible for e in evaluations) else nearest(problem, evaluations, _NEAREST)
    baseline = result.study.baseline_among(result.evaluations)
    picks = suggestions(problem, front) if front else {f"nearest {n}": e for n, e in enumerate(closest, 1)}
    failures = causes(evaluations)
    examples = [cause.evaluations[0] for cause in failures[:MAX_CAUSES]]
    others = _scalar_outputs(problem, evaluations)
    tasks = _TASK_VALUES * max((len(evaluation.tasks) for evaluation in evaluations), default=0)
    room = MAX_VALUES // (len(problem.variables) + len(problem.output_names) + len(others) + tasks)
    shown = _sample(evaluations, front, [*picks.values(), *examples, *filter(None, [baseline])], room)
    on_front = {evaluation.id for evaluation in front}
    failed = [evaluation for evaluation in shown if evaluation.failed]
    whole = {evaluation.id: evaluation for evaluation in result.evaluations}
    suggested = [whole[evaluation.id] for evaluation in [*picks.values(), *filter(None, [baseline])]]
    summary, ids = result.summary(), {evaluation.id for evaluation in shown}
    return {
        "summary": {key: value for key, value in summary.items() if key != "failures"},
        "ids": [evaluation.id for evaluation in shown],
        "kinds": "".join("p" if e.id in on_front else _kind(e) for e in shown),
        "imported": [evaluation.id for evaluation in shown if evaluation.imported],
        "doubts": [
            {
                "cause": cause.text[:_MAX_TEXT],
                "count": len(cause.evaluations),
                "ids": [e.id for e in cause.evaluations if e.id in ids],
            }
            for cause in doubts(evaluations)
        ],
        "seconds": [_seconds(evaluation) for evaluation in shown],
        "columns": [
            *_variable_columns(problem, shown),
            *_output_columns(declared, shown),
            *_other_columns(problem, others, shown),
        ],
        "lists": [
            [name, declared.columns(name)] for name in declared.variable_counts | declared.constraint_counts
        ],
        "reasons": {e.id: (e.reason or e.status)[:_MAX_TEXT] for e in shown if e.status != "ok"},
        "logs": {e.id: e.log[-_MAX_LOG:] for e in [*examples, *failed[-_MAX_LOGS:]] if e.log},
        "picks": [{"label": label, "id": evaluation.id} for label, evaluation in picks.items()],
        "baseline": baseline and baseline.id,
        "progress": progress(declared, result.history.evaluations, front) if problem.objectives else None,
        "bounds": binding_bounds(problem, front),
        "constraints": binding_constraints(declared, result.evaluations, result.front),
        "failures": _failures(problem, evaluations, failures, result.history),
        "timeline": timeline(result.history, running=result.state == "running", tasks=result.running),
        "usage": core_hours(result.history),
        "tasks": design_tasks(result.history, shown),
        "curves": curve_data(declared, suggested, [whole[evaluation.id] for evaluation in shown]),
    }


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
        eased = easings(models, list(map(problem.flatten, result.front)))
    data = {"results": found["results"], "notes": found["notes"], "outputs": outputs, "easings": eased}
    if fit := standard_errors(problem, result.evaluations):
        parameters = [{"name": name, **entry} for name, entry in fit["parameters"].items()]
        data["calibration"] = {"id": fit["id"], "parameters": parameters, "notes": fit["notes"]}
    return data


def _kind(evaluation: Evaluation) -> str:
    """Return the page's letter for a dominated, infeasible, screened, failed or timed-out evaluation."""
    if evaluation.status == "ok":
        return "d" if evaluation.feasible else "i"
    return evaluation.status[0]


def _seconds(evaluation: Evaluation) -> float | None:
    return None if evaluation.seconds is None else float(f"{evaluation.seconds:.3g}")


def _sample(
    evaluations: Sequence[Evaluation], front: Sequence[Evaluation], named: Sequence[Evaluation], room: int
) -> list[Evaluation]:
    if len(evaluations) <= room:
        return list(evaluations)
    ids = {evaluation.id for evaluation in [*named, *front[:: math.ceil(2 * len(front) / room) or 1]]}
    ids |= {e.id for e in evaluations[:: math.ceil(len(evaluations) / max(room - len(ids), 1))]}
    return [evaluation for evaluation in evaluations if evaluation.id in ids]


def _variable_columns(problem: Problem, shown: Sequence[Evaluation]) -> list[dict[str, Any]]:
    columns = []
    for name, variable in problem.variables.items():
        column: dict[str, Any] = {"name": name, "role": "variable", "unit": variable.unit}
        values = [evaluation.design[name] for evaluation in shown]
        if isinstance(variable, Choice):
            places = {choice: place for place, choice in enumerate(variable.choices)}
            column |= {"choices": list(map(_text, variable.choices)), "values": [places[v] for v in values]}
        else:
            column |= {
                "bounds": [variable.min, variable.max],
                "log": variable.scale == "log",
                "step": variable.level_count and (variable.step or 1),
                "values": values,
            }
        columns.append(column)
    return columns


def _output_columns(problem: Problem, shown: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """Return a column for each output. A list has one for its worst item, and then one for each item."""
    columns = []
    for name in problem.output_names:
        constraint = problem.constraints.get(name)
        common = {
            "role": "output",
            "unit": problem.unit(name),
            "sense": problem.objectives.get(name),
            "limits": constraint and [limit if math.isfinite(limit) else None for limit in constraint.limits],
            "equals": constraint and constraint.equals,
        }
        values = {item: [e.outputs.get(item) for e in shown] for item in problem.columns(name)}
        if constraint and constraint.count:
            rows = zip(*values.values(), strict=True)
            worst = [None if row[0] is None else constraint.worst(row) for row in rows]
            columns.append({"name": name, **common, "count": constraint.count, "values": worst})
        columns += [{"name": item, **common, "values": column} for item, column in values.items()]
    return columns


def _scalar_outputs(problem: Problem, evaluations: Sequence[Evaluation]) -> dict[str, str]:
    """Return the labels of the first undeclared outputs that ever hold a number or text, by name."""
    scalar = {
        name for e in evaluations for name, value in e.outputs.items() if isinstance(value, int | float | str)
    }
    columns = [item for item in other_outputs(problem, evaluations).items() if item[0] in scalar]
    return dict(columns[:MAX_OTHER_OUTPUTS])


def _other_columns(
    problem: Problem, names: dict[str, str], shown: Sequence[Evaluation]
) -> list[dict[str, Any]]:
    columns = []
    for name, label in names.items():
        values = [evaluation.outputs.get(name) for evaluation in shown]
        numeric = all(
            value is None or (type(value) in (int, float) and abs(value) < 1e308) for value in values
        )
        if not numeric:
            values = [None if value is None else _text(value) for value in values]
        column = {"name": label[:_MAX_TEXT], "role": "other", "unit": problem.unit(label)}
        columns.append(column | {"text": not numeric, "values": values})
    return columns


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:_MAX_TEXT]


def _failures(
    problem: Problem, evaluations: Sequence[Evaluation], failures: list[Cause], history: History
) -> dict[str, Any] | None:
    if not failures:
        return None

    @cache
    def regions(stage: str | None) -> FailureRegions:
        # A design that was screened before a stage doesn't show that the stage works there.
        tried = {task.id for task in history.tasks.values() if task.stage == stage}
        reached = [e for e in evaluations if e.status != "screened" or not tried.isdisjoint(e.tasks)]
        return FailureRegions(problem, reached)

    return {
        "telling": regions(failures[0].stage).best_predictors(
            [e for cause in failures for e in cause.evaluations]
        ),
        "more": len(failures[MAX_CAUSES:]),
        "causes": [
            {
                "text": shortened(cause.text, _MAX_TEXT),
                "count": len(cause.evaluations),
                "example": cause.evaluations[0].id,
                "region": regions(cause.stage).around(cause.evaluations),
            }
            for cause in failures[:MAX_CAUSES]
        ],
    }
