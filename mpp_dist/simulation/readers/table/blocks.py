"""From the rows of a file's blocks to one number: `block`, `where` and `row`, and the doubts about them."""

import math
import re
from collections import deque
from collections.abc import Sequence

from mpp_dist.formats.formulas.arithmetic import Arithmetic, FormulaError
from mpp_dist.formats.formulas.syntax import Formula, parse_formula
from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.pick import (
    MAX_LIST,
    Cell,
    Flaw,
    Mean,
    Picker,
    ReadError,
    Reading,
    time_column,
)
from mpp_dist.simulation.readers.reader import Reader

CURE = "if the file has the number, name its table with table = { rows = 'REGEX', columns = [NAMES] }"
_ARITHMETIC = Arithmetic()
_MAX_HELD = 64
"""Lines such as "Mach 0.8" that may stand above a table. More of them are a table themselves."""


class Selection:
    """The rows that the number is picked from: those of one block, or of all."""

    def __init__(self, reader: Reader, shown: str, formula: Formula | None) -> None:
        self.count = 0
        self._formula, self._value_count = formula, len(formula.inputs) if formula else 1
        self.time_column: str | None = None
        self.flaw: Flaw | None = None
        """A reason to trust none of the rows."""
        self.warnings: dict[str, str] = {}
        self._reader, self._shown = reader, shown
        self._where = [v if not isinstance(v, str) else " ".join(v.split()) for v in reader.where.values()]
        self._picker = Picker(reader, shown)
        self._mean = Mean(reader, shown) if reader.row == "mean" else None
        self._skipped: tuple[str, str, int] | None = None
        """The latest line that was left out though it may be a row, the cure, and the rows before it."""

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
        value = tokens[0]
        if self._formula and not flaw:
            try:
                inputs = dict(
                    zip(self._formula.inputs, map(parse_number, tokens[: self._value_count]), strict=False)
                )
                value = repr(float(self._formula.expression.compute(inputs, _ARITHMETIC)))
            except FormulaError as error:
                flaw = ("bad formula", str(error))
            except ValueError as error:
                flaw = ("bad number", str(error))
        self.count += 1
        if self._mean:
            has_time = len(tokens) > self._value_count + len(self._where)
            self._mean.add(Cell(value, number, flaw), tokens[-1] if has_time else "")
        else:
            self._picker.add(Cell(value, number, flaw))

    def skip(self, number: int, reason: str, cure: str, held: int = 0) -> None:
        """Note a line that was left out, so as to warn if it could have changed the number."""
        row = 1 if self._reader.row == "first" else self._reader.row
        if not (isinstance(row, int) and 0 < row <= self.count + held):
            self._skipped = (f"line {number} of {self._shown} {reason}", cure, self.count + held)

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
            doubt = f"; {self._skipped[0]}" if self._skipped else ""
            raise ReadError(
                "missing row", f"{self._shown} has no row {f'with {where}' if where else 'of numbers'}{doubt}"
            )
        reading = self._mean.result(self.time_column) if self._mean else self._picker.result()
        if self._skipped:
            reason, cure, before = self._skipped
            row = -1 if reader.row in (None, "last") else reader.row
            reach = -row if isinstance(row, int) and row < 0 else reader.last or math.inf
            if self.count - before < reach:
                self.warnings.setdefault("skipped line", f"{reason}; {cure}")
        return reading._replace(warnings=(*self.warnings.items(), *reading.warnings))


class Blocks:
    """Keeps a `Selection` for each block that `block` may come to mean, and for no other.

    A table's first rows can be held back, since later lines may show that they were only its preamble.
    """

    def __init__(self, reader: Reader, shown: str) -> None:
        self._reader, self._shown = reader, shown
        self._formula = formula = parse_formula(reader.formula, columns=True) if reader.formula else None
        values = formula.inputs if formula else [reader.column or 1]
        keys: list[int | str] = [int(key) if key.isdecimal() else key for key in reader.where]
        self.columns = [*values, *keys, *([] if reader.over is None else [reader.over])]
        """The wanted columns. The first `value_count` of them make up a row's value."""
        self.value_count = len(values)
        # Without `after`, a repeated header usually only starts a new screen or follows a restart.
        block = reader.block or ("last" if reader.after else "all")
        self._block = {"first": 1, "last": -1}.get(block, block) if isinstance(block, str) else block
        back = -self._block if isinstance(self._block, int) and self._block < 0 else 1
        self._kept: deque[Selection] = deque(maxlen=back)
        self._count = self._distinct = self._rows_before = 0
        self._is_distinct = self._holds = False
        self.is_one_chosen = reader.block not in (None, "all")
        self.current = self._previous = Selection(reader, shown, formula)
        self.held: list[tuple[int, Sequence[str], Flaw | None]] = []
        if not reader.after:
            self.open(is_distinct=True)

    def columns_under(self, names: Sequence[str], header: str = "") -> list[int | str]:
        """Return the columns to take from a table with these names. A plain mean needs the time too."""
        if self._formula and self._formula.ambiguous.intersection([*names, *re.findall(r"\w+", header)]):
            cure = 'write column("pi") for the column, and radians(180) for the constant'
            raise ReadError("bad formula", f"'pi' is a constant, and a column of {self._shown} too; {cure}")
        if self._reader.row == "mean" and self._reader.over is None and (time := time_column(names)):
            self.current.time_column = time
            return [*self.columns, time]
        return self.columns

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
        return self._count > 0 and self._block in ("all", self._count)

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
        """Forget the held rows and the doubt about their label, and return the line of the first."""
        self.current.warnings.pop("joined label", None)
        number, self.held = self.held[0][0], []
        return number

    def spoil(self, flaw: Flaw | None) -> None:
        """Pass the held rows on with a flaw."""
        self.held = [(number, [""], flaw) for number, _, _ in self.held]
        self.hold(False)

    def skip(self, number: int, reason: str, cure: str = "say which lines are rows with table") -> None:
        """Note a line that was left out, as `Selection.skip` does."""
        self.current.skip(number, reason, cure, len(self.held))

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
        for page in (self._previous, self.current) if self.is_one_chosen else ():
            page.skip(number, "may only start a table's next page, and block takes one", 'set block = "all"')

    def result(self) -> Reading:
        """Return the number from the block that was asked for."""
        self._close()
        reader = self._reader
        if not self._count:
            raise ReadError("missing table", f"no line of {self._shown} has {reader.after!r}; correct after")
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
