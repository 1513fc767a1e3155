"""What each fidelity cost, and how its results compare with those of the last."""

import statistics
from collections.abc import Iterable
from typing import NamedTuple

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import settled_key
from mpp_dist.problem import Problem

_LEAST_TIMED = 3
_COST_FACTOR = 3
"""A measured cost is worth a warning if it is this many times above or below the declared one."""
_LEAST_SECONDS = 1.0
"""A quicker simulation's time is mostly that of starting it."""


class LevelUsage(NamedTuple):
    """One level's evaluations.

    Attributes:
        cost: the declared share of a full simulation.
        measured_cost: its `core_seconds` as a share of the last level's.
        core_seconds: the median of its successful simulations, if enough were timed.
    """

    name: str
    evaluations: int
    failed: int
    cost: float
    measured_cost: float | None
    core_seconds: float | None


def level_usage(history: History) -> list[LevelUsage]:
    """Return the study's levels, the cheapest first."""
    problem = history.study.problem
    groups: dict[str | None, list[Evaluation]] = {name: [] for name in problem.fidelities}
    for each in history.evaluations if groups else ():
        groups.setdefault(each.fidelity or problem.last_level, []).append(each)
    seconds = {name: _core_seconds(history, groups[name]) for name in problem.fidelities}
    full = seconds.get(problem.last_level or "")
    return [
        LevelUsage(
            name,
            evaluations=len(groups[name]),
            failed=sum(each.failed for each in groups[name]),
            cost=problem.level_cost(name),
            measured_cost=None if taken is None or not full else taken / full,
            core_seconds=taken,
        )
        for name, taken in seconds.items()
    ]


def _core_seconds(history: History, evaluations: Iterable[Evaluation]) -> float | None:
    """Return the median time of a whole simulation. A task counts for each design that rests on it."""

    def whole(evaluation: Evaluation) -> float:
        tasks = (history.tasks[each] for each in evaluation.tasks if each in history.tasks)
        used = sum(task.cores * (task.outcome.seconds or 0) for task in tasks)
        return used or history.core_seconds_of.get(evaluation.id, 0)

    times = [seconds for e in evaluations if e.status == "ok" and not e.imported and (seconds := whole(e))]
    return statistics.median(times) if len(times) >= _LEAST_TIMED else None


def cost_warnings(history: History) -> dict[str, str]:
    """Return a warning for each level whose declared cost is far from the measured one."""
    levels = level_usage(history)
    if not levels or (levels[-1].core_seconds or 0) < _LEAST_SECONDS:
        return {}
    found = {}
    for level in levels[:-1]:
        if (measured := level.measured_cost) and not 1 / _COST_FACTOR < measured / level.cost < _COST_FACTOR:
            cure = (
                f"set fidelities.{level.name}.cost = {measured:.2g}" if measured < 0.9 else "make it coarser"
            )
            found[f"cost of fidelity {level.name!r}"] = (
                f"it is declared as {level.cost:g}, but takes {measured:.2g} of the core-hours of "
                f"{levels[-1].name}, so the budget and the choice of levels are off; {cure}"
            )
    return found


def level_pairs(
    problem: Problem, evaluations: Iterable[Evaluation]
) -> dict[str, list[tuple[Evaluation, Evaluation]]]:
    """Return, for each coarse level, the coarse and the fine result of each design that has both."""
    solved = [each for each in evaluations if each.status == "ok"] if problem.fidelities else []
    keyed = [(settled_key(each.design, problem), each) for each in solved]
    fine = {key: each for key, each in keyed if not each.coarse}
    return {
        name: [(each, fine[key]) for key, each in keyed if each.fidelity == name and key in fine]
        for name in list(problem.fidelities)[:-1]
    }
