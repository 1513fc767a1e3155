"""Tells a hung search from a slow one. The time is passed in."""

from mpp_dist.formats.durations import format_duration

_STALLED = 60.0
_SILENT = 900.0
_LONGEST_GAP = 5.0
"""A longer gap between two checks means that the coordinator was suspended, and the search probably too."""


class HangDetector:
    """Watches one process. Each of the `earlier` losses doubles its patience, in case they were only slow."""

    def __init__(self, now: float, *, earlier: int = 0) -> None:
        self._patience = 2 ** min(earlier, 4)
        self._checked_at = now
        self._silent = self._stalled = 0.0

    def check(self, now: float, *, spoke: bool, worked: bool) -> str | None:
        """Return how the search hangs, or None. The flags say what it has done since the last check."""
        passed, self._checked_at = min(now - self._checked_at, _LONGEST_GAP), now
        self._silent = 0.0 if spoke else self._silent + passed
        self._stalled = 0.0 if spoke or worked else self._stalled + passed
        if self._stalled >= (limit := self._patience * _STALLED):
            return f"stood still for {format_duration(limit)}"
        if self._silent >= (limit := self._patience * _SILENT):
            return f"gave no answer for {format_duration(limit)}"
        return None
