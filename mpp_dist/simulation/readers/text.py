"""Opening a solver's file as text, whichever system wrote it."""

import codecs
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.pick import ReadError

MAX_WHOLE_BYTES = 16 << 20
"""Of a file that must be held in memory to be understood: JSON, or Dakota's results."""
MAX_LINE = 1 << 20

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits are the same in every code page, so this choice can only decide whether a name is found.
codecs.register_error("mpp-cp1252", _as_windows_text)


def open_text(path: Path) -> TextIO:
    """Every kind of line break reads as a newline."""
    with path.open("rb") as file:
        start = file.read(4)
    encoding = next((name for marks, name in _MARKS if start.startswith(marks)), None)
    zeros = [byte == 0 for byte in start]
    if encoding is None and zeros in ([False, True] * 2, [True, False] * 2):
        encoding = "utf-16-be" if zeros[0] else "utf-16-le"
    return path.open(encoding=encoding or "utf-8-sig", errors="replace" if encoding else "mpp-cp1252")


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
                raise ReadError("line too long", f"{shown}, line {number} has over {MAX_LINE:,} characters")
            yield number, line
