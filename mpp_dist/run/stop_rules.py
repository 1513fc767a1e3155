"""The study's `[stop]` rules, which end a run before its budget is spent. The time is passed in."""

import math
import statistics
import sys
from collections.abc import Sequence

import moocore
import numpy as np

from mpp_dist.cluster.slot_allocator import long_duration
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.problem import Problem
from mpp_dist.study.stop import Stalled, StopSettings

_RECENT = 50
_MOST_EXACT_OBJECTIVES = 4


class StopRules:
    """Says how many more trials the rules allow. A rule that allows none drains the run."""

    def __init__(self, history: History) -> None:
        self._history, self._rules = history, history.study.stop or StopSettings()
        self.deadline = self._rules.deadline.timestamp() if self._rules.deadline else math.inf
        self.reason: str | None = None
        """The rule that allows no more trials, as the reason for the run's end."""
        self._judged_at: tuple[int, int] | None = None
        self._front: list[Evaluation] = []
        self._in_front = 0
        self._gain: float | None = None

    def allowance(self, time: float, running_core_seconds: float) -> int:
        """Return how many more trials may begin, and set `reason` if that is none."""
        rules, history, allowed = self._rules, self._history, sys.maxsize
        self.reason = None
        if rules.core_hours:
            left, typical = 3600 * rules.core_hours - history.core_seconds, self._typical_core_seconds()
            # Pending trials will use what a typical one does, unless they have used more already.
            begun = sum(history.core_seconds_of.get(trial_id, 0) for trial_id in history.pending)
            left -= max(typical * len(history.pending) - begun, running_core_seconds)
            allowed = 0 if left <= 0 else math.ceil(left / typical) if typical else allowed
            if not allowed:
                self.reason = f"stop.core_hours: {rules.core_hours:g} core-hours are used"
        if rules.deadline and time + self._long_duration() > self.deadline:
            allowed, shown = 0, rules.deadline.isoformat(" ", "seconds")
            self.reason = f"stop.deadline: no further simulation is likely to finish by {shown}"
        gain = self._recent_gain(rules.stalled) if rules.stalled else None
        if rules.stalled and gain is not None and gain < rules.stalled.gain:
            allowed = min(allowed, len(history.added))  # The rule judges the search, not the user's designs.
            if not (allowed or self.reason):
                last = f"the last {rules.stalled.simulations} simulations"
                self.reason = f"stop.stalled: {last} improved the front by {gain:.2%}"
        return allowed

    def _typical_core_seconds(self) -> float:
        used, recent = self._history.core_seconds_of, self._history.latest_results(_RECENT)
        return statistics.fmean([used.get(each.id, 0) for each in recent] or [0])

    def _long_duration(self) -> float:
        recent = self._history.latest_results(_RECENT)
        return long_duration(each.seconds or 0 for each in recent if each.status == "ok")

    def _recent_gain(self, rule: Stalled) -> float | None:
        """Return what the last results added to the front, or None if there was none before them.

        A gain that is too small stands, so that results which arrive while the run drains don't reopen it.
        """
        history, count = self._history, rule.simulations
        is_settled = self._gain is not None and self._gain < rule.gain
        state = history.revision, history.result_count
        if self._judged_at is not None and self._judged_at[0] != history.revision:
            self._front, self._in_front, is_settled = [], 0, False
        if state != self._judged_at and history.result_count >= count and not is_settled:
            problem, earlier = history.study.problem, len(history.evaluations) - count
            self._front = problem.front(self._front + history.evaluations[self._in_front : earlier])
            self._judged_at, self._in_front = state, earlier
            self._gain = (
                front_gain(problem, self._front, history.evaluations[earlier:]) if self._front else None
            )
        return self._gain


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
