"""Splitting one line of a solver's table into cells, by separators or by position, and telling numbers.

A cell is the text under one heading, so a vector in brackets is one cell. Its numbers are its fields.
"""

import itertools
import re
from bisect import bisect_left, bisect_right

from mpp_dist.formats.numbers import MANTISSA, NOT_FINITE, looks_numeric
from mpp_dist.formats.tables import split_cells

SPACE = " "
"""The separator of a line whose cells are parted by any white space."""
COMMA_NUMBER = re.compile(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?")

_BARS = "|│┃║┆"
_BAR = re.compile(f"[{_BARS}]+")
# Bad numbers count too: overflows, decimal commas, and a spreadsheet's negative number in brackets.
_NUMBER = re.compile(
    rf"[-+−]?(?:{MANTISSA}(?:[eEdDqQ][-+]?[0-9]+|[-+][0-9]{{3}})?|{NOT_FINITE}"
    r"|[0-9][0-9.]*,[0-9,.]+(?:[eE][-+]?[0-9]+)?)|\*{2,}\S*|\([0-9.][^\s(),]*\)"
)
_NO_VALUE = re.compile(r"(?i)|-+|—|\.{2,}|\?+|n/?a|<na>|none|null|missing|failed|diverged|crashed|#[\w/!?]+")
_BRACKETED = re.compile(r"\([0-9.][^\s(),]*\)")
_FUSED = re.compile(r"-(?:(?<=[0-9*]-)|(?<=[0-9]\.-))(?=[0-9]+\.|\.[0-9])")
"""Between two fixed-width Fortran fields, when a minus sign has taken the space."""
_FUSED_EXPONENT = re.compile(r"[0-9]\.[0-9]++[eEdD][-+][0-9]{2}(?=[0-9]\.[0-9]++[eEdD][-+][0-9]{2})")
_WORD = re.compile(r'"([^"]*)"|([^\s"]+)')
_GROUPED = re.compile(r'"[^"]*"|\([^()]*\)|\[[^\[\]]*\]')
_MARKED = re.compile(r'[(\["),\]]')
_WIDE_CELL = re.compile(r"\S+(?: \S+)*")
_NO_BRACKETS = str.maketrans("()[]", "    ")
_REMARK = re.compile(r"\s(?:#|!|//)\s")
_PER_UNIT = re.compile(r"1/[^\W\d]")

Span = tuple[int, int]

UNSURE = "\0"
"""Stands for a cell of text whose words can't be told from those of its neighbour."""


def is_number(cell: str) -> bool:
    """Return whether the whole cell stands for a number, be it a bad one."""
    return _NUMBER.fullmatch(cell) is not None


def is_absent(cell: str) -> bool:
    """Return whether the cell is one of the ways in which programs write that they have no value."""
    return _NO_VALUE.fullmatch(cell) is not None


def has_number(cell: str) -> bool:
    """Return whether the cell is a number or a vector."""
    return is_number(cell) or (cell.startswith(("(", "[")) and all(map(is_number, fields_of(cell) or [""])))


def kinds_of(cells: list[str]) -> str:
    """Return a letter for each cell: `n` for a number, a vector or a missing value, and `t` for text."""
    return "".join("n" if has_number(cell) or is_absent(cell) else "t" for cell in cells)


def starts_with_number(cells: list[str]) -> bool:
    """Return whether a row starts with a number or a date, and not with a label."""
    first = cells[0] if cells else ""
    bare = first.lstrip("([")
    return has_number(first) or (looks_numeric(bare) and not _PER_UNIT.match(bare))


def are_single(cells: list[str]) -> bool:
    """Return whether no cell has two numbers outside brackets, which would show it to be several."""
    return all(sum(map(is_number, _GROUPED.sub("", cell).split())) < 2 for cell in cells)


def separators_of(line: str) -> list[str]:
    """Return the separators that the line may have, the likeliest first."""
    line = line.strip()
    if line[:1] and line[0] in _BARS:
        return ["|", SPACE]
    if ";" in line.rstrip(";"):
        by_comma, by_semicolon = (sum(map(is_number, split_cells(line, mark))) for mark in ",;")
        # With decimal commas, a split at the commas has whole numbers only.
        is_in_text = by_comma > by_semicolon and (not by_semicolon or "." in line)
        return [",", ";"] if is_in_text else [";"]
    if "," in line and "," in (bare := _GROUPED.sub("_", line)):
        cells = [cell.strip() for cell in bare.split(",")]
        # A comma can also be a decimal mark, or part the halves of a complex number.
        if not any(" " in cell.replace("\t", " ") and _is_spaced(cell) for cell in cells):
            return [",", SPACE]
        return [SPACE, ","]
    return ["|", SPACE] if _BAR.search(line) else [SPACE]


def split_row(line: str, separator: str) -> list[str]:
    """Return the cells of a line.

    >>> split_row('5 mag(U) (1 2 3) "free end" 0.7, -0.4', SPACE)
    ['5', 'mag(U)', '(1 2 3)', 'free end', '(0.7, -0.4)']
    """
    if separator == SPACE:
        return _split_spaced(line)
    if separator == "|":
        cells = [cell.strip() for cell in _BAR.split(line.strip())]
        cells = cells[not cells[0] : len(cells) - (not cells[-1])]
        return [f"({cell})" if " " in cell and all(map(is_number, cell.split())) else cell for cell in cells]
    cells = split_cells(line, separator)
    if separator == ";":
        return [cell.replace(",", ".") if COMMA_NUMBER.fullmatch(cell) else cell for cell in cells]
    return join_brackets(cells, ", ") if "(" in line or "[" in line else cells


def split_wide(line: str) -> list[str]:
    """Return the cells between tabs, or else between gaps of two spaces or more."""
    if "\t" in line.strip():
        return [cell for cell in split_cells(line, "\t") if cell]
    return _WIDE_CELL.findall(line)


def fields_of(cell: str) -> list[str]:
    """Return the numbers of a vector or a complex pair, or else the cell alone."""
    if not cell.startswith(("(", "[")) and not (cell.endswith((")", "]")) and is_number(cell.rstrip(")]"))):
        return [cell]
    if _BRACKETED.fullmatch(cell):
        return [cell]
    words = cell.translate(_NO_BRACKETS).split()
    return words[0].split(",") if len(words) == 1 else [word.rstrip(",") for word in words if word != ","]


def flatten(cells: list[str]) -> list[str]:
    """Return the fields of all the cells."""
    return [field for cell in cells for field in fields_of(cell)]


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    return cells[: next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)]


