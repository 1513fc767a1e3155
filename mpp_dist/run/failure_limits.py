"""Decides when failures stop a run: a lasting outage, many failed trials, or a search that keeps dying."""

from collections import Counter

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Evaluation, TaskId
from mpp_dist.journal.history import History
from mpp_dist.terminal import counted

_FIRST_WAIT = 2.0
_PATIENCE = 1800.0
_SHORTEST_PATIENCE = 60.0
_PATIENCE_IN_DELAYS = 120
_SEARCH_LOSSES = 3
_LOG_LINES_SHOWN = 12


class Outage:
    """Tracks the tasks whose attempts showed a `retry_on` text. Their waits start at `retry_delay`."""

    def __init__(self, retry_delay: float | None) -> None:
        self._first_wait = retry_delay or _FIRST_WAIT
        wanted = _PATIENCE_IN_DELAYS * retry_delay if retry_delay else _PATIENCE
        self.patience = max(_SHORTEST_PATIENCE, wanted)
        """Seconds after which the outage stops the run."""
        self._attempts: Counter[TaskId] = Counter()
        self._since: float | None = None

    @property
    def is_on(self) -> bool:
        return self._since is not None

    def wait_after_attempt(self, task_id: TaskId, now: float) -> float:
        """Note a failed attempt, and return the seconds to wait. They double, up to a tenth of `patience`.

        After `patience` has run out, the wait is that long, so that eventually no trial is running.
        """
        self._since = now if self._since is None else self._since
        self._attempts[task_id] += 1
        doubled = self._first_wait * 2.0 ** min(self._attempts[task_id] - 1, 30)
        return self.patience if self.has_lasted(now) else min(doubled, self.patience / 10)

    def note_outcome(self, task_id: TaskId) -> None:
        """End the outage. Any outcome shows progress, as when there are just fewer licences than slots."""
        self._attempts.pop(task_id, None)
        self._since = None

    def has_lasted(self, now: float) -> bool:
        return self._since is not None and now - self._since >= self.patience


class SearchRestarts:
    """Decides when a lost search starts again: at once, unless it keeps being lost before any proposal.

    From then on it gets one more try whenever there are new results, since they change what it computes.
    """

    def __init__(self) -> None:
        self.lost: str | None = None
        """How the search was lost, as long as no other has started."""
        self.in_a_row = 0
        self._results_at_start = 0

    def note_loss(self, how: str) -> None:
        self.lost = how
        self.in_a_row += 1

    def note_proposal(self) -> None:
        self.in_a_row = 0

    def try_again(self, results: int) -> bool:
        """Return whether to start a search now, when the run has this many results."""
        if self.lost is None or (self.in_a_row >= _SEARCH_LOSSES and results == self._results_at_start):
            return False
        self.lost, self._results_at_start = None, results
        return True


class ConsecutiveFailures:
    """Counts consecutive failures in the order of proposal. A pending or `ok` trial ends a sequence.

    The order of arrival would show long sequences in a healthy run, because bad meshes fail in seconds while
    good designs run for hours.
    """

    def __init__(self) -> None:
        self._first_of: dict[int, int] = {}
        self._last_of: dict[int, int] = {}

    def fail(self, position: int) -> int:
        """Note that the trial proposed at `position` failed, and return the length of its sequence."""
        first = self._first_of.pop(position - 1, position)
        last = self._last_of.pop(position + 1, position)
        self._first_of[last], self._last_of[first] = first, last
        return last - first + 1


class FailureLimit:
    """Applies `max_consecutive_failures`.

    Failures of earlier executions don't count, or a repaired run could not be resumed. Those of the last
    level are also counted by themselves, since coarse successes would hide that it is broken.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._all, self._fine = ConsecutiveFailures(), ConsecutiveFailures()

    def error_after(self, evaluation: Evaluation, position: int) -> RunError | None:
        """Take in the result of the trial proposed at `position`. Return the error that stops the run."""
        study, level = self._history.study, evaluation.fidelity
        if not evaluation.failed or study.problem.fails_by_formula(evaluation):
            return None
        in_a_row, limit = self._all.fail(position), study.simulation.max_consecutive_failures
        if level and not evaluation.coarse:
            earlier = sum(each.fidelity == level for each in self._history.trials[:position])
            in_a_row = max(in_a_row, self._fine.fail(earlier))
        return RunError(_too_many_failures(limit, evaluation)) if in_a_row >= limit else None


def _too_many_failures(limit: int, last: Evaluation) -> str:
    tail = (last.log or "").rstrip().splitlines()[-_LOG_LINES_SHOWN:]
    # Python's banner would make the simulation's error look like a crash of ours.
    shown = [f"  | {line}" for line in tail if not line.startswith("Traceback (most recent")]
    trial = f"trial {last.id}" + (f" at level {last.fidelity}" if last.fidelity else "")
    head = f"{counted(limit, 'simulation')} in a row failed. The last, {trial}: {last.reason}"
    advice = (
        "Fix the cause (`mpp check` tries one), or raise max_consecutive_failures.\n"
        "If only the reading of the outputs was wrong, `mpp reread` recovers these simulations."
    )
    return "\n".join([head, *shown, advice])
