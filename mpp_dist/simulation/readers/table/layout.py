"""A table's columns: pairing a header's names with the first row's cells, and cutting later rows alike.

A header can be split in several ways. A way is possible if it gives a name for each cell.
"""

import itertools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from mpp_dist.formats.tables import split_cells, split_unit
from mpp_dist.simulation.readers.pick import ReadError
from mpp_dist.simulation.readers.table.fields import (
    SPACE,
    UNSURE,
    Span,
    align,
    are_single,
    fields_of,
    flatten,
    has_number,
    is_number,
    is_run_together,
    join_brackets,
    join_labels,
    kinds_of,
    separators_of,
    spans_of,
    split_row,
    split_wide,
    starts_with_number,
    trimmed,
    without_fusion,
)

COMPONENTS = {
    2: ("re", "im"),
    3: ("x", "y", "z"),
    6: ("xx", "xy", "xz", "yy", "yz", "zz"),
    9: ("xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"),
}
"""By the number of its fields, what the parts of a complex number, a vector or a tensor are called."""

_COMPONENT = re.compile(r"_(?:[xyz]{1,2}|re|im)$")
_PREFIX = re.compile(r"[#%/! \t]*(?:(?i:variables) *=|FIELDS\b|ITEM: [A-Z]+\b)?")
_CAPTION = re.compile(r"^\s*\w+:\s")
_NAME = re.compile(r"[^\s()|]+(?:\((?:[^()]|\([^()]*+\))*+\)[^\s()|]*)*")
_UNIT = re.compile(r"\[[^\[\]]*\]|\([^()\s]*\)")
# Fluent writes a time and a count under one name. Abaqus leaves its column of footnotes blank.
_QUIRKS = {"time/iter": ["time/iter", ""], "FOOT-": []}

Column = int | str
PlainRows = Callable[[str], list[str] | None]
"""Returns the wanted tokens of a line, or None if the line needs a closer look."""

SUMMARY = re.compile(
    r"(?i:(?:grand |sub-?)?(?:totals?|system|sum|mean|average|avg|(?:min|max)(?:imum)?|rms|std)):?"
)
_NUMBERED_LABEL = re.compile(r"[^\W\d] [0-9]+  ")
_PLAIN_NUMBER = r"[-+]?+\.?+[0-9][0-9.]*+(?:[eEdD][-+]?+[0-9]++)?+"
_PLAIN_WORD = r"[A-Za-z_][\w.-]*+(?! [0-9]++  )"
_COMMA_NUMBER = r"[-+]?+[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?+[0-9]++)?+"
_BLANKS = r"(?:[ \t]++|(?<=[0-9])(?=-[0-9]*+\.[0-9]))"
_PLAIN_FIELD = re.compile(r'[^\s()\[\],;|"]+')
_FIELD_WITH_COMMA = re.compile(r'[^\s()\[\];|"]+')


class Pairing(NamedTuple):
    """The names of a table's columns, and a row's cells in the same order. The row may end early."""

    names: list[str]
    cells: list[str]
    separator: str
    flat: bool = False
    """Whether each number of a vector has a name of its own."""
    firm: bool = False
    """Whether separators or positions show where each name ends, so that no words were merely counted."""
    spans: list[Span] | None = None


def stem_of(name: str) -> str:
    """Return what a header calls the vector of which `name` may be a component."""
    return _COMPONENT.sub("", name) or name


def positions(name: str, names: list[str]) -> list[int]:
    """Return where `name` stands among `names`, with their units or else without."""
    exact = [index for index, other in enumerate(names) if other == name]
    return exact or [index for index, other in enumerate(names) if split_unit(other, calls=True)[0] == name]


@lru_cache(maxsize=32)
def words_of(header: str) -> frozenset[str]:
    """Return the words of a header, by which two headers are compared."""
    return frozenset(re.findall(r"[^\s,;|\"#%!│]+", header))


@lru_cache(maxsize=32)
def has_names(header: str, wanted: tuple[str, ...]) -> bool:
    """Return whether some way of splitting the header has all the wanted names."""
    if not all(stem_of(name) in header or '""' in header for name in wanted):
        return False
    text = _without_prefix(header)
    ways = [*_spaced_names(text, wanted), *(way for mark in ",;|" for way in _delimited_names(text, mark))]
    return any(are_among(wanted, way) for way in ways)