def without_fusion(line: str) -> str:
    """Return the line with a space between Fortran fields that touch."""
    return _FUSED_EXPONENT.sub(r"\g<0> ", _FUSED.sub(" -", line) if "-" in line else line)


def is_run_together(cell: str) -> bool:
    """Return whether the cell is several numbers with nothing between them, and not a date or a version.

    >>> is_run_together("88.8375126.6912"), is_run_together("01.03.2026")
    (True, False)
    """
    if cell.count(".") < 2 or " " in cell or "," in cell or not looks_numeric(cell):
        return False
    _, *inner, last = cell.split(".")
    return all(len(part) > len(last) for part in inner)


def join_brackets(pieces: list[str], gap: str) -> list[str]:
    """Return the pieces with those between a bracket and its partner joined by `gap`."""
    cells: list[str] = []
    start = depth = 0
    for end, piece in enumerate(pieces, 1):
        depth += piece.count("(") + piece.count("[") - piece.count(")") - piece.count("]")
        if depth <= 0:
            cells.append(gap.join(pieces[start:end]))
            start, depth = end, 0
    return cells + pieces[start:]


def _is_spaced(cell: str) -> bool:
    if "\t" in cell:
        return any(map(looks_numeric, cell.split()))
    return sum(map(is_number, cell.split())) > 1 == all(map(looks_numeric, cell.split()[-2:]))


