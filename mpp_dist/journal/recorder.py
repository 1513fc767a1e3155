"""Keeps a run's journal and history in step, so that no record enters one without the other."""

from pathlib import Path

from mpp_dist.journal.file import Journal, Record
from mpp_dist.journal.history import History


class Recorder:
    """Opens a run's journal for writing. The caller must hold the directory's lock."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.journal = Journal(directory)
        self.history = History(self.journal.read())

    def record(self, record: Record) -> None:
        """Apply a record as a replay would, and queue it. Nothing may act on it before `journal.sync`.

        A record that can't be applied is never written, because it would break every later replay.
        """
        self.journal.append(record, self.history.apply)

    def start_over(self) -> None:
        """Forget the records so far. The next `sync` overwrites them."""
        self.journal, self.history = Journal(self.directory), History()
