"""The report's data on tasks: where the core-hours went, and the tasks of each design."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.results.usage import usage_by_stage


def core_hours(history: History) -> list[dict[str, Any]]:
    return [asdict(row) for row in usage_by_stage(history)]


def design_tasks(history: History, shown: Sequence[Evaluation]) -> dict[str, Any] | None:
    """Return each design's tasks, or None if the run has no stages.

    A task is its index in `places`, its status, seconds and cores, and the design that it ran for.
    """
    if not history.tasks:
        return None
    places: dict[tuple[str, str | None], int] = {}
    by_design: dict[int, list[list[Any]]] = {}
    for evaluation in shown:
        # A task that was ended when another one failed has used time, though the design doesn't rest on it.
        own = (task.id for task in history.tasks_run_for(evaluation.id))
        for task in filter(None, map(history.tasks.get, dict.fromkeys([*evaluation.tasks, *own]))):
            place = places.setdefault((task.stage, task.point), len(places))
            seconds = task.outcome.seconds and float(f"{task.outcome.seconds:.3g}")
            row = [place, task.outcome.status, seconds, task.cores, task.trial]
            by_design.setdefault(evaluation.id, []).append(row)
    return {"places": list(places), "designs": by_design}
