"""Deciding whether a line is a table's first row, and under which header."""

import itertools
import re
import reprlib
from collections.abc import Iterable

from mpp_dist.formats.numbers import looks_numeric
from mpp_dist.simulation.readers.pick import ReadError, time_column
from mpp_dist.simulation.readers.table.fields import (
    COMMA_NUMBER,
    SPACE,
    flatten,
    has_number,
    holds_several_numbers,
    is_absent,
    is_number,
    kinds_of,
    separators_of,
    split_row,
    split_wide,
    starts_with_number,
    trimmed,
)
from mpp_dist.simulation.readers.table.headings import Pairing, has_names, pairings, words_of
from mpp_dist.simulation.readers.table.layout import Column, Layout
from mpp_dist.simulation.readers.table.text import (
    ASSIGNMENT,
    COMMENT,
    Gap,
    ends_in_column,
    is_message,
    is_prose,
    is_set_in_columns,
)

_HEADER_LINES = 4
"""How far above a row its header is looked for, when no name says which line it is."""


def cells_of(line: str) -> list[str]:
    """Return the cells of a line that no table has given a separator to."""
    return split_row(line, separators_of(line)[0])


def may_be_row(line: str, cells: list[str]) -> bool:
    """Return whether the line has enough numbers, and little enough prose, to start a table."""
    fields = flatten(cells)
    if starts_with_number(cells):
        words = sum(field[:1].isalpha() and not is_number(field) for field in fields)
        if not any(map(is_number, fields)):
            return not words
        # XFOIL's preamble has "1 1 Reynolds number fixed".
        return 2 * words <= len(fields) or separators_of(line)[0] != SPACE or not is_sentence(line)
    if set(cells[1:]) == {"-"}:
        return True
    values = sum(is_number(field) or (is_absent(field) and field.strip("-") != "") for field in fields[1:])
    if separators_of(line)[0] != SPACE:
        return values > 0
    may_have_colon = values > 1 and len(cells) == values + 1
    return values > 0 and not ASSIGNMENT.search(line[line.find(":") + 1 :] if may_have_colon else line)


def has_values(line: str) -> bool:
    """Return whether a line that is no message ends in two numbers, by whichever separator."""
    ending = re.split(r"[\s,;|]+", line.strip())[-2:]
    return len(ending) == 2 and all(map(is_number, ending)) and not is_message(line.strip())


def numbers_its_columns(line: str) -> bool:
    """Return whether the line is a name and then 0, 1, 2 and so on, as pandas heads unnamed columns."""
    first, *others = trimmed(cells_of(line)) or [""]
    return len(others) > 1 and not is_number(first) and others == list(map(str, range(len(others))))


def is_sentence(line: str) -> bool:
    """Return whether a line that starts with a number goes on as prose."""
    last = line.split()[-1]
    if ends_in_column(line) or (is_number(last) and "." in last[:-1] and not is_message(line.strip())):
        return False
    return is_prose(line) or re.search(r"[^\W\d]{2} [a-z]{3,} [a-z]{3}", line) is not None


def named_layout(headers: Iterable[tuple[int, str]], line: str, columns: list[Column]) -> Layout | None:
    """Return the layout under the nearest header that pairs with the line and has the wanted names."""
    wanted = tuple(column for column in columns if isinstance(column, str))
    for _, header in sorted(headers, key=lambda found: (is_message(found[1].strip()), -found[0])):
        fallback = None
        firm: list[Pairing] = []
        for pairing in pairings(header, line, wanted):
            layout = Layout(pairing, line, header)
            has_numbers = any(map(has_number, layout.cells)) or starts_with_number(layout.cells)
            if not has_numbers and is_prose(line):
                continue
            if layout.has_names(wanted) and all(_agrees(other, layout, wanted) for other in firm):
                try:
                    if is_number(layout.token(columns[0], layout.cells)) or pairing.firm:
                        return layout
                except ReadError:
                    if pairing.firm:
                        return layout
                fallback = fallback or layout
            if pairing.firm:
                firm.append(pairing)
        if fallback:
            return fallback
    return None


def unpaired(header: int, line: str) -> tuple[str, str]:
    """Return the flaw of a row that the names in line `header` don't pair with."""
    values = reprlib.repr(flatten(cells_of(line)))
    return "uneven table", f"the names in line {header} don't pair with the values {values}"


def has_decimal_comma(line: str, header: str) -> tuple[str, str] | None:
    """Return the flaw of a row such as `1,5` under a single name."""
    if COMMA_NUMBER.fullmatch(line.strip()) and re.fullmatch(r"[^\s,]+", header.strip("# \t")):
        return "uneven table", f"{line.strip()!r} under one name may have a decimal comma"
    return None


