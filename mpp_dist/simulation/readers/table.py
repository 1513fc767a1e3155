"""Outputs from a column of a table: whitespace, CSV, or OpenFOAM's, with text before and between rows."""

import math
import re
import reprlib
from pathlib import Path

from mpp_dist.formats.numbers import looks_numeric, parse_number, same_format
from mpp_dist.simulation.readers.fields import (
    COMMA_NUMBER,
    COMMENT_MARKS,
    positions,
    split_names,
    split_values,
    spread_vectors,
)
from mpp_dist.simulation.readers.pick import Cell, Picker, ReadError, Reading, half_written
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.text import read_lines

_RULE = re.compile(r"[-=_+|#%/!~,;\s]*")
_BANNER = 40
"""Stars in a line that only decorates. Fewer are a row that has overflowed."""
Flaw = tuple[str, str]


def read_table(path: Path, shown: str, reader: Reader) -> Reading:
    table = None if reader.after else _Table(reader, shown)
    for number, line in read_lines(path, shown):
        if reader.after and reader.after in line:
            table = _Table(reader, shown)
            table.take_header(number, line.strip())
        elif table and not table.ended:
            table.take(number, line)
    if table is None:
        raise ReadError("missing table", f"no line of {shown} has {reader.after!r}")
    return table.result()


