"""A table as far as it has been read, and whether a later line is one of its rows."""

import itertools
from enum import Enum, auto

from mpp_dist.formats.numbers import looks_numeric, parse_number, same_format
from mpp_dist.simulation.readers.pick import Flaw, ReadError, half_written
from mpp_dist.simulation.readers.table.fields import (
    SPACE,
    flatten,
    has_number,
    is_absent,
    kinds_of,
    split_row,
    starts_with_number,
    trimmed,
)
from mpp_dist.simulation.readers.table.first_row import cells_of, may_be_row
from mpp_dist.simulation.readers.table.headings import words_of
from mpp_dist.simulation.readers.table.layout import Column, Layout, PlainRows
from mpp_dist.simulation.readers.table.text import (
    ASSIGNMENT,
    SUMMARY,
    is_message,
    is_prose,
    reports_failure,
)

_MAX_MODELS = 20


class Kind(Enum):
    """What a line is to a table."""

    ROW = auto()
    MISFIT = auto()
    """A row whose cells can't be put in the table's columns."""
    SUMMARY = auto()
    """A row of totals or the like."""
    DOUBTFUL = auto()
    """Text that may also be a row."""
    TEXT = auto()


class Order:
    """Compares the first cell of a new row with those of a table's first row and its last two."""

    def __init__(self, first: str, before: str, last: str, new: str) -> None:
        cells = [_first_cell(line) for line in (first, before or last, last, new)]
        self.has_several_rows = bool(before)
        self.continues = self.is_next = self.is_near = False
        """Whether the row goes the way of the others, by the same step, and by at most a few steps."""
        self.restarts = self.has_several_rows and cells[3] == cells[0] != cells[2]
        self.is_labelled = False
        try:
            start, previous, end, key = map(parse_number, cells)
        except ValueError:
            self.is_labelled = True
            return
        step = end - previous
        changes_kind = all(cell.isdecimal() for cell in cells[:3]) and not key.is_integer() and bool(before)
        if start <= previous <= end:
            self.continues = key > end or (key == end > start and not step)
            self.restarts = not self.continues and end > start
        elif start >= previous >= end:
            self.continues = key < end
            self.restarts = not self.continues
        self.continues &= not changes_kind
        self.is_next = self.continues and abs(key - end - (step or 1)) <= 0.01 * abs(step or 1)
        self.is_near = self.continues and abs(key - end) <= 3 * abs(step or 1)

    @property
    def may_go_on(self) -> bool:
        """Return whether nothing in the order speaks for a new table."""
        return self.continues or (self.is_labelled and not self.restarts)


def _first_cell(line: str) -> str:
    """Return the row's first number, or its label."""
    cells = cells_of(line)
    if cells and not starts_with_number(cells):
        return " ".join(itertools.takewhile(lambda cell: not has_number(cell), cells))
    return next(iter(flatten(cells[:1])), "")


