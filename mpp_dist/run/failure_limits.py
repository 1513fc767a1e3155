"""When failures stop a run: an outage that doesn't end, or too many in a row. The time is passed in."""

from collections import Counter

_FIRST_WAIT = 2.0
_PATIENCE = 1800.0
_SHORTEST_PATIENCE = 60.0
_PATIENCE_IN_DELAYS = 120


class Outage:
    """Follows the trials whose attempts showed a `retry_on` text. Their waits start at `retry_delay`."""

    def __init__(self, retry_delay: float | None) -> None:
        self._first_wait = retry_delay or _FIRST_WAIT
        self.patience = (
            max(_SHORTEST_PATIENCE, _PATIENCE_IN_DELAYS * retry_delay) if retry_delay else _PATIENCE
        )
        """Seconds after which the outage stops the run."""
        self._attempts: Counter[int] = Counter()
        self._since: float | None = None

    @property
    def is_on(self) -> bool:
        return self._since is not None

    def wait_after_attempt(self, trial_id: int, now: float) -> float:
        """Note a failed attempt, and return the seconds to wait. They double, up to a tenth of `patience`.

        Once that has run out they are long, so that a moment comes in which no trial is running.
        """
        self._since = now if self._since is None else self._since
        self._attempts[trial_id] += 1
        doubled = self._first_wait * 2.0 ** min(self._attempts[trial_id] - 1, 30)
        return self.patience if self.has_lasted(now) else min(doubled, self.patience / 10)

    def note_outcome(self, trial_id: int) -> None:
        """Any outcome shows that the run is getting on, as when there are fewer licences than slots."""
        self._attempts.pop(trial_id, None)
        self._since = None

    def has_lasted(self, now: float) -> bool:
        return self._since is not None and now - self._since >= self.patience


class ConsecutiveFailures:
    """Rows of failed trials, in proposal order. A pending trial breaks a row, as an `ok` one does.

    Bad meshes fail in seconds while good designs run for hours, so the order of arrival would show long
    rows in a healthy run.
    """

    def __init__(self) -> None:
        self._first_of: dict[int, int] = {}
        self._last_of: dict[int, int] = {}

    def fail(self, position: int) -> int:
        """Note that the trial proposed at `position` failed, and return the length of its row."""
        first = self._first_of.pop(position - 1, position)
        last = self._last_of.pop(position + 1, position)
        self._first_of[last], self._last_of[first] = first, last
        return last - first + 1
