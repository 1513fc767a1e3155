"""Where a run's time went. A task counts once, for the design that it ran for, however many reuse it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History

Use = Literal["useful", "screened", "pending", "failed"]
"""What became of the designs that a task served. Of several designs, the earlier word holds."""
USES: tuple[Use, ...] = get_args(Use)


class Timing(NamedTuple):
    """The sums over the tasks that ran for one design. They are None if it was imported, or not timed."""

    seconds: float | None
    core_hours: float | None


class TimedTask(NamedTuple):
    """One finished task, which in a study without stages is a whole simulation."""

    stage: str
    point: str | None
    trial: int
    use: Use
    started: float | None
    finished: float | None
    seconds: float | None
    cores: int
    core_hours: float
    reuses: int
    """How many other designs rest on it."""


@dataclass
class StageUsage:
    """The tasks of one stage at one point."""

    stage: str
    point: str | None
    tasks: int = 0
    reuses: int = 0
    core_hours: dict[Use, float] = field(default_factory=lambda: dict.fromkeys(USES, 0.0))


def timed_tasks(history: History) -> Iterator[TimedTask]:
    """Yield all that has run. The core-hours add up to the history's."""
    own = history.evaluations[history.imported :]
    uses = {each.id: _use(each) for each in own}
    served: dict[str, list[int]] = {}
    for each in own:
        for task_id in each.tasks:
            served.setdefault(task_id, []).append(each.id)
    for task in history.tasks.values():
        outcome, others = task.outcome, [each for each in served.get(str(task.id), ()) if each != task.trial]
        use = min((uses.get(each, "pending") for each in (task.trial, *others)), key=USES.index)
        times = outcome.started, outcome.finished, outcome.seconds
        hours = task.cores * max(outcome.seconds or 0, 0) / 3600
        # A task that was ended because a screen had decided is no failure.
        use = use if outcome.status == "ok" or use == "screened" else "failed"
        yield TimedTask(task.stage, task.point, task.trial, use, *times, task.cores, hours, len(others))
    cores = history.study.cluster.cores_per_simulation
    for each in own:
        if each.id in history.core_seconds_of and not history.tasks_run_for(each.id):
            hours = history.core_seconds_of.get(each.id, 0) / 3600
            yield TimedTask(
                "", None, each.id, uses[each.id], each.started, each.finished, each.seconds, cores, hours, 0
            )


def timings(history: History) -> dict[int, Timing]:
    """Return each evaluation's timing by its id."""
    found = {each.id: Timing(0.0, 0.0) if each.tasks else Timing(None, None) for each in history.evaluations}
    for run in timed_tasks(history):
        if run.trial in found and run.seconds is not None:
            seconds, hours = found[run.trial]
            found[run.trial] = Timing((seconds or 0) + max(run.seconds, 0), (hours or 0) + run.core_hours)
    return found


def usage_by_stage(history: History) -> list[StageUsage]:
    """Return the stages and points that have run, in the study's order, and then any that it had earlier."""
    places = ((name, point) for name, stage in history.study.pipeline.items() for point in stage.points)
    rows = {place: StageUsage(*place) for place in places}
    for run in timed_tasks(history):
        if run.seconds is not None:
            row = rows.setdefault((run.stage, run.point), StageUsage(run.stage, run.point))
            row.tasks += 1
            row.reuses += run.reuses
            row.core_hours[run.use] += run.core_hours
    return [row for row in rows.values() if row.tasks]


def _use(evaluation: Evaluation) -> Use:
    return "failed" if evaluation.failed else "screened" if evaluation.status == "screened" else "useful"
