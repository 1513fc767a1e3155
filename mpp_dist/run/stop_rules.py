"""The study's `[stop]` rules, which end a run before its budget is spent. The time is passed in."""

import math
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import moocore
import numpy as np

from mpp_dist.cluster.slot_allocator import long_duration
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import cost_of
from mpp_dist.problem import Problem
from mpp_dist.study.stop import Stalled, StopSettings

_RECENT = 50
_MOST_EXACT_OBJECTIVES = 4


@dataclass(frozen=True)
class Believed:
    """The estimates that follow from the run's first `count` evaluations, as they were at a `revision`."""

    estimates: Sequence[Evaluation]
    count: int
    revision: int


def needs_estimates(problem: Problem) -> bool:
    """Return whether a result may change what we believe about other designs, and so the whole front."""
    return bool(problem.noise or problem.scatters)


class StopRules:
    """Says how many more trials the rules allow. A rule that allows none drains the run."""

    def __init__(self, history: History) -> None:
        self._history, self._rules = history, history.study.stop or StopSettings()
        self.deadline = self._rules.deadline.timestamp() if self._rules.deadline else math.inf
        self.reason: str | None = None
        """The rule that allows no more trials, as the reason for the run's end."""
        self.believed: Believed | None = None
        """The latest estimates, if the problem `needs_estimates`. They are too slow to compute here."""
        self._judged_at: tuple[int, int] | None = None
        self._front: list[Evaluation] = []
        self._in_front = 0
        self._gain: float | None = None

    def allowance(self, time: float, running_core_seconds: float) -> int:
        """Return how many more trials may begin, and set `reason` if that is none."""
        rules, history, allowed = self._rules, self._history, sys.maxsize
        self.reason = None
        if rules.core_hours:
            left, by_level = 3600 * rules.core_hours - history.core_seconds, self._typical_core_seconds()
            typical = by_level[history.study.problem.last_level]
            # Pending trials will use what a typical one does, unless they have used more already.
            begun = sum(history.core_seconds_of.get(trial_id, 0) for trial_id in history.pending)
            expected = sum(by_level[trial.fidelity] for trial in history.pending.values())
            left -= max(expected - begun, running_core_seconds)
            allowed = 0 if left <= 0 else math.ceil(left / typical) if typical else allowed
            if not allowed:
                self.reason = f"stop.core_hours: {rules.core_hours:g} core-hours are used"
        if rules.deadline and time + self._long_duration() > self.deadline:
            allowed, shown = 0, rules.deadline.isoformat(" ", "seconds")
            self.reason = f"stop.deadline: no further simulation is likely to finish by {shown}"
        if rules.stalled and needs_estimates(history.study.problem) and self.believed is None:
            return min(allowed, len(history.added))  # A run that is resumed may have stalled already.
        gain = self._recent_gain(rules.stalled) if rules.stalled else None
        if rules.stalled and gain is not None and gain < rules.stalled.gain:
            allowed = min(allowed, len(history.added))  # The rule judges the search, not the user's designs.
            if not (allowed or self.reason):
                last = f"the last {rules.stalled.simulations} simulations"
                self.reason = f"stop.stalled: {last} improved the front by {gain:.2%}"
        return allowed

    def _typical_core_seconds(self) -> dict[str | None, float]:
        """Return each level's recent mean. For one with no recent result, it follows from the costs."""
        problem, used = self._history.study.problem, self._history.core_seconds_of
        recent = self._history.latest_results(_RECENT)
        per_unit = sum(used.get(each.id, 0) for each in recent) / (cost_of(recent, problem) or 1)
        levels: list[str | None] = [*problem.fidelities] or [None]
        return {
            level: statistics.fmean(
                [used.get(each.id, 0) for each in recent if each.fidelity == level]
                or [per_unit * problem.level_cost(level)]
            )
            for level in levels
        }

    def _long_duration(self) -> float:
        """Return how long a full simulation may take. Until one has succeeded, the levels' costs tell."""
        history = self._history
        results = islice(reversed(history.evaluations), history.result_count)
        full = islice((each for each in results if not each.coarse), _RECENT)
        timed = [each for each in full if each.status == "ok"] or history.latest_results(_RECENT)
        cost = history.study.problem.level_cost
        return long_duration((e.seconds or 0) / cost(e.fidelity) for e in timed if e.status == "ok")

    def _recent_gain(self, rule: Stalled) -> float | None:
        """Return what the last results added to the front, or None if there was none before them.

        A gain that is too small stands, so that results which arrive while the run drains don't reopen it.
        With estimates, both fronts follow from today's, so a lucky result that was corrected is no loss.
        """
        history, problem, believed = self._history, self._history.study.problem, self.believed
        is_settled = self._gain is not None and self._gain < rule.gain
        count = believed.count if believed else len(history.evaluations)
        if self._judged_at is not None and self._judged_at[0] != history.revision:
            self._front, self._in_front, is_settled = [], 0, False
        if (history.revision, count) == self._judged_at or is_settled:
            return self._gain
        self._judged_at = history.revision, count
        if (earlier := self._before_last(rule.simulations, count)) is None:
            return self._gain
        new: Sequence[Evaluation] = history.evaluations[earlier:count]
        if believed:
            ids = {each.id for each in new}
            self._front = problem.front(each for each in believed.estimates if each.id not in ids)
            new = [each for each in believed.estimates if each.id in ids]
        else:
            self._front = problem.front(self._front + history.evaluations[self._in_front : earlier])
            self._in_front = earlier
        self._gain = front_gain(problem, self._front, new) if self._front else None
        return self._gain

    def _before_last(self, simulations: int, count: int) -> int | None:
        """Return how many of the first `count` evaluations precede the search's last `simulations`.

        A coarse result can't improve the front, and one for `mpp confirm` isn't meant to, so neither counts.
        """
        evaluations = self._history.evaluations
        places = range(count - 1, self._history.imported - 1, -1)
        counting = (at for at in places if not (evaluations[at].coarse or evaluations[at].confirms))
        return next(islice(counting, simulations - 1, None), None)


def front_gain(problem: Problem, before: Sequence[Evaluation], new: Sequence[Evaluation]) -> float:
    """Return the share of the front's hypervolume that the `new` evaluations have added to `before`.

    The reference point lies a tenth of the two fronts' extent beyond them. With one objective, the gain is
    the best value's improvement as a share of its size.
    """
    old, now = problem.costs(before), problem.costs(problem.front([*before, *new]))
    if len(problem.objectives) == 1:
        return float((old.min() - now.min()) / (max(abs(old.min()), abs(now.min())) or 1))
    both = np.vstack([old, now])
    extent = np.where(np.ptp(both, axis=0) > 0, np.ptp(both, axis=0), 1)
    volume = moocore.hypervolume if both.shape[1] <= _MOST_EXACT_OBJECTIVES else moocore.hv_approx
    was, is_now = (volume((costs - both.min(axis=0)) / extent, ref=1.1) for costs in (old, now))
    return max(0.0, float(1 - was / is_now))
