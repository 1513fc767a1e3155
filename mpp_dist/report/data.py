"""Builds the JSON data that the page draws."""

import math
from collections import Counter
from collections.abc import Container, Sequence
from functools import cache
from typing import Any

from mpp_dist.evaluation import Estimate, Evaluation
from mpp_dist.journal.history import History
from mpp_dist.lists import flatten
from mpp_dist.problem import Problem
from mpp_dist.report.binding import binding_bounds, binding_constraints
from mpp_dist.report.columns import (
    MAX_TEXT,
    catalogues,
    export_columns,
    input_columns,
    other_columns,
    output_columns,
    scalar_outputs,
)
from mpp_dist.report.curves import curve_data
from mpp_dist.report.designs import confirmations, queued_by_user, relations, usual_samples
from mpp_dist.report.failure_regions import FailureRegions
from mpp_dist.report.fidelities import fidelity_data
from mpp_dist.report.progress import progress, timeline
from mpp_dist.report.tasks import core_hours, design_tasks
from mpp_dist.results.failures import Cause, causes, doubts
from mpp_dist.results.pick import nearest, suggestions
from mpp_dist.results.points import by_point
from mpp_dist.results.result import Result
from mpp_dist.terminal import shortened

MAX_VALUES = 2_000_000
"""Beyond this many evaluations times columns, a page holds a sample that favours the front.
Its statistics still count every evaluation."""
MAX_CAUSES = 8

_TASK_VALUES = 2
"""A task takes as much room on the page as this many values with all their digits."""
_ESTIMATE_VALUES = 8
"""So does an estimated output, with its error, its chance and its simulated value."""
_NEAREST = 5
_MAX_LOG = 3000
_MAX_LOGS = 100


def report_data(result: Result) -> dict[str, Any]:
    declared, problem = result.problem, result.problem.flat
    believed = {estimate.id: estimate for estimate in result.estimates}
    whole = {each.id: believed.get(each.id, each) for each in result.evaluations}
    evaluations = list(map(declared.flatten, by_point(result.study, whole.values())))
    front = list(map(declared.flatten, result.front))
    on_front = {evaluation.id for evaluation in front}
    kinds = {
        each.id: "p" if each.id in on_front else _kind(declared, each, believed) for each in whole.values()
    }
    judged = [each for each in whole.values() if kinds[each.id] in "pdis"]
    closest = [] if any(e.feasible for e in judged) else nearest(declared, judged, len(judged))
    nearest_picks = {f"nearest {rank}": each for rank, each in enumerate(closest[:_NEAREST], 1)}
    picks = suggestions(problem, front) if front else nearest_picks
    suggested = [whole[evaluation.id] for evaluation in [*picks.values(), *filter(None, [result.baseline])]]
    failures = causes(evaluations)
    examples = [cause.evaluations[0] for cause in failures[:MAX_CAUSES]]
    others = scalar_outputs(problem, evaluations)
    shown = _sample(evaluations, front, [*suggested, *examples], _room(problem, evaluations, len(others)))
    ids = {evaluation.id for evaluation in shown}
    failed = [evaluation for evaluation in shown if evaluation.failed]
    added, waiting = queued_by_user(result.history)
    queued = [trial_id for trial_id, request in result.history.promised.items() if request]
    replaced = (each for each in result.evaluations if isinstance(whole[each.id], Estimate))
    columns = [
        *input_columns(declared, shown, [flatten(design, declared.variable_counts) for design in waiting]),
        *output_columns(declared, shown, {each.id: declared.flatten(each) for each in replaced}),
        *other_columns(problem, others, shown),
    ]
    trials = [*(each.trial for each in shown), *result.history.pending.values()]
    arrivals = [whole[each.id] for each in result.history.evaluations]
    return {
        "summary": {key: value for key, value in result.summary().items() if key != "failures"},
        "ids": [evaluation.id for evaluation in shown],
        "kinds": "".join(kinds[evaluation.id] for evaluation in shown),
        "counts": Counter(kinds.values()),
        "pending": [*result.history.pending, *queued],
        "awaited": sorted([*added.intersection(result.history.pending), *queued]),
        "imported": [evaluation.id for evaluation in shown if evaluation.imported],
        "added": sorted(added & ids),
        "levels": list(declared.fidelities),
        "samples": usual_samples(declared),
        "uncorrected": sum(each.uncorrected for each in result.evaluations),
        "coarseLevels": {each.id: each.fidelity for each in trials if declared.is_coarse(each.fidelity)},
        **relations(shown),
        "confirmations": confirmations(result),
        "doubts": [
            {
                "cause": cause.text[:MAX_TEXT],
                "count": len(cause.evaluations),
                "ids": [e.id for e in cause.evaluations if e.id in ids],
            }
            for cause in doubts(evaluations)
        ],
        "seconds": [_seconds(evaluation) for evaluation in shown],
        "columns": columns,
        "catalogues": catalogues(declared),
        "export": export_columns(declared, shown, others, columns),
        "lists": [
            [name, declared.columns(name)] for name in declared.variable_counts | declared.constraint_counts
        ],
        "reasons": {e.id: (e.reason or e.status)[:MAX_TEXT] for e in shown if e.status != "ok"},
        "logs": {e.id: e.log[-_MAX_LOG:] for e in [*examples, *failed[-_MAX_LOGS:]] if e.log},
        "pictures": {key: names for key, names in result.picture_names().items() if key in ids},
        "picks": [{"label": label, "id": evaluation.id} for label, evaluation in picks.items()],
        "nearest": [evaluation.id for evaluation in closest if evaluation.id in ids],
        "baseline": result.baseline and result.baseline.id,
        "progress": progress(declared, arrivals, judged, result.front) if problem.objectives else None,
        "bounds": binding_bounds(declared, front),
        "constraints": binding_constraints(declared, judged, result.front),
        "failures": _failures(problem, evaluations, failures, result.history),
        "fidelities": fidelity_data(result),
        "timeline": timeline(result.history, running=result.state == "running", tasks=result.running),
        "usage": core_hours(result.history),
        "tasks": design_tasks(result.history, shown),
        "curves": curve_data(declared, suggested, [whole[each.id] for each in shown], on_front),
    }


def _kind(problem: Problem, evaluation: Evaluation, believed: Container[int]) -> str:
    """Return the page's letter for an evaluation that is not on the front. `assets/run.js` names them."""
    if evaluation.failed:
        return evaluation.status[0]
    if evaluation.id in believed:
        return "d" if evaluation.feasible else "i"
    if evaluation.coarse:
        return "c"
    if not problem.is_nominal(evaluation.design):
        return "v"
    return "s" if evaluation.status == "screened" else "r"


def _room(problem: Problem, evaluations: Sequence[Evaluation], other_outputs: int) -> int:
    """Return how many evaluations the page can hold."""
    tasks = _TASK_VALUES * max((len(evaluation.tasks) for evaluation in evaluations), default=0)
    per_output = _ESTIMATE_VALUES if any(isinstance(each, Estimate) for each in evaluations) else 1
    inputs = len(problem.variables) + len(problem.uncertain)
    return MAX_VALUES // (inputs + per_output * len(problem.output_names) + other_outputs + tasks)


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
                "text": shortened(cause.text, MAX_TEXT),
                "count": len(cause.evaluations),
                "example": cause.evaluations[0].id,
                "region": regions(cause.stage).around(cause.evaluations),
            }
            for cause in failures[:MAX_CAUSES]
        ],
    }