def are_among(wanted: Sequence[str], names: list[str]) -> bool:
    """Return whether each wanted name is that of a column, or of a column's component."""
    return all(positions(name, names) or positions(stem_of(name), names) for name in wanted)


def pairings(header: str, row: str, wanted: tuple[str, ...] = ()) -> Iterator[Pairing]:
    """Yield the possible pairings, those with the best evidence first."""
    text = _without_prefix(header)
    for separator in separators_of(row):
        cells = split_row(row, separator)
        if separator == SPACE:
            yield from _pair_spaced(text, row, cells, wanted)
            continue
        ways = _delimited_names(text, separator)
        yield from _pair_delimited(ways, cells, separator, row)
        if not ways and (separator != "," or not any(" " in cell for cell in flatten(cells))):
            yield from _pair_counted(_spaced_names(text, wanted), trimmed(cells), separator)


def with_label(words: list[str], count: int) -> list[str] | None:
    """Return `count` numbers, and all that follows as one label, or None if the row is not of that form."""
    if kinds_of(words[: count + 1]) != "n" * count + "t" or not words[count][0].isalpha():
        return None
    # A number with a point is a value, and then the label stands among the columns.
    if any(is_number(word) and not word.isdecimal() for word in words[count:]):
        return None
    return [*words[:count], " ".join(words[count:])]


def _without_prefix(header: str) -> str:
    """Return the header with spaces for its comment marks, so that its names keep their positions."""
    prefix = _PREFIX.match(header)
    assert prefix is not None
    return re.sub(r"\S", " ", prefix[0]) + header[prefix.end() :]


def _delimited_names(text: str, separator: str) -> list[list[str]]:
    names = split_row(text, "|") if separator == "|" else split_cells(text, separator)
    if len(names) < 2 or separator == "|":
        return [names] if len(names) > 1 else []
    if '"' in text:
        return [names] if separator in re.sub(r'"[^"]*"', "", text) else []
    whole = [name.strip() for name in join_brackets(text.split(separator), separator)]
    # Where other commas have no space after them, one that has may be inside a name.
    tight = [name.strip() for name in join_brackets(re.split(f"{separator}(?! )", text), separator)]
    bare = [name.strip("()[]") for name in names]
    return [whole, *([tight] if len(tight) > 1 else []), names, bare]


def _spaced_names(text: str, wanted: tuple[str, ...]) -> list[list[str]]:
    words = split_row(text, SPACE)
    kept = text
    for name in wanted:
        kept = re.sub(rf"(?<![^\s|]){re.escape(name)}(?![^\s|])", lambda found: f'"{found[0]}"', kept)
    ways = [_with_units(words), _with_units(split_row(kept, SPACE)), split_wide(text), words, text.split()]
    ways += [re.findall(r'"([^"]*)"', text), _NAME.findall(text), _NAME.findall(_CAPTION.sub("", text))]
    ways += [way for mark in ",;|" for way in _delimited_names(text, mark)[:1]]
    ways.append([name for word in words for name in _QUIRKS.get(word, [word])])
    return [way for index, way in enumerate(ways) if way and way not in ways[:index]]


def _with_units(words: list[str]) -> list[str]:
    names: list[str] = []
    for word in words:
        if names and _UNIT.fullmatch(word):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _pair_delimited(ways: list[list[str]], cells: list[str], separator: str, row: str) -> Iterator[Pairing]:
    filled, fields = len(trimmed(cells)), trimmed(flatten(cells))
    exact = [Pairing(way, cells, separator, firm=True) for way in ways[:2] if len(trimmed(way)) == filled]
    exact += [
        Pairing(w, fields, separator, flat=True) for w in ways if len(trimmed(w)) == len(fields) > filled
    ]
    exact += [
        Pairing(way, cells, separator)
        for way in ways
        if filled <= len(way) and len(trimmed(way)) <= len(cells)
    ]
    yield from exact
    if ways and not exact:
        if 1 < filled < len(ways[0]) and separator != "|":
            yield Pairing(ways[0], cells, separator)
        elif filled == len(ways[0]) + 1 and row.startswith('"'):
            yield Pairing(["", *ways[0]], cells, separator)  # R gives its column of row names no name.


