"""From the rows of a file's blocks to one number: `block`, `where` and `row`, and the doubts about them."""

import math
from collections import deque
from collections.abc import Sequence

from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.pick import MAX_LIST, Cell, Flaw, Picker, ReadError, Reading
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.means import Mean
from mpp_dist.simulation.readers.table.row_formula import RowFormula

CURE = "if the file has the number, name its table with table = { rows = 'REGEX', columns = [NAMES] }"
_MAX_HELD = 64
"""Lines such as "Mach 0.8" that may stand above a table. More of them are a table themselves."""


def wanted_columns(reader: Reader, formula: RowFormula | None) -> list[int | str]:
    """Return the columns whose text a `Selection` takes: the value's, those of `where`, and `over`."""
    values = formula.columns if formula else [reader.column or 1]
    keys: list[int | str] = [int(key) if key.isdecimal() else key for key in reader.where]
    return [*values, *keys, *([] if reader.over is None else [reader.over])]


class Selection:
    """The rows that the number is picked from: those of one block, or of all."""

    def __init__(self, reader: Reader, shown: str, formula: RowFormula | None) -> None:
        self.count = 0
        self._formula, self._value_count = formula, len(formula.columns) if formula else 1
        self.time_column: str | None = None
        self.flaw: Flaw | None = None
        """A reason to trust none of the rows."""
        self.warnings: dict[str, str] = {}
        self._reader = reader
        self._shown = shown
        self._where = [v if not isinstance(v, str) else " ".join(v.split()) for v in reader.where.values()]
        self._picker = Picker(reader, shown)
        self._mean = Mean(reader, shown) if reader.row == "mean" else None
        self._skipped: tuple[int, str, int] | None = None
        """The latest line that was left out though it may be a row, and how many rows came before it."""

    def matches(self, tokens: Sequence[str]) -> bool:
        """Return whether a row passes `where`. Its tokens are the value's, those of `where`, and the time."""
        for token, wanted in zip(tokens[self._value_count :], self._where, strict=False):
            if isinstance(wanted, str):
                if token != wanted and " ".join(token.split()) != wanted:
                    return False
                continue
            try:
                if not math.isclose(parse_number(token), wanted, rel_tol=1e-9):
                    return False
            except ValueError:
                return False
        return True

    def add(self, number: int, tokens: Sequence[str], flaw: Flaw | None = None) -> None:
        """Take a row. One that is too flawed to have the tokens of `where` is taken to pass it."""
        if self._where and len(tokens) > 1 and not self.matches(tokens):
            return
        if self._formula:
            tokens, flaw = self._formula.merged(tokens, flaw)
        self.count += 1
        if self._mean:
            self._mean.add(
                Cell(tokens[0], number, flaw), tokens[-1] if len(tokens) > len(self._where) + 1 else ""
            )
        else:
            self._picker.add(Cell(tokens[0], number, flaw))

    def skip(self, number: int, reason: str, held: int = 0) -> None:
        """Note a line that was left out, so as to warn if it could have changed the number."""
        row = 1 if self._reader.row == "first" else self._reader.row
        if not (isinstance(row, int) and 0 < row <= self.count + held):
            self._skipped = (number, reason, self.count + held)

    def result(self) -> Reading:
        """Return the number. A refusal that may be down to a wrong guess names the way to stop guessing."""
        if self.flaw:
            raise ReadError(*self.flaw)
        try:
            return self._picked()
        except ReadError as error:
            if error.cause == "half-written line":
                cure = "make the command wait for the solver, or end the last line"
                raise ReadError(error.cause, f"{error.detail}; {cure}") from None
            is_layout = error.cause.endswith(("table", "column", "row")) or "is not a number" in error.detail
            if self._reader.table or not is_layout:
                raise
            raise ReadError(error.cause, f"{error.detail}; {CURE}") from None

    def _picked(self) -> Reading:
        reader = self._reader
        if not self.count:
            where = " and ".join(
                f"{key} = {value!r}" if isinstance(value, str) else f"{key} = {value:g}"
                for key, value in reader.where.items()
            )
            doubt = f"; line {self._skipped[0]} {self._skipped[1].partition(';')[0]}" if self._skipped else ""
            raise ReadError(
                "missing row", f"{self._shown} has no row {f'with {where}' if where else 'of numbers'}{doubt}"
            )
        reading = self._mean.result(self.time_column) if self._mean else self._picker.result()
        if self._skipped:
            number, reason, before = self._skipped
            row = -1 if reader.row in (None, "last") else reader.row
            reach = -row if isinstance(row, int) and row < 0 else reader.last or math.inf
            if self.count - before < reach:
                self.warnings.setdefault("skipped line", f"line {number} of {self._shown} {reason}")
        return reading._replace(warnings=(*self.warnings.items(), *reading.warnings))


