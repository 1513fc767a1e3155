"""Reads a catalogue of parts, from a table as people save it or from a list of rows."""

import math
import numbers
import os
import re
import reprlib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import DIGITS, Value, round_real
from mpp_dist.formats.numbers import is_number_cell, looks_numeric, number_styles, parse_number
from mpp_dist.formats.spreadsheets import Row, find_columns, is_missing, parse_sheet, read_text
from mpp_dist.formats.tables import split_unit
from mpp_dist.problem.declared import InvalidValuesError, suggest
from mpp_dist.terminal import plain

MAX_ROWS, MAX_CELLS = 10_000, 200_000
# Excel saves its truth values and its errors in the user's language.
_FLAGS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero"), True)
_FLAGS |= dict.fromkeys(("false", "falsch", "faux", "falso"), False)
_EXCEL_ERROR = re.compile(r"#(?:N/?[ADV]|[¡¿]?[A-Z/0]+[!?])")
_TOTAL = re.compile(r"(?i)\W*(?:(?:grand |sub)?totals?|sums?|summe|gesamt|average|mean|mittelwert)\W*")

Cells = dict[int, dict[str, Any]]
"""Each row's cells by their headings, under the row's number."""


def with_catalogue(table: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Return a variable's table with `choices` and `columns` in the place of `catalogue` and `key`."""
    rest = dict(table)
    source, key = rest.pop("catalogue"), rest.pop("key", None)
    if not isinstance(key, str):
        fault = 'give the heading of the column that names the parts, as in key = "name"'
        raise InvalidValuesError([(("key",), fault)])
    if other := next((each for each in ("choices", "columns", "min", "max") if each in rest), None):
        raise InvalidValuesError([((other,), "can't stand with catalogue; remove one")])
    is_file = isinstance(source, str | os.PathLike)
    try:
        rows = _read(folder / os.path.expanduser(source), key) if is_file else _given(source, key)  # noqa: PTH111
        return rest | _as_columns(rows, key)
    except StudyError as error:
        raise InvalidValuesError(
            [(("catalogue",), f"{source}: {error}" if is_file else str(error))]
        ) from None


def _given(source: Any, key: str) -> Cells:
    rows = source.to_dict("records") if hasattr(source, "to_dict") else source
    if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
        raise StudyError(f"expected a file's path or a list of rows, got {reprlib.repr(source)}")
    headings = dict.fromkeys(heading for row in rows for heading in row)
    if rows and key not in headings:
        raise StudyError(f"has no column {key!r}; {suggest(key, map(str, headings))}")
    return {number: {str(h): row.get(h) for h in headings} for number, row in enumerate(rows, 1)}


def _read(path: Path, key: str) -> Cells:
    if not path.is_file():
        raise StudyError("no such file; a relative path starts at the study's folder")
    text, is_guessed = read_text(path)
    if not text.strip():
        raise StudyError("is empty; it needs a header, and a row for each part")
    sheet = parse_sheet(text, [key], f"the key {key!r}", least_columns=2)
    if key not in (found := find_columns(sheet.header, [key])):
        raise StudyError(f"has no column {key!r}; {suggest(key, sheet.header)}")
    # R's rows are numbered. Any other cell too many would put each value under the wrong heading.
    if sheet.row_names and not all(row.cells[0].isdigit() for row in sheet.rows):
        raise StudyError("has one cell more in each row than in its header; give every column a heading")
    key_place = found[key].index
    # A column without a heading holds a spreadsheet's row numbers, or remarks.
    places = {place: each for place, each in enumerate(sheet.header) if each.strip() and place != key_place}
    if len(set(places.values())) < len(places):
        twice = next(each for each in places.values() if sheet.header.count(each) > 1)
        raise StudyError(f"has two columns called {twice!r}; rename or remove one")
    rows = _parts(sheet.rows, key_place, list(places))
    if is_guessed and (garbled := next((r for r in rows if not r.cells[key_place].isascii()), None)):
        raise StudyError(f"row {garbled.number} has a name that is not UTF-8; save the file as CSV UTF-8")
    cells = {heading: [_spaced(row.cells[place]) for row in rows] for place, heading in places.items()}
    numeric = {heading: column for heading, column in cells.items() if _is_numeric(column)}
    styles = number_styles(numeric, "," if sheet.separator == ";" else ".")
    table: Cells = {row.number: {key: _spaced(row.cells[key_place])} for row in rows}
    for heading, column in cells.items():
        if heading not in numeric:
            for number, value in zip(table, _text_or_flags(column), strict=True):
                table[number][heading] = value
            continue
        for number, cell in zip(table, column, strict=True):
            try:
                table[number][heading] = None if is_missing(cell) else parse_number(cell, styles[heading])
            except ValueError as error:
                cure = " (in a column of codes, put a letter before each)" * cell[-1].isalpha()
                raise StudyError(f"row {number}, {heading.strip()}: {error}{cure}") from None
    return table


def _text_or_flags(column: Sequence[str]) -> list[Value | None]:
    """Return a column that holds no numbers. To a template, the text "false" would be true."""
    words = {cell.lower() for cell in column if not is_missing(cell)}
    if words and words <= _FLAGS.keys():
        return [_FLAGS.get(cell.lower()) for cell in column]
    return [cell if cell and not _EXCEL_ERROR.fullmatch(cell) else None for cell in column]


def _spaced(cell: str) -> str:
    """Return a cell with plain, single spaces, so that a name which looks right can also be typed."""
    return " ".join(cell.split())


def _parts(rows: list[Row], key_place: int, places: list[int]) -> list[Row]:
    """Return the rows that describe a part, without those of units, of subheadings and of footnotes."""
    rows = [row for row in rows if not places or any(row.cells[place].strip() for place in places)]
    rows = [row for row in rows if row.cells[key_place].strip() or not all(map(is_missing, row.cells))]
    if not rows:
        return rows
    numeric = [place for place in places if _is_numeric([row.cells[place] for row in rows[1:]])]
    first = [rows[0].cells[place].strip() for place in numeric]
    is_text = not all(map(is_missing, first)) and not any(is_number_cell(c.split(" ")[0]) for c in first)
    # With a name, the row may be a part whose numbers are mistyped or still to come.
    if is_text and re.fullmatch(r"(?i)\W*(units?)?\W*", rows[0].cells[key_place]):
        rows = rows[1:]
    if total := next((r for r in rows if _TOTAL.fullmatch(r.cells[key_place])), None):
        raise StudyError(f"row {total.number} looks like a total, and no part; delete it, or rename the part")
    return rows


def _is_numeric(column: Sequence[str]) -> bool:
    """Return whether a column is meant to hold numbers, so that a slip in one cell can't make it text."""
    cells = [cell.strip() for cell in column if not is_missing(cell)]
    has_decimal_commas = any(re.fullmatch(r"-?\d+,\d+", cell) for cell in cells)
    if not has_decimal_commas and any(re.fullmatch(r"0\d+", cell) for cell in cells):
        return False  # These are codes, which a number would rob of their zeros.
    # A number with a unit or a currency counts too, so that it is refused and not taken for text.
    bare = (re.sub(r"^[$€£]\s*|\s+[^\d\s]\S*$|[%€]$", "", cell) for cell in cells)
    count = sum(map(is_number_cell, bare))
    return count > 0 and (2 * count >= len(cells) or all(map(looks_numeric, cells)))


def _as_columns(rows: Cells, key: str) -> dict[str, Any]:
    if not rows:
        raise StudyError("has no part; add a row for each")
    headings = [heading for heading in next(iter(rows.values())) if heading != key]
    if len(rows) > MAX_ROWS or len(rows) * len(headings) > MAX_CELLS:
        limit = f"{MAX_ROWS:,} rows and {MAX_CELLS:,} cells"
        raise StudyError(f"has {len(rows):,} rows of {len(headings):,} columns; the limit is {limit}")
    if not headings:
        raise StudyError(f"has no column but {key!r}; add the parts' properties, or list them as choices")
    seen: dict[str, int] = {}
    for number, row in rows.items():
        if (name := _cell(row[key], number, key)) in (None, ""):
            raise StudyError(f"row {number} has no {key}; fill it in, or delete the row")
        if plain(str(name)) != str(name):
            raise StudyError(f"row {number} has a control character in {name!r}; retype it")
        if (first := seen.setdefault(str(name), number)) != number:
            raise StudyError(f"rows {first} and {number} are both called {name!r}; rename or remove one")
    columns: dict[str, Any] = {}
    for heading in headings:
        name = re.sub(r"\W+", "_", split_unit(unicodedata.normalize("NFKC", heading).strip())[0]).strip("_")
        if not name or name in columns:
            fault = f"gives the name {name!r}, as another does" if name else "has no letter or digit"
            raise StudyError(f"the heading {heading!r} {fault}; rename it")
        columns[name] = _one_kind([_cell(row[heading], number, heading) for number, row in rows.items()])
    return {"choices": list(seen), "columns": columns}


def _cell(value: Any, number: int, heading: str) -> Value | None:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and not math.isinf(value):
        return None if math.isnan(value) else round_real(float(value))
    raise StudyError(f"row {number}, {heading}: expected text or a finite number, got {reprlib.repr(value)}")


def _one_kind(values: list[Value | None]) -> list[Value | None]:
    """Return a column's numbers as integers if all are whole, and else as reals, however they were spelt."""
    given = [value for value in values if value is not None]
    if any(isinstance(value, str | bool) for value in given):
        return values
    is_whole = all(float(value).is_integer() and abs(float(value)) < 10**DIGITS for value in given)
    return [None if value is None else int(value) if is_whole else float(value) for value in values]
