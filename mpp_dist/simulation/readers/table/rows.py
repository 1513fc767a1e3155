"""Whether a later line is one of a table's rows, and whether the text before it has ended the table."""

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
from mpp_dist.simulation.readers.table.layout import SUMMARY, Column, Layout, PlainRows, words_of
from mpp_dist.simulation.readers.table.text import (
    ASSIGNMENT,
    COMMENT,
    Gap,
    cells_of,
    differs_in_numbers,
    header_of,
    is_message,
    is_prose,
    is_set_in_columns,
    is_title,
    may_be_row,
    reports_failure,
    resembles,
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
        self, layout: Layout, columns: list[Column], value_count: int, gap: Gap, line: str, above: str
    ) -> None:
        self.layout, self.heading = layout, set(gap.texts())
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
        is_word_and_numbers = not layout.labelled and set(kinds_of(words[1:])) == {"n"}
        label = cells[0] if cells and values else words[0] if is_word_and_numbers else ""
        if SUMMARY.fullmatch(label):
            return Kind.SUMMARY
        if cells and values and is_absent(cells[0]) and (self.is_like(cells) or layout.separator != SPACE):
            return Kind.ROW
        if not layout.labelled:
            return self._judge_label_among_numbers(line, words, cells)
        if cells and values:
            is_remark = self._is_remark(line, words, values)
            if self.is_like(cells):
                return Kind.DOUBTFUL if is_remark else Kind.ROW
            return Kind.TEXT if is_remark or is_message(line.strip()) else Kind.ROW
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


class Next(Enum):
    """What the line of numbers is."""

    SAME = auto()
    """The table goes on."""
    PART = auto()
    """The table goes on after its header or a blank line, where `block` may part it."""
    LIKELY_SAME = auto()
    BLOCK = auto()
    """Rows of the same columns start again."""
    LIKELY_OTHER = auto()
    OTHER = auto()
    """It belongs to a table of something else."""
    END = auto()
    """It is under another title than the one that `after` names."""


class Break:
    """Weighs the text in a gap, the shape of the next line, and the order of the first column."""

    def __init__(self, table: Table, gap: Gap, line: str, *, fits: bool) -> None:
        self._table, self._gap, self._fits = table, gap, fits
        self._order = table.order(line)
        own, texts = words_of(table.layout.header), gap.texts()
        new = [text for text in texts if text not in table.heading and words_of(text) != own]
        self._repeats = bool(gap.headers) or any(
            text not in new and not is_message(text) and (words_of(text) == own or not COMMENT.match(text))
            for text in texts
        )
        self._repeats_title = any(
            text in table.heading and is_title(text) and words_of(text) != own for text in texts
        )
        self._texts = [text for text in new if not COMMENT.match(text)]
        self._new = new
        found = None if self._repeats or not new else header_of(gap.lines, line)
        self.header = found if found and found[1].strip() in new else None
        """The number and text of a line that may be the header of another table."""
        named = {text.strip() for _, text in gap.headers}
        self._titles = [text for text in self._texts if not is_message(text) and text not in named]
        order = self._order
        self._is_titled = any(map(is_title, self._titles))
        # A remark comes wherever the solver happens to be. A title is set off, or has a header under it.
        is_set_off = gap.has_blank and (self._repeats or not gap.paragraph) and not gap.has_page
        is_unbroken = gap.has_page or not (gap.has_blank or self._repeats)
        is_in_step = order.is_next or (order.may_go_on and is_unbroken)
        self._is_remark = is_in_step and not self._is_titled and not is_set_off

    def in_file(self) -> Next:
        """Return what follows, when no `after` names the table."""
        order, gap = self._order, self._gap
        if not self._fits:
            is_apart = (self._titles or gap.has_blank) and not order.is_near
            return Next.OTHER if is_apart or self.header or gap.has_rows or self._repeats else Next.SAME
        if self._repeats:
            goes_on = order.continues or (order.may_go_on and gap.has_page)
            is_page = (order.is_next and order.has_several_rows) or (goes_on and not self._titles)
            return Next.PART if is_page else Next.BLOCK
        if other := self._other_table():
            return other
        if order.restarts or (self._titles and not self._is_remark):
            return Next.BLOCK
        if any(differs_in_numbers(text, own) for text in self._new for own in self._table.heading):
            return Next.PART if order.continues else Next.BLOCK
        if self._titles and order.is_labelled:
            return Next.LIKELY_SAME
        is_parted = gap.blanks > 1 or (gap.has_blank and not self._table.layout.names)
        return Next.PART if is_parted and not self._texts else Next.SAME

    def under(self, title: str) -> Next:
        """Return what follows, in the block under the line that `after` names."""
        order, gap = self._order, self._gap
        if any(resembles(text, title) for text in self._texts):
            return Next.END
        if not self._fits:
            if self._is_titled:
                return Next.END
            is_row = not self._titles and not gap.has_rows and (not self._texts or order.is_near)
            return Next.SAME if is_row and not self.header else Next.OTHER
        if not self._repeats and (other := self._other_table()):
            return other
        if self._titles and gap.has_page and self._repeats_title:
            return Next.LIKELY_SAME if order.may_go_on else Next.LIKELY_OTHER
        if self._titles:
            if self._is_remark:
                return Next.LIKELY_SAME
            is_unsure = order.is_next or not (self._is_titled or order.restarts or self._repeats)
            return Next.LIKELY_OTHER if is_unsure else Next.END
        if order.continues or (gap.has_page and not order.restarts):
            return Next.SAME
        if not self._texts and not (self._repeats and not gap.headers):
            return Next.LIKELY_SAME if order.restarts or self._repeats else Next.SAME
        return Next.LIKELY_SAME if order.may_go_on else Next.LIKELY_OTHER

    def _other_table(self) -> Next | None:
        """Return what follows if a header or other rows show a table of the same shape, or else None."""
        order = self._order
        goes_on = order.is_next and order.has_several_rows
        if self.header:
            text = self.header[1].strip()
            shared_names = len(words_of(text) & words_of(self._table.layout.header))
            is_comment = COMMENT.match(text) is not None
            is_set_as_header = is_set_in_columns(text) or self._gap.is_underlined
            # Comments are often set in columns, so only a shared name shows one to be a header.
            if shared_names > 1 or (shared_names if is_comment else is_set_as_header):
                return Next.OTHER
            is_comment_among_rows = is_comment and order.has_several_rows and not order.restarts
            if shared_names or not (goes_on or is_comment_among_rows):
                return Next.LIKELY_OTHER
        if self._gap.has_rows:
            was_one_line = self._gap.row_count == 1 and order.may_go_on
            return Next.LIKELY_SAME if goes_on or was_one_line else Next.OTHER
        return None