class Blocks:
    """Keeps a `Selection` for each block that `block` may come to mean, and for no other.

    A table's first rows can be held back, since later lines may show that they were only its preamble.
    """

    def __init__(self, reader: Reader, shown: str, formula: RowFormula | None) -> None:
        self._reader = reader
        self._formula = formula
        self._shown = shown
        # Without `after`, a repeated header usually only starts a new screen or follows a restart.
        block = reader.block or ("last" if reader.after else "all")
        self._block = {"first": 1, "last": -1}.get(block, block) if isinstance(block, str) else block
        back = -self._block if isinstance(self._block, int) and self._block < 0 else 1
        self._kept: deque[Selection] = deque(maxlen=back)
        self._count = self._distinct = self._rows_before = 0
        self._is_distinct = self._holds = False
        self.current = self._previous = Selection(reader, shown, formula)
        self.held: list[tuple[int, Sequence[str], Flaw | None]] = []

    def open(self, *, is_distinct: bool) -> None:
        """Start a block. One that only goes on from the last is not distinct, and causes no warning."""
        self._close()
        self._count += 1
        self._is_distinct |= is_distinct
        if self._block != "all":
            self._previous, self.current = self.current, Selection(self._reader, self._shown, self._formula)
            self.current.time_column = self._previous.time_column
        self._rows_before = self.current.count
        if isinstance(self._block, str) or self._block < 0 or self._block == self._count:
            self._kept.append(self.current)

    @property
    def is_full(self) -> bool:
        """Return whether the current block has too many rows for a list, so that no later row matters."""
        return self.current.count > MAX_LIST and self._reader.row == "all"

    @property
    def is_final(self) -> bool:
        """Return whether the current block is the one that was asked for, whatever follows."""
        return self._block in ("all", self._count)

    def start_again(self) -> None:
        """Forget all rows and blocks."""
        self.current = Selection(self._reader, self._shown, self._formula)
        self._count = self._distinct = 0
        self.open(is_distinct=True)

    def add(self, number: int, tokens: Sequence[str], flaw: Flaw | None) -> None:
        """Take a row, as `Selection.add` does."""
        self.held.append((number, tokens, flaw))
        self.hold(self._holds and len(self.held) <= _MAX_HELD)

    def hold(self, holds: bool) -> None:
        """Start holding rows back, or stop and pass them on."""
        self._holds = holds
        while self.held and not holds:
            self.current.add(*self.held.pop(0))

    def drop(self) -> int:
        """Forget the held rows, and return the line of the first."""
        number, self.held = self.held[0][0], []
        return number

    def spoil(self, flaw: Flaw | None) -> None:
        """Pass the held rows on with a flaw."""
        self.held = [(number, [""], flaw) for number, _, _ in self.held]
        self.hold(False)

    def skip(self, number: int, reason: str) -> None:
        """Note a line that was left out, as `Selection.skip` does."""
        self.current.skip(number, reason, len(self.held))

    def note_interruption(self, number: int) -> None:
        """Note that the rows go on after text that may have ended their table."""
        if self._reader.block != "all":
            detail = (
                f"the rows from line {number} of {self._shown} may be another table, and were read; "
                'set block = "all" if they belong, or else end the table with table.until'
            )
            self.current.warnings.setdefault("interrupted table", detail)

    def note_page_break(self, number: int) -> None:
        """Note that this block may only be the next page of the one before."""
        if self._reader.block not in (None, "all"):
            reason = 'may only start the next page of a table, and block takes one page; set block = "all"'
            self._previous.skip(number, reason)
            self.current.skip(number, reason)

    def result(self) -> Reading:
        """Return the number from the block that was asked for."""
        self._close()
        reader = self._reader
        if isinstance(self._block, int) and abs(self._block) > self._count:
            detail = f"block = {self._block} was asked for, and {self._shown} has {self._count}"
            raise ReadError("missing table", f"{detail}; correct block or after")
        reading = self._kept[0].result()
        if reader.block is not None or self._distinct < 2:
            return reading
        which, read = (f" after {reader.after!r}", "the last was") if reader.after else ("", "all were")
        detail = (
            f"{self._shown} has {self._distinct} blocks of rows{which}, and {read} read; "
            'set block to "first", "last", "all" or a number'
        )
        return reading._replace(warnings=(("several blocks", detail), *reading.warnings))

    def _close(self) -> None:
        self.hold(False)
        if self._is_distinct and self.current.count > self._rows_before:
            self._distinct, self._is_distinct = self._distinct + 1, False
