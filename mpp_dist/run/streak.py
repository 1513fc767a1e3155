"""Counting failures in a row."""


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