def _pair_counted(ways: list[list[str]], cells: list[str], separator: str) -> Iterator[Pairing]:
    yield from (
        Pairing(way, cells, separator, firm=cells != flatten(cells)) for way in ways if len(way) == len(cells)
    )
    if (fields := flatten(cells)) != cells:
        yield from (Pairing(way, fields, separator, flat=True) for way in ways if len(way) == len(fields))


def _pair_spaced(text: str, row: str, words: list[str], wanted: tuple[str, ...]) -> Iterator[Pairing]:
    wide_names, wide_cells = split_wide(text), split_wide(row)
    # AVL and others write a label to the right of the header's last name.
    end, names = len(text.rstrip()), text.split()
    if (cells := with_label(words, len(names))) and row[end + 1 :].split() == cells[-1].split():
        yield Pairing([*names, ""], cells, SPACE)
    if "\t" in text.strip() and "\t" in row.strip():
        names, cells = trimmed(split_cells(text, "\t")), split_cells(row, "\t")
        if len(trimmed(cells)) <= len(names) <= len(cells) and are_single(cells):
            yield Pairing(names, cells[: len(names)], SPACE, firm=True)
    if wide_names != text.split():
        yield from _pair_aligned(text, row, spans_of(text, wide=True))
    if len(wide_names) == len(wide_cells) > 1 and are_single(wide_cells) and '"' not in text + row:
        yield Pairing(wide_names, wide_cells, SPACE, firm=True)
    ways = _spaced_names(text, wanted)
    above = _names_above(text, row) if wanted and words == row.split() else None
    if above:
        # A header may have as many words as the row by chance, so counting never overrules position.
        ways = [way for way in ways if len(way) != len(words) or all(map(operator.contains, way, above))]
    if counted := list(_pair_counted(ways, words, SPACE)):
        yield from counted
    else:
        yield from _pair_aligned(text, row, spans_of(text))
        if above:
            yield Pairing(above, words, SPACE)
            return
        if row.startswith('"') and text.startswith('"'):
            yield from _pair_counted([["", *ways[0]]], words, SPACE)
        if (heads := align(text, spans_of(row))) and all(heads) and len(heads) == len(words):
            yield Pairing(heads, words, SPACE)
    for way in ways:
        joined = join_labels(words, len(way)) if len(way) < len(words) else None
        # Words with a wide gap between them are two columns, whatever some line above may suggest.
        if joined and all(cell in words or cell in row or cell == UNSURE for cell in joined):
            yield Pairing(way, joined, SPACE)


def _names_above(text: str, row: str) -> list[str] | None:
    """Return the word that ends where each of the row's words does, or None unless most headings end so."""
    ends = [end for _, end in spans_of(row)]
    is_flush = [end in ends for _, end in spans_of(text, wide=True)]
    if "\t" in text + row or sum(is_flush) < max(3, 0.75 * len(is_flush)):
        return None
    by_end = {end: text[start:end] for start, end in spans_of(text)}
    return [by_end.get(end, "") for end in ends]


def _pair_aligned(text: str, row: str, spans: list[Span]) -> Iterator[Pairing]:
    if "\t" in text or "  " not in text.strip():
        return
    names = [text[start:end] for start, end in spans]
    if cells := align(row, spans):
        if (joined := _join_names(spans, cells)) != spans:
            yield from _pair_aligned(text, row, joined)
        yield Pairing(names, cells, SPACE, firm=True, spans=spans)
    elif (first := spans_of(row, wide=True)[0])[1] < spans[0][0]:
        # A column of row labels often has no name, as when pandas or R prints a table.
        cells = align(row, [first, *spans])
        if cells and all(cells):
            yield Pairing(["", *names], cells, SPACE, firm=True, spans=[first, *spans])


def _join_names(spans: list[Span], cells: list[str]) -> list[Span]:
    """Return the spans with a word that has no value under it joined to the word that it touches."""
    joined = spans[:1]
    for (start, end), cell, before in zip(spans[1:], cells[1:], cells, strict=False):
        if start - joined[-1][1] == 1 and not (cell and before):
            joined[-1] = (joined[-1][0], end)
        else:
            joined.append((start, end))
    return joined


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
            if (is_whole or is_short) and are_single(cells):
                return cells[: self.width]
        if self._spans and (aligned := align(line, self._spans)):
            return aligned
        wide = split_wide(line)
        if len(words) > len(wide) == self.width > 1 and are_single(wide) and self._has_labels_only(wide):
            return wide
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
