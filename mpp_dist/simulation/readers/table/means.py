"""The mean of a column: weighted by the steps of another, or plain, with a check on the time steps."""

import math
import re
from collections import deque

from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.pick import Cell, Picker, ReadError, Reading, scaled
from mpp_dist.simulation.readers.reader import Reader

_NEGLIGIBLE = 1e-3
"""The share of the mean magnitude by which two means may differ and still count as the same."""


class TimeSteps:
    """Finds out whether a column of times has even steps, as far as its printed digits can show."""

    def __init__(self) -> None:
        self._least, self._most = math.inf, -math.inf
        self._first = self._previous = math.nan
        self._longest = ""

    def add(self, token: str) -> None:
        try:
            time = float(token)
        except ValueError:
            try:
                time = parse_number(token)
            except ValueError:
                return
        step, self._previous = time - self._previous, time
        if math.isnan(step):
            self._first = time
        if step < self._least:
            self._least = step
        if step > self._most:
            self._most = step
        if len(token) > len(self._longest) and time:
            self._longest = token

    def unevenness(self) -> str | None:
        """Return the words for how the steps differ, or None if rounding explains it."""
        least, most = self._least, self._most
        if least >= most or most - least <= 1e-6 * max(abs(least), abs(most)):
            return None
        if least <= 0 <= most:
            return "repeats" if least == 0 or most == 0 else "goes back"
        digits = len(re.sub(r"^[-+0.]*|[eEdD].*|\.", "", self._longest))
        largest = max(abs(self._first), abs(self._previous))
        last_place = 10.0 ** (math.floor(math.log10(largest)) - digits + 1) if 0 < largest < math.inf else 0
        is_rounded = "." in self._longest and most - least <= 1.2 * last_place <= 0.45 * min(
            abs(least), abs(most)
        )
        return None if is_rounded else f"has steps from {least:.3g} to {most:.3g}"


class Mean:
    """Takes each row's value with its time. With `over`, the mean is weighted by the trapezoid rule."""

    def __init__(self, reader: Reader, shown: str) -> None:
        self._reader = reader
        self._shown = shown
        self._picker = Picker(reader, shown)
        self._window: deque[tuple[Cell, str]] | None = deque(maxlen=reader.last) if reader.last else None
        self._steps = TimeSteps()
        self._error: ReadError | None = None
        self._points: deque[tuple[float, float]] = deque(maxlen=2)
        """The last value at each of the two latest times."""
        self._span = self._area = self._magnitude = self._settled_area = 0.0

    def add(self, cell: Cell, time: str) -> None:
        self._picker.add(cell)
        if self._window is None:
            self._fold(cell, time)
        else:
            self._window.append((cell, time))

    def result(self, time_column: str | None) -> Reading:
        plain = self._picker.result()
        for cell, time in self._window or ():
            self._fold(cell, time)
        over = self._reader.over
        if over is None:
            if not (unevenness := self._steps.unevenness()):
                return plain
            detail = (
                f"{time_column!r} in {self._shown} {unevenness}, and the mean counts every row alike; "
                f'set over = "{time_column}" for a mean over time'
            )
            return plain._replace(warnings=(("uneven time steps", detail),))
        if self._error:
            raise self._error
        if not self._span:
            if (self._reader.last or self._picker.count) > 1:
                raise ReadError("bad steps", f"column {over!r} of {self._shown} never changes; remove over")
            return plain
        warnings = []
        if abs(self._settled_area + _trapezoid(*self._points) - self._area) > _NEGLIGIBLE * abs(
            self._magnitude
        ):
            detail = (
                f"column {over!r} of {self._shown} repeats, and the value is taken to jump there; "
                "if the repeats are inner iterations, keep one row for each step with where"
            )
            warnings.append(("repeated times", detail))
        value = scaled(self._area / self._span, self._reader.factor)
        return Reading(value, f"{plain.origin}, weighted by column {over!r}", tuple(warnings))

    def _fold(self, cell: Cell, token: str) -> None:
        if self._reader.over is None:
            self._steps.add(token)
        elif not self._error:
            try:
                self._integrate(parse_number(token), self._picker.value(cell), cell.line)
            except ReadError as error:
                self._error = error
            except ValueError as error:
                self._error = ReadError("bad number", f"{error} ({self._shown}, line {cell.line})")

    def _integrate(self, time: float, value: float, line: int) -> None:
        points = self._points
        if points:
            step = time - points[-1][0]
            if step * self._span < 0:
                raise ReadError(
                    "bad steps",
                    f"column {self._reader.over!r} turns back at {time:g}, as after a restart; "
                    f"choose the rows with block, last or where ({self._shown}, line {line})",
                )
            self._span += step
            self._area += _trapezoid(points[-1], (time, value))
            self._magnitude += step * abs(value)
            if not step:
                points.pop()
            elif len(points) == 2:
                self._settled_area += _trapezoid(*points)
        points.append((time, value))


def _trapezoid(start: tuple[float, float], end: tuple[float, float]) -> float:
    return (end[0] - start[0]) * (start[1] + end[1]) / 2
