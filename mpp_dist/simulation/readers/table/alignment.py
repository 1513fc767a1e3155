"""Finding the cells of a row that has more or fewer words than its table has columns."""

import itertools
import re
from bisect import bisect_left, bisect_right

from mpp_dist.simulation.readers.table.fields import holds_several_numbers, kinds_of

Span = tuple[int, int]

UNSURE = "\0"
"""Stands for a cell of text whose words can't be told from those of its neighbour."""

_WORD = re.compile(r"\S+")
_WIDE_CELL = re.compile(r"\S+(?: \S+)*")


def spans_of(line: str, *, wide: bool = False) -> list[Span]:
    """Return where each word starts and ends, or with `wide` each run of words between wide gaps."""
    return [found.span() for found in (_WIDE_CELL if wide else _WORD).finditer(line)]


def align(line: str, columns: list[Span]) -> list[str] | None:
    """Return the text that stands under each column, or None if the line is not set in those columns.

    Words can fall under columns by chance, so most cells must also start or end where their column does.
    """
    if "\t" in line or "  " not in line.strip() or not (cells := _place(spans_of(line), columns)):
        return None
    flush = sum(abs(start - columns[i][0]) <= 1 or end == columns[i][1] for i, (start, end) in cells.items())
    texts = [line[slice(*cells[index])] if index in cells else "" for index in range(len(columns))]
    if 4 * flush < 3 * len(cells) or any(map(holds_several_numbers, texts)):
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