def numbered_layout(lines: Iterable[tuple[int, str]], line: str) -> Layout:
    """Return the layout of a table whose columns are given by number. Its header only helps to cut rows."""
    separator = separators_of(line)[0]
    cells = split_row(line, separator)
    layouts = []
    for header in _possible_headers(lines):
        safe = (way for way in pairings(header, line) if way.separator == separator and _is_safe(way, cells))
        layouts += [Layout(pairing, line, header) for pairing in itertools.islice(safe, 1)]
    if layouts:
        return next((layout for layout in layouts if time_column(layout.names)), layouts[0])
    if separator == SPACE and not starts_with_number(cells):
        wide, kinds = split_wide(line), kinds_of(cells).lstrip("t")
        if len(wide) > 1 and not any(map(holds_several_numbers, wide)) and kinds_of(wide[1:]) == kinds:
            cells = wide
        elif "t" not in kinds and len(kinds) < len(cells):
            cells = [" ".join(cells[: len(cells) - len(kinds)]), *cells[len(cells) - len(kinds) :]]
    is_flat = flatten(cells) != cells
    return Layout(Pairing([], flatten(cells), separator, flat=is_flat), line)


def header_of(lines: Iterable[tuple[int, str]], line: str) -> tuple[int, str] | None:
    """Return the nearest line of text, other than a comment on its own table, that could name the cells."""
    kept = list(lines)
    for header in _possible_headers(kept):
        if (is_prose(header) or "=" in header) and not is_set_in_columns(header):
            continue
        if any(len(found.cells) >= len(found.names) > 1 for found in pairings(header, line)):
            return next(found for found in reversed(kept) if found[1] == header)
    return None


def is_number_in_title(line: str, wanted: tuple[str, ...]) -> bool:
    """Return whether a wanted name is a number that only occurs in a phrase, as in "Results of case 1"."""
    is_phrase = separators_of(line) == [SPACE] and (is_prose(line) or ASSIGNMENT.search(line) is not None)
    return is_phrase and "\t" not in line.strip() and '"' not in line and any(map(is_number, wanted))


def replaces_header(line: str, gap: Gap, wanted: tuple[str, ...]) -> bool:
    """Return whether a line that could be a row repeats the header above it, or is a likelier header."""
    if any(words_of(line) == words_of(text) for _, text in gap.headers):
        return True
    has_own_separator = all(separators_of(text)[0] != separators_of(line)[0] for _, text in gap.headers)
    return any(map(is_number, wanted)) and has_own_separator and has_names(line, wanted)


def is_overruled(header: str, gap: Gap, line: str) -> bool:
    """Return whether a nearer line is the row's header, and `header` only a title or an empty table's."""
    _, nearer = header_of(gap.lines, line) or (0, header)
    texts = [text for _, text in gap.lines]
    if nearer == header or COMMENT.match(nearer.strip()) or header in texts[texts.index(nearer) :]:
        return False
    is_parted = not COMMENT.match(header.strip()) and header.strip() not in gap.paragraph
    is_plainer = is_set_in_columns(nearer) and not is_set_in_columns(header) and len(header.split()) > 1
    is_units = any(mark in nearer for mark in "[(")
    return cells_of(nearer)[0] == cells_of(header)[0] or ((is_parted or is_plainer) and not is_units)


def _possible_headers(lines: Iterable[tuple[int, str]]) -> list[str]:
    texts = [text for _, text in lines][-_HEADER_LINES:]
    return [text for text in reversed(texts) if not is_message(text.strip()) and _may_be_header(text)]


def _may_be_header(text: str) -> bool:
    is_marked = COMMENT.match(text.strip()) or numbers_its_columns(text) or is_set_in_columns(text)
    return bool(is_marked) or not any(map(looks_numeric, cells_of(text)))


def _is_safe(pairing: Pairing, cells: list[str]) -> bool:
    """Return whether a pairing may renumber the fields, as it does by joining words or finding blanks."""
    if flatten(pairing.cells) == flatten(cells):
        return True
    return pairing.firm or all(pairing.cells)


def _agrees(firm: Pairing, layout: Layout, wanted: tuple[str, ...]) -> bool:
    """Return whether the layout puts each wanted name's value where a firmer pairing has that word."""
    for name, cell in zip(firm.names, firm.cells, strict=False):
        for column in wanted:
            if column in name.split() and column in layout.names:
                index = layout.names.index(column)
                if index >= len(layout.cells) or not set(layout.cells[index].split()) <= set(cell.split()):
                    return False
    return True