def _split_spaced(line: str) -> list[str]:
    line = _BAR.sub(" ", _REMARK.split(line.strip(), maxsplit=1)[0].rstrip(";,"))
    line = without_fusion(line)
    if not _MARKED.search(line):
        return line.split()
    words = [quoted or bare for quoted, bare in _WORD.findall(line.replace(")(", ") ("))]
    cells: list[str] = []
    for word in join_brackets(words, " "):
        if cells and cells[-1].endswith(",") and is_number(cells[-1][:-1]) and is_number(word.rstrip(",")):
            cells[-1] = f"({cells[-1]} {word})"
        else:
            cells.append(word)
    return cells


def spans_of(line: str, *, wide: bool = False) -> list[Span]:
    """Return where each word starts and ends, or with `wide` each run of words between wide gaps."""
    return [found.span() for found in re.finditer(_WIDE_CELL if wide else r"\S+", line)]


def align(line: str, columns: list[Span]) -> list[str] | None:
    """Return the text that stands under each column, or None if the line is not set in those columns.

    Words can fall under columns by chance, so most cells must also start or end where their column does.
    """
    if "\t" in line or "  " not in line.strip() or not (cells := _place(spans_of(line), columns)):
        return None
    flush = sum(abs(start - columns[i][0]) <= 1 or end == columns[i][1] for i, (start, end) in cells.items())
    texts = [line[slice(*cells[index])] if index in cells else "" for index in range(len(columns))]
    if 4 * flush < 3 * len(cells) or not are_single(texts):
        return None
    return texts


def join_labels(words: list[str], width: int, kinds: str | None = None) -> list[str] | None:
    """Return `width` cells, made by joining neighbouring words of text, or None if that can't be done.

    `kinds` is that of an earlier row. Without it, the extra words must have only one place to go.

    >>> join_labels(["wind", "gust", "3.0", "390"], 3)
    ['wind gust', '3.0', '390']
    """
    runs = _runs(kinds_of(words))
    if kinds is not None:
        sizes = _runs(kinds)
    elif sum(size > 1 for kind, size in runs if kind == "t") == 1:
        sizes = [(kind, size - (len(words) - width) * (kind == "t" and size > 1)) for kind, size in runs]
    else:
        sizes = [(kind, 1 if kind == "t" else size) for kind, size in runs]
    if len(runs) != len(sizes):
        return None
    cells: list[str] = []
    rest = iter(words)
    for (kind, count), (wanted, size) in zip(runs, sizes, strict=True):
        if kind != wanted or not 0 < size <= count or (kind == "n" and size != count):
            return None
        run = list(itertools.islice(rest, count))
        cells += run if size == count else [" ".join(run)] if size == 1 else [UNSURE] * size
    return cells if len(cells) == width else None


def _runs(kinds: str) -> list[tuple[str, int]]:
    return [(kind, len(list(run))) for kind, run in itertools.groupby(kinds)]


def _place(words: list[Span], columns: list[Span]) -> dict[int, Span] | None:
    """Return the extent of the words under each column, or None if some word has no single place."""
    starts, ends = [start for start, _ in columns], [end for _, end in columns]
    cells: dict[int, Span] = {}
    index, previous_end, waiting = -1, -2, None
    for (start, end), following in itertools.zip_longest(words, words[1:]):
        first, beyond = bisect_right(ends, start), bisect_left(starts, end)
        touches = start - previous_end == 1
        previous_end = end
        if beyond - first > 1:
            return None
        if beyond > first:
            index = first
        elif not touches or waiting is not None:
            if following and following[0] - end == 1 and (first == 0 or first - 1 in cells):
                # This word starts a cell that reaches under the next column.
                waiting = start if waiting is None else waiting
                continue
            index = first - 1
        if index < 0 or (index in cells and (not touches or waiting is not None)):
            return None
        cells[index] = (cells[index][0] if index in cells else start if waiting is None else waiting, end)
        waiting = None
    return cells
