"""Reading a solver's file whole or by lines, within limits of size."""

from collections.abc import Iterator
from pathlib import Path

from mpp_dist.formats.encodings import open_text as open_text
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.pick import ReadError

MAX_WHOLE_BYTES = 16 << 20
"""Of a file that must be held in memory to be understood: JSON, or Dakota's results."""
MAX_LINE = 1 << 20


def read_whole(path: Path, shown: str) -> str:
    if (size := path.stat().st_size) > MAX_WHOLE_BYTES:
        raise SimulationError(f"file too large: {shown} has {size:,} bytes; the limit is {MAX_WHOLE_BYTES:,}")
    with open_text(path) as file:
        return file.read()


def read_lines(path: Path, shown: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, each with its newline if it has one."""
    with open_text(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
            if len(line) > MAX_LINE:
                detail = f"{shown}, line {number} has over {MAX_LINE:,} characters; read it with regex"
                raise ReadError("line too long", detail)
            yield number, line
