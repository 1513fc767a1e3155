"""One pass through a file, which hands the rows of the wanted table to its blocks."""

import itertools
import reprlib
from collections.abc import Iterator

from mpp_dist.simulation.readers.pick import Flaw, Reading, half_written
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.blocks import Blocks, Doubts, GuessError
from mpp_dist.simulation.readers.table.fields import flatten, starts_with_number
from mpp_dist.simulation.readers.table.layout import Layout, has_names, stem_of, words_of
from mpp_dist.simulation.readers.table.rows import Break, Kind, Next, Table
from mpp_dist.simulation.readers.table.text import (
    Gap,
    cells_of,
    has_decimal_comma,
    has_values,
    header_of,
    is_carriage_control,
    is_last_header_line,
    is_never_row,
    is_number_in_title,
    is_overruled,
    is_prose,
    is_rule,
    is_set_in_columns,
    may_be_row,
    may_be_title,
    named_layout,
    numbered_layout,
    numbers_its_columns,
    replaces_header,
)

_MAX_UNPAIRED = 8
"""Rows that are tried under a header before it is given up."""


class Scanner:
    """Is in one of three states: outside the blocks, before a block's first row, or in a table."""

    def __init__(self, reader: Reader, shown: str) -> None:
        self._reader, self._shown, self._blocks = reader, shown, Blocks(reader, shown)
        self._names = tuple(column for column in self._blocks.columns if isinstance(column, str))
        self._stem = stem_of(self._names[0]).split('"')[0] if self._names else ""
        self._doubts = Doubts(reader, shown, self._blocks)
        self._is_inside = not reader.after
        self._title = self._below = ""
        self._has_starred_titles = False
        self._table: Table | None = None
        self._earlier: Table | None = None
        """The table of the block before, which this block may only continue."""
        self._gap = Gap()
        self._has_header = False
        self._other_header = ""
        self._unpaired = 0
        self._flaw: Flaw | None = None
        """A reason to trust no row until the next header."""
        self._last_row = ""

    def read(self, lines: Iterator[tuple[int, str]]) -> Reading:
        """Return the number in a file with these numbered lines."""
        after = self._reader.after
        table = plain = None
        owes_blank = False
        blocks, takes_all = self._blocks, self._reader.row == "all"
        for (number, raw), (_, below) in itertools.pairwise(itertools.chain(lines, [(0, "")])):
            is_title = after is not None and after in raw
            if takes_all and blocks.is_full and not is_title:
                if blocks.is_final:
                    break
                if after:
                    continue
            if plain and table and not is_title:
                if tokens := plain(raw):
                    table.before, table.last = table.last, raw
                    table.is_double_spaced, owes_blank = owes_blank, False
                    self._blocks.current.add(number, tokens)
                    continue
                if raw == "\n" and table.is_double_spaced and not owes_blank:
                    owes_blank = True
                    continue
            if owes_blank:
                self._gap.add_rule("\n")
                owes_blank = False
            self._below = below
            if is_title:
                self._take_title(number, raw)
            elif self._is_inside:
                self._take(number, raw)
            table = self._table
            is_running = table and table.last is raw and not self._blocks.held and not self._flaw
            plain = table.plain_rows() if table and is_running else None
        return self._result()

    def _result(self) -> Reading:
        self._doubts.drop_stray_lines(self._table, self._gap)
        if self._names and not self._has_header and (self._title or not self._reader.after):
            header = " ".join((self._other_header or self._gap.last_text).split())[:200]
            found = f"; the names there are {header!r}" if header else ""
            wanted = " and ".join(map(repr, dict.fromkeys(self._names)))
            raise GuessError("missing column", f"no header in {self._shown} has {wanted}{found}")
        return self._blocks.result()

    def _take_title(self, number: int, raw: str) -> None:
        self._doubts.drop_stray_lines(self._table, self._gap)
        self._earlier = self._table if self._gap.has_page else None
        self._last_row = self._table.last if self._table else self._last_row
        self._title, self._is_inside, self._table, self._gap = raw.strip(), True, None, Gap()
        self._has_starred_titles = self._is_starred(raw)
        self._blocks.open(is_distinct=True)
        self._take_text(number, raw)
        self._gap.paragraph.clear()

    def _is_starred(self, raw: str) -> bool:
        """Return whether the line is text with stars under it, as far as it reaches."""
        return raw.strip()[:1].isalpha() and self._below.strip() == "*" * len(raw.strip())

    def _take(self, number: int, raw: str) -> None:
        line, table, gap = raw.strip(), self._table, self._gap
        last = table.last if table else ""
        has_name = bool(self._stem) and self._stem in raw
        if gap.is_in_rows and line[:1].isdigit() and not has_name:
            return
        is_above_header = self._stem and not (has_name or table or gap.headers or self._title)
        if is_above_header and line[:1].isalpha():
            gap.add_preamble(number, raw)
        elif self._has_starred_titles and self._is_starred(raw):
            self._is_inside = False
        elif is_carriage_control(raw, last, self._below):
            gap.add_rule("\f" if line == "1" else "\n")
        elif is_rule(raw, last, is_set_off=not gap.is_empty and " " in last.strip()):
            if line in ("-", "+", "|"):
                self._take_stump(number, raw)
            awaits_first_row = self._title and not (table or self._names or gap.is_in_rows)
            if awaits_first_row and gap.paragraph and not line:
                self._is_inside = not self._ends_empty_block()
            gap.add_rule(raw)
        elif self._is_text(raw):
            self._take_text(number, raw)
        elif not self._names and (not table or table.is_loose) and numbers_its_columns(raw):
            self._blocks.skip(number, "was taken for a header", "give the column's name, in quotes")
            self._take_text(number, raw)
        elif table and not gap.headers:
            self._take_in_table(number, raw, table)
        elif self._names:
            self._seek_named(number, raw)
        elif may_be_row(raw, cells_of(raw)):
            self._start(number, raw, numbered_layout(gap.lines, raw))
        else:
            self._take_text(number, raw)

    def _is_text(self, raw: str) -> bool:
        """Return whether the line is a setting, a comment or part of a header, whatever numbers it has."""
        line, table, gap = raw.strip(), self._table, self._gap
        if is_never_row(raw) or (table and (table.is_setting(line) or table.is_header(line))):
            return True
        is_under_text = bool(gap.paragraph) and not gap.is_underlined
        return is_under_text and is_last_header_line(line, self._below)

    def _ends_empty_block(self) -> bool:
        """Return whether the paragraph that ends here is the next block's title, and no header or note."""
        gap = self._gap
        if any(map(is_set_in_columns, gap.paragraph)):
            return False
        has_header = any(is_set_in_columns(text) and ", " not in text for text in gap.texts()[1:])
        return has_header or may_be_title(gap.paragraph, self._title)

    def _take_text(self, number: int, raw: str) -> None:
        text = self._gap.add_text(number, raw)
        if self._has_names(text) and not is_number_in_title(text, self._names):
            if self._title and not self._table and self._gap.ends_empty_table(text):
                self._is_inside = False
            self._gap.headers.append((number, text))
            self._has_header, self._unpaired = True, 0

    def _has_names(self, line: str) -> bool:
        return bool(self._names) and has_names(line, self._names)

    def _take_stump(self, number: int, raw: str) -> None:
        """Count a last row that was cut before its first number, and so doesn't look like one."""
        if self._table and not raw.endswith("\n") and not self._gap.has_rows:
            self._blocks.add(number, [""], half_written(raw))

    def _seek_named(self, number: int, raw: str) -> None:
        """Take a line that may be a header with the wanted names, or the first row under one."""
        gap, table, cells = self._gap, self._table, cells_of(raw)
        if table and self._is_next_page(raw, table):
            self._flaw = None
            if self._goes_on(number, raw, table, fits=True):
                self._add(number, raw, table, table.layout.fit(raw))
            return
        is_labelled = not starts_with_number(cells)
        is_header = is_labelled and replaces_header(raw, gap, self._names)
        if is_header or not may_be_row(raw, cells):
            if not is_header and gap.is_under_header(number) and has_values(raw):
                self._blocks.skip(number, "may be the first row, and was left out")
            self._take_text(number, raw)
            return
        may_be_header = is_labelled or not gap.has_rows
        layout = named_layout(gap.headers, raw, self._blocks.columns)
        if table and self._is_only_mentioned(raw, table, is_paired=layout is not None):
            gap.headers.clear()
            self._take_in_table(number, raw, table)
        elif layout and is_overruled(layout.header, gap, raw):
            self._blocks.skip(number, "is under a nearer header that lacks the name")
            self._pass_row()
        elif layout:
            if table is None or self._goes_on(number, raw, table, fits=True):
                self._start(number, raw, layout)
        elif (may_be_header and self._has_names(raw)) or (is_labelled and is_prose(raw)):
            self._take_text(number, raw)
        else:
            self._take_unpaired(number, raw, is_labelled=is_labelled)

    def _is_next_page(self, raw: str, table: Table) -> bool:
        """Return whether a plain row follows the table's own header, so that its layout still holds."""
        is_own = self._gap.last_text == table.layout.header and not self._gap.unsupported
        return is_own and (plain := table.plain_rows()) is not None and plain(raw) is not None

    def _is_only_mentioned(self, raw: str, table: Table, *, is_paired: bool) -> bool:
        """Return whether the lines with the wanted names are remarks, after which the table goes on."""
        texts = [text for _, text in self._gap.headers]
        own = words_of(table.layout.header)
        other_names = own - set(self._names)
        if any(words_of(t) == own or (words_of(t) & other_names and not is_prose(t)) for t in texts):
            return False
        if is_paired and (any(map(is_set_in_columns, texts)) or not table.order(raw).may_go_on):
            return False
        return table.judge(raw, table.layout.fit(raw)) is Kind.ROW

    def _take_unpaired(self, number: int, raw: str, *, is_labelled: bool) -> None:
        gap = self._gap
        headers = [found for found in gap.headers if not is_prose(found[1]) or is_set_in_columns(found[1])]
        other = header_of(gap.lines, raw) if headers else None
        has_nearer_header = other and other[0] > headers[-1][0]
        if headers and self._unpaired < _MAX_UNPAIRED and not has_nearer_header:
            self._unpaired += 1
            values = reprlib.repr(flatten(cells_of(raw)))
            flaw = "uneven table", f"the names in line {headers[-1][0]} don't pair with the values {values}"
            self._blocks.add(number, [""], flaw if raw.endswith("\n") else half_written(raw))
        elif is_labelled:
            gap.add_text(number, raw)
        else:
            self._pass_row()

    def _pass_row(self) -> None:
        """Pass over a row of another table."""
        self._other_header = self._other_header or self._gap.last_text
        self._gap.add_row()

    def _start(self, number: int, raw: str, layout: Layout) -> None:
        """Take the first row under a header, or of a table that has none."""
        gap, selection = self._gap, self._blocks.current
        columns = self._blocks.columns_under(layout.names, layout.header or gap.last_text)
        self._doubts.check_label(number, raw, layout)
        if gap.unsupported:
            selection.flaw = (
                "ambiguous table",
                f"{self._shown} has {gap.unsupported[:60]!r}, so its rows are scaled or wrapped; "
                "have the solver write a plain table",
            )
        self._flaw = has_decimal_comma(raw, gap.last_text)
        if self._earlier and not self._earlier.order(raw).restarts:
            self._blocks.note_page_break(number)
        above = self._table.last if self._table else self._last_row
        self._table, self._earlier = Table(layout, columns, self._blocks.value_count, gap, raw, above), None
        self._blocks.hold(not self._names)
        self._add(number, raw, self._table, layout.cells)

    def _add(self, number: int, raw: str, table: Table, cells: list[str] | None) -> None:
        tokens, flaw = table.tokens(raw, cells)
        self._blocks.add(number, tokens, flaw or self._flaw)
        table.is_double_spaced = self._gap.blanks == 1 and bool(table.last) and self._is_double_spaced(table)
        if cells:
            table.before, table.last = table.last, raw
        if table.before and not table.layout.labelled:
            self._blocks.hold(False)
        self._gap = Gap()

    def _is_double_spaced(self, table: Table) -> bool:
        """Return whether a blank line has followed every row so far, so that it can't part two blocks."""
        has_only_blanks = self._blocks.is_one_chosen and not table.heading
        return (table.is_double_spaced or not table.before) and not has_only_blanks

    def _take_in_table(self, number: int, raw: str, table: Table) -> None:
        gap, cells = self._gap, table.layout.fit(raw)
        kind = table.judge(raw, cells)
        if kind is Kind.MISFIT:
            is_header = self._has_names(raw) and not raw.strip()[0].isdigit()
            is_page_heading = gap.has_page and gap.has_text and "=" in raw
            kind = Kind.TEXT if is_header or is_page_heading else kind
        if kind is not Kind.TEXT and gap.is_in_rows:
            return
        if not self._names and self._doubts.drop_preamble(raw, table, gap, kind):
            self._start(number, raw, numbered_layout(gap.lines, raw))
            return
        if kind in (Kind.SUMMARY, Kind.DOUBTFUL):
            kind = Kind.ROW if self._doubts.counts_as_row(number, raw, table, gap, kind) else Kind.TEXT
        if kind is Kind.TEXT:
            if table.layout.labelled or not any(map(str.isalpha, raw)):
                self._take_stump(number, raw)
            self._take_text(number, raw)
            return
        fits = table.is_like(cells) or (kind is Kind.ROW and not gap.has_title)
        if gap.is_empty or self._goes_on(number, raw, table, fits=fits):
            if cells and self._blocks.held:
                self._doubts.check_first_row(table, cells)
            self._add(number, raw, table, cells)

    def _goes_on(self, number: int, raw: str, table: Table, *, fits: bool) -> bool:
        """Act on the text before a row, and return whether the row is still to be taken."""
        found = Break(table, self._gap, raw, fits=fits)
        verdict = found.under(self._title) if self._title else found.in_file()
        if verdict is Next.LIKELY_SAME:
            self._blocks.note_interruption(number)
        if verdict in (Next.SAME, Next.LIKELY_SAME):
            return True
        if self._title:
            if verdict is Next.LIKELY_OTHER:
                self._blocks.skip(number, "may go on with the table, and was left out")
            self._is_inside = verdict is Next.OTHER
        elif verdict is Next.LIKELY_OTHER and self._names and found.header:
            self._flaw = ("ambiguous table", f"line {found.header[0]} may be the header of another table")
            return True
        elif verdict in (Next.PART, Next.BLOCK) or not self._names:
            return self._open_block(number, raw, table, is_part=verdict is Next.PART, fits=fits)
        self._gap.add_row()
        return False

    def _open_block(self, number: int, raw: str, table: Table, *, is_part: bool, fits: bool) -> bool:
        """Start a block that no `after` marks, and return whether the row is still to be taken."""
        gap = self._gap
        if is_part and not gap.lines and gap.blanks == 1 and self._is_double_spaced(table):
            return True
        self._blocks.open(is_distinct=not is_part)
        if is_part and gap.has_page:
            self._blocks.note_page_break(number)
        # A column's number means nothing in a table of another shape, unless `block` chooses among them.
        if not (self._names or is_part) and (fits or self._blocks.is_one_chosen):
            self._start(number, raw, numbered_layout(gap.lines, raw))
            return False
        if not is_part:
            table.first, table.before, table.last = raw, "", ""
        return True
