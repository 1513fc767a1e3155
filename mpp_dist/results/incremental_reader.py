"""Reading a journal again and again, at the cost of its new lines only."""

import copy
from pathlib import Path

from mpp_dist.journal.file import FORMAT, JOURNAL, unseal
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.results.result import Result, load


class IncrementalReader:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._forget()

    def _forget(self) -> None:
        self._history = History()
        self._size = self._checksum = 0
        self._last_line = b""

    def read(self) -> Result:
        """The same as `load`. The result stays as it is while the journal grows."""
        was_running = is_locked(self._directory)
        try:
            whole = self._catch_up()
        except BaseException:
            self._forget()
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
        """Apply the new records. Returns whether that reached the end of the file."""
        with (self._directory / JOURNAL).open("rb") as file:
            file.seek(self._size - len(self._last_line))
            # A line's checksum stands for all before it. So if the last is there, nothing was rewritten.
            if file.read(len(self._last_line)) != self._last_line:
                self._forget()
                file.seek(0)
            for line in file:
                opened = unseal(line, self._checksum) if line.endswith(b"\n") else None
                if opened is None or opened[0]["format"] > FORMAT:
                    return False
                self._history.apply(opened[0])
                self._size, self._checksum, self._last_line = self._size + len(line), opened[1], line
        return True
