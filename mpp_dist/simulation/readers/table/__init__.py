"""Outputs from a column of a solver's table, with text before, between and after its rows.

`explicit` reads a table that the entry describes. Otherwise `scanner` walks through the file: `text` and
`layout` find a table's columns, and `rows` tells its rows from other lines and other tables. No line that
could be data is passed over in silence. Both hand their rows to `blocks`, which turns them into one number.
"""

from collections.abc import Iterator
from pathlib import Path

from mpp_dist.formats.encodings import open_text, without_colours
from mpp_dist.simulation.readers.pick import ReadError, Reading
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.blocks import GuessError
from mpp_dist.simulation.readers.table.explicit import read_explicit
from mpp_dist.simulation.readers.table.scanner import Scanner
from mpp_dist.simulation.readers.table.text import has_table

MAX_LINE = 1 << 20
_CURE = "if the file has the number, name its table with table = { rows = 'REGEX', columns = [NAMES] }"


def read_table(path: Path, shown: str, reader: Reader) -> Reading:
    """Return the number that the reader asks for, or raise ReadError. The file is read by lines."""
    lines = _numbered_lines(path, shown)
    try:
        return read_explicit(lines, reader, shown) if reader.table else Scanner(reader, shown).read(lines)
    except GuessError as error:
        # Where the solver wrote no rows, advice on how to name them would hide the real fault.
        texts = (raw for _, raw in _numbered_lines(path, shown))
        if error.cause.startswith("missing") and not has_table(texts):
            raise
        raise ReadError(error.cause, f"{error.detail}; {_CURE}") from None


def _numbered_lines(path: Path, shown: str) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
            if len(line) > MAX_LINE:
                detail = f"{shown}, line {number} has over {MAX_LINE:,} characters; read it with regex"
                raise ReadError("line too long", detail)
            yield number, without_colours(line) if "\x1b" in line else line
