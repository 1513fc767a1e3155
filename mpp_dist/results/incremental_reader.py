"""Reads a growing journal repeatedly, parsing only its new lines each time."""

import copy
from pathlib import Path

from mpp_dist.journal.file import FORMAT, JOURNAL, unseal
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.results.result import Result, load


class IncrementalReader:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._reset()

    def _reset(self) -> None:
        self._history = History()
        self._size = self._checksum = 0
        self._last_line = b""

    def read(self) -> Result:
        """Return what `load` would. The result is a copy, which later reads don't change."""
        was_running = is_locked(self._directory)
        try:
            whole = self._catch_up()
        except BaseException:
            self._reset()
            raise
        running = is_locked(self._directory) or (was_running and self._history.ending is None)
        if not self._history.begun or not (whole or running):
            # Only the journal's own reader can tell a torn line from damage, and word the error.
            return load(self._directory)
        history = copy.copy(self._history)
        for name, value in vars(self._history).items():
            if isinstance(value, list | dict | set):
                setattr(history, name, value.copy())
        return Result(self._directory, history, running=running)

    def _catch_up(self) -> bool:
        """Apply the new records, and return whether that reached the end of the file."""
        with (self._directory / JOURNAL).open("rb") as file:
            file.seek(self._size - len(self._last_line))
            # A checksum covers all earlier lines, so if the last line is unchanged, nothing was rewritten.
            if file.read(len(self._last_line)) != self._last_line:
                self._reset()
                file.seek(0)
            for line in file:
                opened = unseal(line, self._checksum) if line.endswith(b"\n") else None
                if opened is None or opened[0]["format"] > FORMAT:
                    return False
                self._history.apply(opened[0])
                self._size, self._checksum, self._last_line = self._size + len(line), opened[1], line
        return True