class _Table:
    """Takes a file line by line, and tells its rows from the text around them."""

    def __init__(self, reader: Reader, shown: str) -> None:
        assert reader.column is not None
        self.ended = False
        self._reader = reader
        self._shown = shown
        self._picker = Picker(reader, shown)
        self._columns = [reader.column, *(int(key) if key.isdecimal() else key for key in reader.where)]
        self._names = [column for column in self._columns if isinstance(column, str)]
        self._stems = [re.sub("_[xyz]$", "", name) for name in self._names]
        """What a vector is called in the header."""
        self._header: tuple[int, str] | None = None
        self._text = ""
        """The latest line that was no row, for messages."""
        self._likely_header = ""
        self._previous: list[str] = []
        """The latest row."""
        self._width = self._length = 0
        self._labelled = False
        self._indices: list[int] = []
        self._doubt: Flaw | None = None

    def take(self, number: int, raw: str) -> None:
        line = raw.strip()
        is_banner = not line.strip("*") and (not self._width or _BANNER <= len(line) != self._length)
        if is_banner or _RULE.fullmatch(line):
            # After `after`, text and then a gap is the heading of the next block: this one was empty.
            self.ended = bool(self._reader.after and not self._names and self._text and not line)
            if line in ("-", "+", "|"):
                self._take_stump(number, raw)
            return
        fields, delimited = ([], False) if line.startswith(COMMENT_MARKS) else split_values(line)
        if self.take_header(number, line):
            return
        if not self._is_row(fields, delimited):
            if self._labelled or not any(map(str.isalpha, line)):
                self._take_stump(number, raw)
            self._take_text(number, line)
        elif self._header or not self._names:
            self._take_row(number, raw, fields)
        else:
            self._likely_header = self._likely_header or self._text
            self._text = ""

    def take_header(self, number: int, line: str) -> bool:
        if not self._names or self._stems[0] not in line:
            return False
        wanted = list(zip(self._names, self._stems, strict=True))
        if not any(
            all(positions(name, names) or stem in names for name, stem in wanted)
            for names in split_names(line)
        ):
            return False
        # A solver that restarts, or pages its log, repeats the header.
        self._header, self._width, self._doubt = (number, line), 0, None
        return True

    def result(self) -> Reading:
        if self._names and not self._header:
            header = " ".join((self._likely_header or self._text).split())[:200]
            found = f"; the names there are {header!r}" if header else ""
            wanted = " and ".join(map(repr, self._names))
            raise ReadError("missing column", f"no header in {self._shown} has {wanted}{found}")
        if not self._picker.count:
            where = " and ".join(f"{key} = {value:g}" for key, value in self._reader.where.items())
            raise ReadError(
                "missing row", f"{self._shown} has no row {f'with {where}' if where else 'of numbers'}"
            )
        return self._picker.result()

    def _is_row(self, fields: list[str], delimited: bool) -> bool:
        if not fields:
            return False
        if looks_numeric(fields[0]):
            # XFOIL's preamble has "1 1 Reynolds number fixed".
            return bool(self._width) or delimited or 2 * sum(map(looks_numeric, fields)) >= len(fields)
        if self._width:
            # An empty first cell doesn't make a row a remark.
            is_kin = self._labelled or not fields[0]
            return is_kin and (len(fields) == self._width or delimited) and any(map(looks_numeric, fields))
        # Rows may start with a label, where a header or delimiters show that they are rows.
        if not any(map(looks_numeric, fields)):
            return False
        if self._header:
            return any(len(names) == len(fields) for names in split_names(self._header[1]))
        return delimited and all(" " not in field for field in fields[1:]) and len(fields) > 1

    def _take_stump(self, number: int, raw: str) -> None:
        """A row that was cut before its first number doesn't look like one."""
        if self._previous and not raw.endswith("\n") and not raw.startswith(COMMENT_MARKS):
            self._picker.add(Cell("", number, half_written(raw)))

    def _take_text(self, number: int, line: str) -> None:
        self._text = line
        if not self._width:
            return
        if self._reader.after and not line.startswith(COMMENT_MARKS):
            self.ended = True
        elif (
            self._header
            and self._width > 1
            and any(
                len(names) == self._width and not any(map(looks_numeric, names))
                for names in split_names(line)
            )
        ):
            self._doubt = ("ambiguous table", f"line {number} may be the header of another table; set after")

    def _take_row(self, number: int, raw: str, fields: list[str]) -> None:
        labelled = not looks_numeric(fields[0])
        if self._labelled and not labelled and fields[0] and self._picker.count <= 1 and not self._header:
            # What looked like a first row with a label was a title, such as "Run,5".
            self._picker, self._width = Picker(self._reader, self._shown), 0
        if not self._width:
            self._width, self._labelled = len(fields), labelled
            try:
                self._indices = [self._index(column, raw, fields) for column in self._columns]
            except ReadError as error:
                self._doubt = (error.cause, error.detail)
            if COMMA_NUMBER.fullmatch(raw.strip()) and re.fullmatch(r"[^\s,]+", self._text.lstrip("# ")):
                self._doubt = ("uneven table", f"{raw.strip()!r} under one name may have a decimal comma")
        self._text = ""
        flaw = self._flaw(raw, fields)
        self._previous, self._length = fields, len(raw.rstrip())
        if flaw:
            if len(fields) != self._width and self._picker.count == 1 and not self._header:
                # Either of the two may be the odd one, so the first is in doubt too.
                self._picker = Picker(self._reader, self._shown)
            self._picker.add(Cell("", number, flaw))
        elif self._is_wanted(fields):
            self._picker.add(Cell(fields[self._indices[0]], number))

    def _flaw(self, raw: str, fields: list[str]) -> Flaw | None:
        if not raw.endswith("\n"):
            short = len(fields) < self._width or raw.count("(") > raw.count(")")
            open_ended = (
                self._previous and (raw[-1].isalnum() or raw[-1] in ".+-") and looks_numeric(fields[-1])
            )
            if short or (open_ended and not same_format(fields[-1], self._previous[-1])):
                return half_written(raw)
        if len(fields) != self._width:
            return (
                "uneven table",
                f"{' '.join(raw.split())[:80]!r} has {len(fields)} values, and the first row {self._width}",
            )
        return self._doubt

    def _index(self, column: int | str, raw: str, fields: list[str]) -> int:
        if isinstance(column, int):
            if not 0 < abs(column) <= len(fields):
                raise ReadError("missing column", f"there is no column {column} among {len(fields)}")
            return column - 1 if column > 0 else column
        assert self._header is not None
        for way in split_names(self._header[1]):
            names = spread_vectors(way, raw)
            if len(names) == len(fields) or len(_trimmed(names)) == len(_trimmed(fields)):
                found = positions(column, names)
                if len(found) > 1:
                    raise ReadError(
                        "ambiguous table", f"{len(found)} columns are called {column!r}; use a number"
                    )
                if found and found[0] < len(fields):
                    return found[0]
                if column in way and names != way:
                    raise ReadError("missing column", f"{column!r} is a vector; add _x, _y or _z")
        if not raw.endswith("\n"):
            raise ReadError(*half_written(raw))
        raise ReadError(
            "uneven table",
            f"the names in line {self._header[0]} don't pair with the values {reprlib.repr(fields)}; "
            "give the column's number",
        )

    def _is_wanted(self, fields: list[str]) -> bool:
        for index, wanted in zip(self._indices[1:], self._reader.where.values(), strict=True):
            try:
                if not math.isclose(parse_number(fields[index]), wanted, rel_tol=1e-9):
                    return False
            except ValueError:
                return False
        return True


def _trimmed(fields: list[str]) -> list[str]:
    """Without what a delimiter at the line's end adds."""
    return fields[:-1] if fields and not fields[-1] else fields
