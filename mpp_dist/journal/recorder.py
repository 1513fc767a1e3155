"""A run's journal and history together, so that nothing enters one without the other."""

from pathlib import Path

from mpp_dist.journal.file import Journal, Record
from mpp_dist.journal.history import History


class Recorder:
    """The caller holds the directory's lock."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.journal = Journal(directory)
        self.history = History(self.journal.read())

    def record(self, record: Record) -> None:
        """Queue a record and apply it as a replay would. Nothing may act on it before `journal.sync`."""
        self.journal.append(record)
        self.history.apply(record)

    def start_over(self) -> None:
        """Forget the records so far. The next `sync` overwrites them."""
        self.journal, self.history = Journal(self.directory), History()
