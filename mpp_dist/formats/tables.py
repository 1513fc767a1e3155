"""The cells of delimited text, and the units in headings, for spreadsheets and solvers alike."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator

MAX_HEADING = 200
"""Characters of a heading in which a unit is still looked for."""

_UNIT = re.compile(r"(.+?)(\s*)(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)


def split_records(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    """Yield the cells of each record, without their quotes. A quoted cell may span lines.

    With `strict`, a stray or unclosed quote raises `csv.Error`.
    """
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of one line, without their quotes and the spaces round them.

    >>> split_cells('1, "a, b",', ",")
    ['1', 'a, b', '']
    """
    cells = line.split(separator)
    if '"' in line:
        with contextlib.suppress(csv.Error):
            cells = next(split_records([line], separator))
    return [cell.strip() for cell in cells]


def split_unit(heading: str, *, calls: bool = False) -> tuple[str, str | None]:
    """Return a heading's name, and the unit in brackets after it if there is one.

    Solvers write functions in headings, and people don't. With `calls`, round brackets that touch the
    name are an argument, and stay part of it.

    >>> split_unit("mass(kg)"), split_unit("max(p)", calls=True), split_unit("max(p) [Pa]", calls=True)
    (('mass', 'kg'), ('max(p)', None), ('max(p)', 'Pa'))
    """
    found = _UNIT.fullmatch(heading) if len(heading) <= MAX_HEADING else None
    if not found or (calls and found[4] is not None and not found[2]):
        return heading, None
    return found[1], found[4] if found[3] is None else found[3]
