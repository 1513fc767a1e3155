"""The columns of one table: which cells are wanted, and how a later row is cut into the same cells."""

import itertools
import re
from collections.abc import Callable, Sequence

from mpp_dist.formats.tables import split_cells
from mpp_dist.simulation.readers.pick import ReadError
from mpp_dist.simulation.readers.table.fields import (
    SPACE,
    UNSURE,
    align,
    fields_of,
    flatten,
    has_number,
    holds_several_numbers,
    is_number,
    is_run_together,
    join_labels,
    kinds_of,
    spans_of,
    split_row,
    split_wide,
    starts_with_number,
    trimmed,
    without_fusion,
)
from mpp_dist.simulation.readers.table.headings import COMPONENTS, Pairing, positions, stem_of, with_label
from mpp_dist.simulation.readers.table.text import SUMMARY

Column = int | str
PlainRows = Callable[[str], list[str] | None]
"""Returns the wanted tokens of a line, or None if the line needs a closer look."""

_NUMBERED_LABEL = re.compile(r"[^\W\d] [0-9]+  ")
_PLAIN_NUMBER = r"[-+]?+\.?+[0-9][0-9.]*+(?:[eEdD][-+]?+[0-9]++)?+"
_PLAIN_WORD = r"[A-Za-z_][\w.-]*+(?! [0-9]++  )"
_COMMA_NUMBER = r"[-+]?+[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?+[0-9]++)?+"
_BLANKS = r"(?:[ \t]++|(?<=[0-9])(?=-[0-9]*+\.[0-9]))"
_PLAIN_FIELD = re.compile(r'[^\s()\[\],;|"]+')
_FIELD_WITH_COMMA = re.compile(r'[^\s()\[\];|"]+')


