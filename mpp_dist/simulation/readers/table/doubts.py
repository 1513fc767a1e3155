"""Lines that may or may not be rows: preambles, summaries and remarks. What is left out leaves a warning."""

from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.blocks import Blocks
from mpp_dist.simulation.readers.table.fields import SPACE, separators_of, starts_with_number
from mpp_dist.simulation.readers.table.first_row import cells_of, header_of, may_be_row
from mpp_dist.simulation.readers.table.layout import Layout
from mpp_dist.simulation.readers.table.rows import Kind, Table
from mpp_dist.simulation.readers.table.text import Gap, is_message

_MAY_BE_ROW = "may be a row, and was left out"


class Doubts:
    """Decides on such lines. Without a column's name, nothing marks where a table starts but its shape."""

    def __init__(self, reader: Reader, shown: str, blocks: Blocks) -> None:
        self._reader, self._shown, self._blocks = reader, shown, blocks
        self._names_rows = any(isinstance(value, str) for value in reader.where.values())

    def counts_as_row(self, number: int, raw: str, table: Table, gap: Gap, kind: Kind) -> bool:
        """Return whether a summary or a doubtful line is a row. `where` decides, if it can."""
        reader, selection = self._reader, self._blocks.current
        has_table_ended = gap.has_rows or (gap.has_blank and (gap.has_title or gap.has_summary))
        gap.has_summary |= kind is Kind.SUMMARY
        tokens, flaw = table.tokens(raw, table.layout.fit(raw))
        if reader.where and not flaw and (self._names_rows or not selection.matches(tokens)):
            return selection.matches(tokens)
        if any(isinstance(text, str) and text.split()[0] not in raw for text in reader.where.values()):
            return False
        if kind is Kind.DOUBTFUL:
            if not has_table_ended:
                self._blocks.skip(number, _MAY_BE_ROW)
            return False
        if table.layout.labelled and reader.row in ("min", "max", "mean", "all"):
            selection.warnings["summary row"] = (
                f"line {number} of {self._shown} looks like a summary, and counts as a row; "
                "choose the rows with where or table"
            )
        elif not (table.layout.labelled or has_table_ended) and reader.row is None:
            self._blocks.skip(
                number, "is a summary, and was left out", 'name it in where, or set row = "last"'
            )
        return table.layout.labelled

    def check_label(self, number: int, raw: str, layout: Layout) -> None:
        """Warn if words with a wide gap between them count as one column, which renumbers the others."""
        is_joined = layout.labelled and layout.separator == SPACE and layout.cells[0] not in raw
        is_counted_from_left = any(isinstance(column, int) and column > 1 for column in self._blocks.columns)
        if is_joined and is_counted_from_left and not layout.names:
            self._blocks.current.warnings["joined label"] = (
                f"{layout.cells[0]!r} in line {number} of {self._shown} counts as one column; "
                "count from the right with a negative number, or name the columns with table"
            )

    def check_first_row(self, table: Table, second: list[str]) -> None:
        """Warn if a first row of whole numbers, above a row of fractions, may be a header."""
        layout, held = table.layout, self._blocks.held
        if table.before or layout.names or not layout.labelled or self._reader.row in (None, "last"):
            return
        names = layout.cells[1:]
        is_header = len(set(names)) == len(names) and all(map(str.isdecimal, names))
        if held and is_header and all("." in cell for cell in second[1:]) and not self._names_rows:
            self._blocks.current.warnings["possible header"] = (
                f"line {held[0][0]} of {self._shown} may be a header, and counts as a row; "
                "give the column's name, in quotes, or choose the rows with where"
            )

    def drop_stray_lines(self, table: Table | None, gap: Gap) -> None:
        """At a block's end, leave out lines such as "Version 6.99" that nothing has shown to be rows."""
        if table and table.is_loose and self._blocks.held and not self._holds_named_row():
            is_above_header = any(" " in text and not any(map(str.isdigit, text)) for text in gap.texts())
            is_name_and_value, is_alone = table.layout.width < 3, not table.before
            # Each of these is also true of some real tables, so it takes two to rule one out.
            if sum([is_above_header, is_name_and_value, is_alone]) >= 2:
                self._blocks.skip(self._blocks.drop(), _MAY_BE_ROW)

    def drop_preamble(self, raw: str, table: Table, gap: Gap, kind: Kind) -> bool:
        """Return whether the line starts the real table, and the held rows only stood above it."""
        if not (self._blocks.held or (table.layout.labelled and gap.has_text)):
            return False
        cells, reader = cells_of(raw), self._reader
        if not may_be_row(raw, cells):
            return False
        if not self._blocks.held:
            return starts_with_number(cells) and self._drop_labelled_tables(table, gap)
        if not starts_with_number(cells) and not self._is_under_preamble(raw, table, gap, kind):
            return False
        is_next_block = bool(reader.after and gap.has_text)
        if not table.layout.labelled:
            if kind is not Kind.MISFIT or is_next_block or (reader.block and not gap.is_empty):
                return False
            # Either row may be the odd one, unless the first only gives a count.
            self._blocks.spoil(table.tokens(raw, None)[1])
            is_first_a_count = len(cells) > table.layout.width and "." not in table.first
            return is_first_a_count and raw.endswith("\n")
        is_headed = bool(table.layout.names) and table.layout.separator != SPACE
        is_names_and_values = table.is_loose and table.layout.width < 3
        is_table = is_headed or (bool(table.before) and not is_names_and_values)
        is_alike = kind is Kind.ROW and gap.is_empty
        if is_table and (is_alike or is_next_block or reader.block):
            return False
        if (is_next_block and gap.has_blank) or self._holds_named_row():
            return False
        first = self._blocks.drop()
        if is_table or is_alike or (table.layout.names and table.layout.width > 2):
            self._blocks.skip(first, _MAY_BE_ROW)
        return True

    def _drop_labelled_tables(self, table: Table, gap: Gap) -> bool:
        """Return whether a log's lists of names and values give way to its first table of numbers."""
        reader = self._reader
        if reader.after or reader.block or self._names_rows or table.layout.separator != SPACE:
            return False
        self._blocks.start_again()
        self._blocks.skip(gap.lines[0][0], "ends rows with labels, which were left out")
        return True

    def _is_under_preamble(self, raw: str, table: Table, gap: Gap, kind: Kind) -> bool:
        if not table.is_loose or is_message(raw.strip()):
            return False
        is_delimited = separators_of(raw)[0] != table.layout.separator
        return is_delimited or bool(header_of(gap.lines, raw)) or (kind is Kind.MISFIT and not table.before)

    def _holds_named_row(self) -> bool:
        matches = self._blocks.current.matches
        return self._names_rows and any(not flaw and matches(tokens) for _, tokens, flaw in self._blocks.held)