class Table:
    """Remembers the lines above the table, its first row and its last two."""

    def __init__(
        self,
        layout: Layout,
        columns: list[Column],
        value_count: int,
        heading: list[str],
        line: str,
        above: str,
    ) -> None:
        self.layout, self.heading = layout, set(heading)
        self.first, self.before, self.last = line, "", ""
        self.is_loose = layout.labelled and not layout.names and layout.separator == SPACE
        """Whether the rows are only words and numbers, as the lines of a preamble also are."""
        self.is_double_spaced = False
        self._columns, self._value_count = columns, value_count
        """The wanted columns, and how many of them, at their start, make up the row's value."""
        self._above = above if above and self.is_like(layout.fit(above)) else ""
        """The last row of the block before, if it has the same shape."""
        self._plain: PlainRows | None = None
        self._models = 0

    def order(self, line: str) -> Order:
        """Return how the line's first cell follows those of the rows."""
        return Order(self.first, self.before, self.last or self.first, line)

    def plain_rows(self) -> PlainRows | None:
        """Return the quick reader for rows that need no judgement. A few rows are tried as its model."""
        if self._plain is None and self._models < _MAX_MODELS:
            self._plain, self._models = self.layout.plain_rows(self.last, self._columns), self._models + 1
        return self._plain

    def is_header(self, line: str) -> bool:
        """Return whether the line repeats the table's header, which may have numbers for names."""
        header = self.layout.header
        return bool(header) and not line[0].isdigit() and words_of(line) == words_of(header)

    def is_setting(self, line: str) -> bool:
        """Return whether the line is a log's "name = value" among rows that start with a number."""
        return (
            not self.layout.labelled
            and line[0].isalpha()
            and "=" in line
            and (len(line.rpartition("=")[2].split()) < max(self.layout.width, 2))
        )

    def is_like(self, cells: list[str] | None) -> bool:
        """Return whether the cells have numbers wherever the first row has."""
        pairs = zip(self.layout.kinds, kinds_of(cells or []), strict=False)
        return cells is not None and ("n", "t") not in pairs

    def judge(self, line: str, cells: list[str] | None) -> Kind:
        """Return the kind of a line. `cells` is what `Layout.fit` made of it."""
        layout = self.layout
        words = split_row(line, layout.separator)
        if len(words) == 1 < layout.width:
            words = cells_of(line)
        if starts_with_number(words):
            if self.is_like(cells) or may_be_row(line, words):
                return Kind.ROW if cells else Kind.MISFIT
            return Kind.MISFIT if reports_failure(line) and self.order(line).is_near else Kind.TEXT
        values = sum(has_number(cell) or (is_absent(cell) and bool(cell.strip("-"))) for cell in cells or ())
        if layout.labelled and cells and "-" in cells[1:] and kinds_of(cells) == layout.kinds:
            return Kind.ROW
        if cells and values and SUMMARY.fullmatch(cells[0]):
            return Kind.SUMMARY
        if (
            not layout.labelled
            and words
            and SUMMARY.fullmatch(words[0])
            and set(kinds_of(words[1:])) == {"n"}
        ):
            return Kind.SUMMARY
        if cells and values and is_absent(cells[0]) and (self.is_like(cells) or layout.separator != SPACE):
            return Kind.ROW
        if not layout.labelled:
            return self._judge_label_among_numbers(line, words, cells)
        if cells and values:
            if not self._is_remark(line, words, values) and (
                self.is_like(cells) or not is_message(line.strip())
            ):
                return Kind.ROW
            return Kind.DOUBTFUL if self.is_like(cells) else Kind.TEXT
        if reports_failure(line):
            return Kind.DOUBTFUL
        lacks_separator = layout.separator != SPACE and len(split_row(line, layout.separator)) < 2
        if lacks_separator or not may_be_row(line, words):
            return Kind.TEXT
        if is_prose(line):
            return Kind.DOUBTFUL if kinds_of(words).endswith("nn") else Kind.TEXT
        return Kind.MISFIT

    def tokens(self, raw: str, cells: list[str] | None) -> tuple[list[str], Flaw | None]:
        """Return the text of the wanted columns in a row, or else the reason why it can't be had."""
        if not raw.endswith("\n") and self._is_cut(raw, cells):
            return [""], half_written(raw)
        if cells is None:
            text = " ".join(raw.split())[:80]
            return [""], ("uneven table", f"{text!r} doesn't fit a table of width {self.layout.field_count}")
        tokens: list[str] = []
        flaw = None
        for position, column in enumerate(self._columns):
            try:
                tokens.append(self.layout.token(column, cells))
            except ReadError as error:
                if position >= self._value_count:
                    return [""], (error.cause, error.detail)
                # The other tokens can still show that the row is not wanted.
                tokens.append("")
                flaw = flaw or (error.cause, error.detail)
        return tokens, flaw

    def _is_remark(self, line: str, words: list[str], values: int) -> bool:
        """Return whether a line that fits among labelled rows is worded as a remark, and not as a label."""
        if self.layout.separator != SPACE:
            return False
        if ASSIGNMENT.search(line) and not ASSIGNMENT.search(self.first):
            return True
        is_long = len(words) > self.layout.width + 2 and is_prose(line)
        return values < 2 and len(words) != self.layout.width and (is_long or is_message(line.strip()))

    def _judge_label_among_numbers(self, line: str, words: list[str], cells: list[str] | None) -> Kind:
        """Return the kind of a line that starts with text, in a table whose rows start with a number."""
        kinds, wanted = kinds_of(words), self.layout.kinds
        if cells and self.layout.separator != SPACE and self.layout.names and any(map(has_number, cells)):
            return Kind.ROW if kinds[1:] == wanted[1 : len(kinds)] else Kind.DOUBTFUL
        if len(wanted) > 1 and kinds.endswith(wanted) and has_number(words[-1]):
            return Kind.DOUBTFUL  # A mark or a message stands before a whole row.
        if not any(map(has_number, words)) or not kinds.endswith(wanted[1:]) or len(wanted) < 2:
            return Kind.TEXT
        is_remark = len(wanted) < 3 and (ASSIGNMENT.search(line) or is_prose(line.strip()))
        return Kind.TEXT if is_remark else Kind.DOUBTFUL

    def _is_cut(self, raw: str, cells: list[str] | None) -> bool:
        """Return whether a last line with no line break has lost values, or digits of its last number."""
        if cells is None or len(cells) < self.layout.width or raw.count("(") > raw.count(")"):
            return True
        last = self.last or self._above
        if not last or not (raw[-1].isalnum() or raw[-1] in ".+-"):
            return False
        end, previous, earlier = map(self._last_field, (raw, last, self.before or last))
        if not (looks_numeric(end) or is_absent(end)) or same_format(end, previous):
            return False
        # Where the format varies anyway, the line is refused only if its last number is wanted.
        return same_format(previous, earlier) or end in self.tokens(raw + "\n", cells)[0]

    def _last_field(self, line: str) -> str:
        return "".join(trimmed(flatten(split_row(line, self.layout.separator)))[-1:])
