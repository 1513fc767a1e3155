"""Outputs from a column of a solver's table, with text before, between and after its rows.

No line that could be data is passed over in silence, and no column is guessed. `scanner` walks through the
file; `first_row` and `headings` find a table's columns; `rows` and `breaks` tell its rows from other lines
and other tables; `blocks` and `means` turn the rows into one number.
"""

from pathlib import Path

from mpp_dist.simulation.readers.pick import Reading
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table.explicit import read_explicit
from mpp_dist.simulation.readers.table.scanner import Scanner
from mpp_dist.simulation.readers.text import read_lines


def read_table(path: Path, shown: str, reader: Reader) -> Reading:
    """Return the number that the reader asks for, or raise ReadError. The file is read once, by lines."""
    lines = read_lines(path, shown)
    return read_explicit(lines, reader, shown) if reader.table else Scanner(reader, shown).read(lines)
