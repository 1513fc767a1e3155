"""Finding a table in a file as a spreadsheet, a script or `mpp export` saved it."""

import csv
import io
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.formats.encodings import decode
from mpp_dist.run.export import cell_text, output_cell, unmark

MAX_BYTES = 100_000_000
MAX_TITLE_LINES = 100

# On a tie the first wins, so that a lone column may hold decimal commas.
_SEPARATORS = (";", ",", "\t", "|", " ")
_HEAD_CHARACTERS = 500_000
_MAX_HEADING = 200
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(0x80, 0x100)}
_UNIT = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)


@dataclass(frozen=True)
class Row:
    """`number` is the row as a spreadsheet counts it. There is a cell for each heading."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]
    separator: str
    guessed_encoding: bool = False


@dataclass(frozen=True)
class Column:
    index: int
    unit: str | None = None


def read_sheet(path: Path, names: Collection[str]) -> Sheet:
    """The table whose header holds the most of `names`. Errors leave naming the file to the caller."""
    text, guessed = _decode(_read(path))
    if not text.strip():
        raise StudyError("is empty; it needs a header with the variables' names, and a row for each design")
    if (sheet := _from_json(text)) is not None:
        return sheet
    # The csv module's own limit is below the size of one output that we may have exported.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    lines = io.StringIO(text, newline="").readlines()
    first, separator = _find_header(lines, names)
    (_, header), *records = _records(lines, first, separator)
    records = [(number, cells) for number, cells in records if cells != header and not _is_filler(cells)]
    ragged = len({len(cells) for _, cells in records}) > 1
    rows = [Row(number, _fit(number, cells, header, separator, ragged)) for number, cells in records]
    return Sheet(header, rows, separator, guessed)


def find_columns(header: Sequence[str], names: Collection[str]) -> dict[str, Column]:
    """Where each name stands. An exact heading wins over one that differs in case, spaces or a unit."""
    found = _candidates(header, names)
    for name, columns in found.items():
        if len(columns) > 1:
            both = " and ".join(f"{column.index + 1} ({header[column.index]!r})" for column in columns[:2])
            raise StudyError(f"columns {both} could both be {name!r}; remove or rename one")
    return {name: columns[0] for name, columns in found.items()}


def fold(text: str) -> str:
    """What is left of a word when case, spacing and the way accents are stored don't count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold())


def _candidates(header: Sequence[str], names: Collection[str]) -> dict[str, list[Column]]:
    found: dict[str, list[Column]] = {}
    loose = []
    for index, cell in enumerate(header):
        heading = unmark(cell.strip())
        if heading in names:
            found.setdefault(heading, []).append(Column(index))
        elif len(heading) <= _MAX_HEADING:
            loose.append((index, heading.lstrip("#%")))
    left = [name for name in names if name not in found]
    alike = Counter(map(fold, left))
    by_fold = {fold(name): name for name in left if alike[fold(name)] == 1} | {name: name for name in left}
    for index, heading in loose:
        with_unit = _UNIT.fullmatch(heading)
        readings = [(heading, None), *([(with_unit[1], with_unit[2])] if with_unit else [])]
        for text, unit in readings:
            if name := by_fold.get(text.strip()) or by_fold.get(fold(text)):
                found.setdefault(name, []).append(Column(index, unit))
                break
    return found


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(f"can't be read ({error.strerror}); check its permissions") from None
    if len(data) > MAX_BYTES:
        raise StudyError(
            f"is over the limit of {MAX_BYTES // 10**6} MB; keep only the rows worth starting from"
        )
    if data.startswith(_WORKBOOKS):
        raise StudyError("is a workbook or an archive, not text; save the sheet as CSV")
    return data


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether it took a guess. That is safe here: names and choices must match the study's."""
    try:
        return decode(data), False
    except UnicodeDecodeError as error:
        if not error.encoding.startswith("utf-8"):
            raise StudyError(f"is damaged {error.encoding} ({error.reason}); save it as CSV UTF-8") from None
    return data.decode("utf-8-sig", errors="surrogateescape").translate(_CP1252), True


def _from_json(text: str) -> Sheet | None:
    if not re.match(r"\s*\[\s*\{", text):
        return None
    try:
        records = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"starts like JSON but is not valid ({error}); export it again") from None
    if not all(isinstance(record, dict) for record in records):
        raise StudyError("must be a list of objects, as `mpp export --format json` writes")
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) * len(records) > MAX_BYTES:
        raise StudyError("has objects with too many different keys; give each the same ones")
    rows = [Row(n, [output_cell(record.get(key)) for key in keys]) for n, record in enumerate(records, 1)]
    return Sheet([cell_text(key) for key in keys], rows, ",")


def _find_header(lines: list[str], names: Collection[str]) -> tuple[int, str]:
    """The header's line and the separator. Each line is tried alone, as a title may hold a stray quote."""
    best, most, seen = (0, ","), 0, 0
    for first, line in enumerate(lines[: MAX_TITLE_LINES + 1]):
        if seen > _HEAD_CHARACTERS:
            break
        seen += len(line)
        # A quoted heading may go on in the next lines.
        head = [text[:_HEAD_CHARACTERS] for text in lines[first : first + 20 if '"' in line else first + 1]]
        for separator in _SEPARATORS:
            count = len(_candidates(next(_split(head, separator, strict=False), []), names))
            if count > most:
                best, most = (first, separator), count
    if not most:
        raise StudyError(
            f"has no header: none of its first {MAX_TITLE_LINES} lines names a variable. It starts with "
            f"{lines[0].strip()[:60]!r}; add a row with the names {', '.join(list(names)[:5])}"
            + (", ..." if len(names) > 5 else "")
        )
    return best


def _split(lines: list[str], separator: str, *, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        lines = [lines[0].lstrip("#% "), *lines[1:]]
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _records(lines: list[str], first: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    number = first
    try:
        for number, cells in enumerate(_split(lines[first:], separator, strict=True), first + 1):
            yield number, cells
    except csv.Error as error:
        raise StudyError(
            f'row {number + 1} has a stray or unclosed " ({error}); close or remove it'
        ) from None


def _is_filler(cells: list[str]) -> bool:
    """An empty row, a comment, or the fence round a table copied from Markdown."""
    if not any(cell.strip(" \t\xa0\x1a") for cell in cells):
        return True
    return not any(cells[1:]) and cells[0].startswith(("# ", "```"))


def _fit(number: int, cells: list[str], header: list[str], separator: str, ragged: bool) -> list[str]:
    """Cells that may have slipped into their neighbours' columns are never read."""
    extra = len(cells) - len(header)
    named = max(index for index, heading in enumerate(header) if heading.strip()) + 1
    if (extra > 0 and (ragged or any(map(str.strip, cells[named:])))) or (extra < 0 and separator == " "):
        fix = "put quotes round a cell that holds the separator" if extra > 0 else "separate cells by commas"
        if extra > 0 and separator == ",":
            fix = "write numbers without commas (1234.5), and put quotes round text that holds one"
        raise StudyError(f"row {number} has {len(cells)} cells but the header has {len(header)}; {fix}")
    return (cells + [""] * -extra)[: len(header)]
