"""Searches what a simulation prints as it arrives, and keeps it within a limit on size."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from mpp_dist.formats.encodings import ColourFilter
from mpp_dist.simulation.readers.error_messages import ErrorSearch

MAX_LOG_BYTES = 8 << 20
"""A log that grows beyond this is cut to its first and last `_KEPT_BYTES`."""
MAX_WHOLE_LOG_BYTES = 10 << 30
"""This limit applies instead while outputs have yet to be read from the log."""
TAIL_BYTES = 4096
TAIL_LINES = 40

_KEPT_BYTES = 1 << 20
_QUOTED_BYTES = 200
_OUR_FRAMES = (f'  File "{Path(__file__).parent}/', '  File "<string>", line 1 in <module>')
"""These frames are left out of Python's report of a crash, where they would crowd out the user's."""


def was_cut(path: Path) -> bool:
    """Return whether a log file has lost its middle."""
    try:
        with path.open("rb") as file:
            file.seek(_KEPT_BYTES)
            return re.match(rb"\n\[mpp: [\d,]+ bytes left out\]\n", file.read(100)) is not None
    except FileNotFoundError:
        return False


class SimulationLog:
    """Writes a log file, which is created with the first byte. With no `path`, only the tail is kept.

    The file has the bytes as they were printed. Searches and the tail have no colour codes.
    """

    def __init__(
        self,
        path: Path | None = None,
        phrases: Iterable[str] = (),
        *,
        whole: bool = False,
        append: bool = False,
    ) -> None:
        self.was_cut = False
        self._append = append
        self._path = path
        self._file: BinaryIO | None = None
        self._limit = MAX_WHOLE_LOG_BYTES if whole else MAX_LOG_BYTES
        self.printed = 0
        """How many bytes have arrived."""
        self._size_before = 0
        self._tail = self._raw_tail = b""
        self._sought = {phrase: phrase.encode() for phrase in phrases}
        self._found: dict[str, bytes] = {}
        self._colours = ColourFilter()
        self._errors = ErrorSearch()

    def write(self, data: bytes) -> None:
        text = self._colours.feed(data)
        self._errors.feed(text)
        # The tail is longer than any phrase, so one that arrives in two pieces is found too.
        window = self._tail + text
        for phrase, quoted in self._found.items():
            self._found[phrase] = quoted + text[: _QUOTED_BYTES - len(quoted)]
        for phrase, sought in self._sought.items():
            # A phrase that itself holds an escape sequence is sought in the bytes as they were printed.
            searched = self._raw_tail + data if b"\x1b" in sought else window
            if phrase not in self._found and (at := searched.find(sought)) >= 0:
                start = max(searched.rfind(b"\n", 0, at) + 1, at - _QUOTED_BYTES // 2)
                self._found[phrase] = ColourFilter().feed(searched[start : start + _QUOTED_BYTES])
        self._tail = window[-TAIL_BYTES:]
        self._raw_tail = (self._raw_tail + data[-TAIL_BYTES:])[-TAIL_BYTES:]
        self.printed += len(data)
        if self._path and data:
            try:
                self._file = self._file or self._open(self._path)
            except FileNotFoundError:
                return  # The simulation has deleted its own directory.
            self._file.write(data)
            self._file.flush()
            if self._file.tell() > self._limit:
                self._cut(self._file)

    def _open(self, path: Path) -> BinaryIO:
        if not (self._append and path.is_file() and path.stat().st_size):
            return path.open("w+b")
        file = path.open("r+b")
        file.seek(-1, os.SEEK_END)
        if file.read(1) != b"\n":
            file.write(b"\n")
        self._size_before = file.tell()
        return file

    def line_with(self, phrase: str) -> str | None:
        """Return the first line that showed `phrase`, which must be one of those given at the start."""
        if phrase not in self._found:
            return None
        return self._found[phrase].partition(b"\n")[0].decode(errors="replace").strip()

    def tail(self) -> str:
        lines = self._tail.decode(errors="replace").replace("\0", "").rstrip().split("\n")
        return "\n".join([line for line in lines if not line.startswith(_OUR_FRAMES)][-TAIL_LINES:])

    def complaint(self) -> str | None:
        """Return the solver's own cause of failure in one line, or None if it printed none."""
        return self._errors.cause()

    def close(self, *, cut: bool = True) -> None:
        """Close the file, and `cut` it to its limit. Whatever is written later reaches only the tail."""
        self._path = None
        if self._file:
            with self._file:
                if cut and self._file.tell() > MAX_LOG_BYTES:
                    self._cut(self._file)

    def _cut(self, file: BinaryIO) -> None:
        file.seek(-_KEPT_BYTES, os.SEEK_END)
        latest = file.read()
        file.truncate(file.seek(_KEPT_BYTES))
        left_out = self._size_before + self.printed - 2 * _KEPT_BYTES
        file.write(f"\n[mpp: {left_out:,} bytes left out]\n".encode() + latest)
        file.flush()
        self.was_cut = True