class Layout:
    """Made from a table's first row, and its header if it has one."""

    def __init__(self, pairing: Pairing, row: str, header: str = "") -> None:
        self.names, self.separator, self.header = pairing.names, pairing.separator, header
        self.width = len(pairing.names) or len(pairing.cells)
        self.cells = pairing.cells[: self.width]
        self.kinds = kinds_of(self.cells).ljust(self.width, "n")
        self.labelled = not starts_with_number(self.cells) and bool(self.cells[0] or not self.names)
        self.field_count = len(flatten(self.cells)) + self.width - len(self.cells)
        self._flat = pairing.flat
        self._ends_in_label = self.separator == SPACE and self.kinds.lstrip("n") == "t" != self.kinds
        self._has_tabs = "\t" in row.strip()
        self._spans = pairing.spans or (spans_of(header, wide=True) if pairing.firm else None)
        if not self._spans or len(self._spans) != self.width or not align(row, self._spans):
            self._spans = None
        self._row_spans = spans_of(row)

    def has_names(self, wanted: Sequence[str]) -> bool:
        """Return whether each wanted name is that of a column, or of a column's component."""
        return all(positions(name, self.names) or positions(stem_of(name), self.names) for name in wanted)

    def fit(self, line: str) -> list[str] | None:
        """Return the line's cells in this table's columns, or None if that can't be done with certainty.

        Only a row with separators may have fewer cells than the table, since they show which are missing.
        """
        cells = split_row(line, self.separator)
        if self._ends_in_label and (labelled := with_label(cells, self.width - 1)):
            return labelled
        if self._flat:
            cells = flatten(cells)
        if self.separator == SPACE:
            return self._fit_spaced(line, cells)
        if len(trimmed(cells)) <= self.width <= len(cells):
            return cells[: self.width]
        return cells if self.names and 1 < len(cells) < self.width and self.separator != "|" else None

    def index(self, column: Column, cells: list[str]) -> int:
        """Return where a column is among the row's fields."""
        sizes = [len(fields_of(cell)) for cell in cells]
        if isinstance(column, int):
            count = sum(sizes) + self.width - len(cells)
            counted = cells[:column] if column > 0 else cells[column:]
            if self.separator == SPACE and (joined := next(filter(is_run_together, counted), None)):
                raise ReadError("uneven table", f"the numbers in {joined[:60]!r} touch")
            if count != self.field_count:
                raise ReadError(
                    "uneven table", f"a row's width is {count}, and the first's {self.field_count}"
                )
            if abs(column) > count:
                raise ReadError("missing column", f"there is no column {column} among {count}")
            return column - 1 if column > 0 else count + column
        found = positions(column, self.names)
        places = found or positions(stem_of(column), self.names)
        if len(places) > 1:
            raise ReadError("ambiguous table", f"{len(places)} columns are called {column!r}; use a number")
        size = sizes[places[0]] if places and places[0] < len(sizes) else 1
        parts = COMPONENTS.get(size, ())
        if found and size > 1:
            cure = f"add {', '.join(f'_{part}' for part in parts[:3])}" if parts else "use a number"
            raise ReadError("missing column", f"{column!r} is a {'pair' if size == 2 else 'vector'}; {cure}")
        part = column.rpartition("_")[2]
        if not found and not (places and part in parts):
            raise ReadError("missing column", f"the names {' '.join(self.names)[:200]!r} lack {column!r}")
        start = sum(sizes[: places[0]]) + max(places[0] - len(sizes), 0)
        return start if found else start + parts.index(part)

    def token(self, column: Column, cells: list[str]) -> str:
        """Return the text of a column in a row."""
        index, fields = self.index(column, cells), flatten(cells)
        if index >= len(fields) or (not fields[index] and self.separator == SPACE and self._has_tabs):
            raise ReadError("uneven table", f"a row has no value for column {column!r}")
        if fields[index] == UNSURE:
            raise ReadError("ambiguous table", f"the words of column {column!r} run into those beside it")
        return fields[index]

    def plain_rows(self, line: str, columns: Sequence[Column]) -> PlainRows | None:
        """Return a quick reader for rows of single words and plain numbers like this one, if it is such.

        Such a row needs no judgement, and most rows of a large table are such.
        """
        has_commas = self.separator == ";"
        field = _FIELD_WITH_COMMA if has_commas else _PLAIN_FIELD
        line = without_fusion(line) if self.separator == SPACE else line
        cells, found = self.fit(line), [text.replace(",", ".") for text in field.findall(line)]
        if not cells or len(cells) < self.width or found != trimmed(flatten(cells)):
            return None
        try:
            indices = [self.index(column, cells) for column in columns]
        except ReadError:
            return None
        if max(indices) >= len(found):
            return None
        order = sorted(set(indices))
        *gaps, ending = map(_gap_pattern, field.split(line))
        pieces = [gaps[0] or r"[ \t]*+", *(gap or _BLANKS for gap in gaps[1:])]
        for index, text in enumerate(found):
            word = _PLAIN_WORD if not is_number(text) else _COMMA_NUMBER if has_commas else _PLAIN_NUMBER
            pieces[index] += f"({word})" if index in order else word
        body = "".join(
            piece * count if "([" in piece else f"(?:{piece}){{{count}}}+"
            for piece, count in ((piece, len(list(run))) for piece, run in itertools.groupby(pieces))
        )
        # A summary, or a repeated header whose names are numbers, has the shape of a row too.
        others = rf'(?![\s|"]*+(?:{SUMMARY.pattern}\b|{re.escape(self.header.strip())}\s*$))'
        match = re.compile(others * self.labelled + body + (ending or r"[ \t]*+") + "\n").fullmatch
        groups = [order.index(index) + 1 for index in indices]

        def tokens(raw: str) -> list[str] | None:
            if not (row := match(raw)):
                return None
            return [row[group].replace(",", ".") if has_commas else row[group] for group in groups]

        return tokens

    def _fit_spaced(self, line: str, words: list[str]) -> list[str] | None:
        kinds = kinds_of(words)
        if kinds == self.kinds and not (self._spans and _NUMBERED_LABEL.search(line)):
            return words
        if self._has_tabs and "\t" in line.strip():
            cells = split_cells(line, "\t")
            is_whole = len(trimmed(cells)) <= self.width <= len(cells)
            is_short = len(cells) < self.width == len(trimmed(split_cells(self.header, "\t")))
            if (is_whole or is_short) and not any(map(holds_several_numbers, cells)):
                return cells[: self.width]
        if self._spans and (aligned := align(line, self._spans)):
            return aligned
        if len(wide := split_wide(line)) == self.width > 1 and not any(map(holds_several_numbers, wide)):
            return (
                wide if len(words) > self.width and self._has_labels_only(wide) else self._plain(words, line)
            )
        return self._plain(words, line)

    def _plain(self, words: list[str], line: str) -> list[str] | None:
        kinds = kinds_of(words)
        if len(words) == self.width:
            # A word after a label may be the label's second word, and then a value is missing.
            pairs = zip(itertools.pairwise(kinds), itertools.pairwise(self.kinds), strict=True)
            return None if (("t", "t"), ("t", "n")) in pairs else words
        if len(words) < self.width:
            aligned = align(line, self._row_spans) if len(self._row_spans) == self.width else None
            # Without a header in the same columns, only a blank between two values shows what is missing.
            return aligned if aligned and aligned[-1] else None
        return join_labels(words, self.width, self.kinds) or self._without_extras(words, kinds)

    def _has_labels_only(self, cells: list[str]) -> bool:
        return all(
            kind == "t" or has_number(cell) or " " not in cell
            for kind, cell in zip(self.kinds, cells, strict=True)
        )

    def _without_extras(self, words: list[str], kinds: str) -> list[str] | None:
        """Return the cells of a row that has a remark after its values, or a number in its label."""
        extra = len(words) - self.width
        if kinds == self.kinds + "t" * extra and self._is_like_first(words[: self.width]):
            return words[: self.width]
        label, values = words[: extra + 1], words[extra + 1 :]
        is_label = self.kinds[:2] == "tn" and all(word.isdecimal() or not is_number(word) for word in label)
        cells = [" ".join(label), *values]
        if is_label and kinds_of(cells) == self.kinds and "." in values[0] and self._is_like_first(cells):
            return cells
        return None

    def _is_like_first(self, cells: list[str]) -> bool:
        points = ["." in cell for cell in cells if has_number(cell)]
        return any(points) and points == ["." in cell for cell in self.cells if has_number(cell)]


def _gap_pattern(gap: str) -> str:
    marks = "".join(gap.split())
    return "".join(rf"[ \t]*+{re.escape(mark)}" for mark in marks) + r"[ \t]*+" if marks else ""
