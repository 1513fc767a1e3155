"""A table whose rows and columns the entry names with `table`, so that nothing is guessed."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mpp_dist.formats.numbers import same_format
from mpp_dist.simulation.readers.pick import Reading, half_written
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.blocks import Blocks
from mpp_dist.simulation.readers.table.fields import SPACE, fields_of, has_number, split_row, trimmed
from mpp_dist.simulation.readers.table.text import is_rule


def read_explicit(lines: Iterator[tuple[int, str]], reader: Reader, shown: str) -> Reading:
    """Return the number from the lines that `table.rows` matches, between `after` and `table.until`."""
    assert reader.table is not None
    table, after = reader.table, reader.after
    is_row = re.compile(table["rows"]).search
    is_end = re.compile(table["until"]).search if "until" in table else None
    names = [name.removesuffix("...") for name in table["columns"]]
    blocks, is_inside = Blocks(reader, shown), not after
    indices = [names.index(c) if isinstance(c, str) else c - (c > 0) for c in blocks.columns_under(names)]
    previous, is_interrupted = "", False
    """The block's latest row, and whether text has followed it."""
    for number, raw in lines:
        line = raw.rstrip("\n")
        if after and after in line:
            blocks.open(is_distinct=True)
            is_inside, previous, is_interrupted = True, "", False
        elif not is_inside or blocks.is_full:
            if blocks.is_final and (blocks.is_full or not after):
                break
        elif is_end and (previous or line.strip()) and is_end(line):
            is_inside = False
        elif is_row(line):
            if is_interrupted and not is_end:
                blocks.note_interruption(number)
            cells = _cells(line, table)
            if not raw.endswith("\n") and _is_cut(cells, _cells(previous, table), len(names)):
                blocks.add(number, [""], half_written(line))
            elif len(cells) == len(names):
                blocks.current.add(number, [cells[index] for index in indices])
            else:
                detail = (
                    f"{line.strip()[:80]!r} has {len(cells)} cells, and table.columns names {len(names)}; "
                    'correct rows or columns, end a label\'s name with "...", or set widths or separator'
                )
                blocks.add(number, [""], ("uneven table", detail))
            previous, is_interrupted = line, False
        elif previous and not is_rule(line):
            if not raw.endswith("\n") and not is_interrupted and not any(map(str.isalpha, line)):
                blocks.add(number, [""], half_written(line))
            is_interrupted = True
    return blocks.result()


def _cells(line: str, table: Mapping[str, Any]) -> list[str]:
    """Return the row's cells. A column whose name ends in dots takes all that the others leave."""
    if widths := table.get("widths"):
        bounds = itertools.pairwise(itertools.accumulate(widths, initial=0))
        return [line[start:end].strip() for start, end in bounds]
    if not line.strip():
        return []
    names, split = table["columns"], split_row(line, table.get("separator", SPACE))
    cells = [field for cell in split for field in (fields_of(cell) if has_number(cell) else [cell])]
    cells = cells[: max(len(names), len(trimmed(cells)))]
    at = next((index for index, name in enumerate(names) if name.endswith("...")), None)
    if at is not None and (count := len(cells) - len(names) + 1) >= 0:
        cells[at : at + count] = [" ".join(cells[at : at + count])]
    return cells


def _is_cut(cells: list[str], above: list[str], width: int) -> bool:
    """Return whether a last line with no line break has lost cells, or digits of its last number."""
    if len(cells) < width:
        return True
    end, other = ("".join(trimmed(row)[-1:]) for row in (cells, above))
    return has_number(other) and not same_format(end, other)
