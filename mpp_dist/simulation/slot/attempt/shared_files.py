"""Notices when simulations write to `../`, where they would read each other's files."""

import contextlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path

CAUSE = "shared files"

_NOT_FROM_A_SIMULATION = re.compile(r"[0-9]+(-[0-9]+)?|\.nfs.*|\.DS_Store|\.fuse_hidden.*")
_THROTTLE_FACTOR = 50
"""A folder of many kept work directories is slow to list, so listings take a fiftieth of the time at most."""


def detail(what: str) -> str:
    return (
        f"{what}, outside its work directory, where every trial sees the same file and may read another "
        "trial's results; keep the simulation's files inside its current directory"
    )


class SharedFileWatch:
    """Looks for new files beside the work directories in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._next_look = 0.0

    @contextlib.contextmanager
    def watching(self, workdir: Path, warnings: dict[str, str]) -> Iterator[None]:
        """Add a warning if something beside the new `workdir` is written during the block."""
        # This is the file system's own time, since a file server's clock may differ from this host's.
        began = workdir.stat().st_mtime_ns
        try:
            yield
        finally:
            if (now := time.monotonic()) >= self._next_look:
                if name := self._written_since(began):
                    warnings[CAUSE] = detail(f"a simulation wrote ../{name}")
                self._next_look = now + _THROTTLE_FACTOR * max(0, time.monotonic() - now - 0.01)

    def _written_since(self, began: int) -> str | None:
        with contextlib.suppress(OSError), os.scandir(self._folder) as entries:
            for entry in entries:
                if not _NOT_FROM_A_SIMULATION.fullmatch(entry.name) and entry.stat().st_ctime_ns >= began:
                    return entry.name
        return None
