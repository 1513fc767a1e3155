"""From a stream of rows or matches to the first, last, nth, min, max or mean, or to a list of all."""

import math
from collections import deque
from decimal import Context, Decimal
from typing import NamedTuple

from mpp_dist.errors import MppError
from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.reader import Reader

MAX_LIST = 10_000
"""The most values that `row = "all"` takes, since each evaluation's list is journalled."""

Flaw = tuple[str, str]
"""A reason not to use a row: a cause and a detail, as `ReadError` takes them."""

_EXACT = Context(prec=40)
"""Enough digits for the product of two floats' shortest spellings."""


class ReadError(MppError):
    """`cause` is a few fixed words, by which failures are grouped."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(f"{cause}: {detail}")
        self.cause = cause
        self.detail = detail


class Reading(NamedTuple):
    value: float | list[float]
    origin: str
    warnings: tuple[tuple[str, str], ...] = ()
    """Reasons to doubt the value. Each is a cause of a few fixed words, and a detail that names the cure."""


class Cell(NamedTuple):
    """A candidate for the output. Its `flaw`, a cause and a detail, matters only if it is used."""

    token: str
    line: int
    flaw: Flaw | None = None


class Picker:
    """Holds no more cells than the reader's `row` and `last` ask for."""

    def __init__(self, reader: Reader, shown: str, noun: str = "row") -> None:
        self.count = 0
        self._reader = reader
        self._shown = shown
        self._noun = noun
        row = reader.row or "last"
        self._row: int | str = 1 if row == "first" else -1 if row == "last" else row
        self._needed = abs(self._row) if isinstance(self._row, int) else reader.last or 1
        from_start = isinstance(self._row, int) and self._row > 0
        self._held: deque[Cell] = deque(maxlen=1 if from_start else self._needed)
        self._stop_at = self._needed if from_start else math.inf
        self._streams = isinstance(self._row, str) and reader.last is None
        self._error: ReadError | None = None
        self._best: tuple[float, int] | None = None
        self._sum = 0.0
        self._all: list[Cell] = []

    def add(self, cell: Cell) -> None:
        self.count += 1
        if self._row == "all":
            self._all += [cell] if self.count <= MAX_LIST else []
        elif self._streams:
            self._fold(cell)
        elif self.count <= self._stop_at:
            self._held.append(cell)

    def result(self) -> Reading:
        if self.count < self._needed:
            raise ReadError(
                f"missing {self._noun}", f"{self._shown} has {self.count}, of {self._needed} needed"
            )
        if self._row == "all":
            return self._list()
        if isinstance(self._row, int):
            cell = self._held[0]
            return self._reading(self.value(cell), f"line {cell.line}")
        for cell in self._held:
            self._fold(cell)
        if self._error:
            raise self._error
        assert self._best is not None
        count = self._reader.last or self.count
        if count == 1:
            return self._reading(self._best[0], f"line {self._best[1]}, the only value")
        if self._row == "mean":
            return self._reading(self._sum / count, f"mean of {count} values up to line {self._best[1]}")
        return self._reading(self._best[0], f"line {self._best[1]}, the {self._row} of {count} values")

    def _list(self) -> Reading:
        if self.count > MAX_LIST:
            detail = f'{self._shown} has more than the {MAX_LIST:,} that row = "all" takes'
            raise ReadError("too many values", f'{detail}; narrow them down, or use "max", "min" or "mean"')
        values = [scaled(self.value(cell), self._reader.factor) for cell in self._all]
        return Reading(values, f"{self._shown}, lines {self._all[0].line} to {self._all[-1].line}")

    def _fold(self, cell: Cell) -> None:
        try:
            value = self.value(cell)
        except ReadError as error:
            self._error = self._error or error
            return
        self._sum += value
        best = self._best
        if (
            best is None
            or self._row == "mean"
            or (value < best[0] if self._row == "min" else value > best[0])
        ):
            self._best = (value, cell.line)

    def value(self, cell: Cell) -> float:
        """Return the cell's number, as a magnitude if the reader asks for that."""
        if cell.flaw:
            raise ReadError(cell.flaw[0], f"{cell.flaw[1]} ({self._shown}, line {cell.line})")
        try:
            value = parse_number(cell.token)
        except ValueError as error:
            raise ReadError("bad number", f"{error} ({self._shown}, line {cell.line})") from None
        return abs(value) if self._reader.absolute else value

    def _reading(self, value: float, place: str) -> Reading:
        return Reading(scaled(value, self._reader.factor), f"{self._shown}, {place}")


def scaled(value: float, factor: float) -> float:
    """Return the product in decimal arithmetic, so that a change of unit keeps the solver's digits.

    >>> scaled(0.01775831, 1000), 0.01775831 * 1000
    (17.75831, 17.758309999999998)
    """
    return float(_EXACT.multiply(Decimal(repr(value)), Decimal(repr(factor))))


def half_written(text: str) -> Flaw:
    """Return the flaw of a last line that the solver may not have finished."""
    return "half-written line", f"the file ends in {text.strip()[-40:]!r}, with no line break"
