"""One run's folder on one disk: work directories, and outcomes that the journal doesn't have yet."""

import contextlib
import errno
import fcntl
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from functools import cached_property
from pathlib import Path

from mpp_dist.evaluation import Design, Outcome, Trial
from mpp_dist.system.atomic import replace_file

STORE_FOLDER = "store"
_WORTH_SYNCING = 1.0
"""Seconds of simulation. A quicker one is cheaper to repeat after a power cut than to sync every time."""


class Store:
    """Any number of processes, on any hosts that share the disk, may use one folder at once."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = Path(scratch).absolute()
        self._own = self.scratch / STORE_FOLDER
        self._outcomes = self._own / "outcomes"
        self._kept = self._own / "kept"
        self._work = self.scratch / "work"
        self.inputs = self._own / "inputs"
        """Copies of the study's files, each in a folder named by its content."""

    def create(self) -> None:
        for folder in (self._outcomes, self._kept, self._work):
            folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def disk(self) -> str:
        """A random token kept in the folder: two stores with the same token are the same folder."""
        path = self._own / "disk"

        def draw(draft: Path) -> None:
            (draft / os.urandom(8).hex()).touch()

        publish_folder(path, draw)
        return min(entry.name for entry in path.iterdir())

    def workdir(self, id: int) -> Path:
        return self._work / str(id)

    def finished(self) -> set[int]:
        return _ids(self._outcomes, ".json")

    def read(self, id: int) -> tuple[Design, Outcome] | None:
        """What was simulated under this id and how it ended, unless there is no whole record."""
        try:
            record = json.loads(self._outcome(id).read_bytes())
            return record["design"], Outcome(**record["outcome"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def outcome_of(self, trial: Trial) -> Outcome | None:
        """An id can come again with another design, after a journal has been cut back."""
        stored = self.read(trial.id)
        return stored[1] if stored and stored[0] == trial.design else None

    def write(self, trial: Trial, outcome: Outcome) -> None:
        path = self._outcome(trial.id)
        data = json.dumps({"design": trial.design, "outcome": asdict(outcome)}).encode()
        if (outcome.finished or 0) - (outcome.started or 0) >= _WORTH_SYNCING:
            replace_file(path, data)
        else:
            draft = path.with_suffix(".tmp")
            draft.write_bytes(data)
            draft.replace(path)

    def forget(self, ids: Iterable[int]) -> None:
        """Drop outcomes that the journal now has."""
        for id in ids:
            self._outcome(id).unlink(missing_ok=True)

    def mark_kept(self, id: int) -> None:
        (self._kept / str(id)).touch()

    def kept(self) -> set[int]:
        """The `ok` trials whose work directory is still there."""
        return _ids(self._kept) & _ids(self._work)

    def discard(self, ids: Iterable[int]) -> None:
        """Delete work directories."""
        for id in ids:
            remove_tree(self.workdir(id))
            (self._kept / str(id)).unlink(missing_ok=True)

    @contextlib.contextmanager
    def claim(self, id: int, wait: Callable[[], object]) -> Iterator[None]:
        """Be the only process that simulates a trial, calling `wait` for as long as another does.

        The lock is one byte of a shared file. Unlike flock's, it is not inherited by a forked child.
        """
        with (self._own / "lock").open("ab", buffering=0) as file:
            while True:
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, id)
                    break
                except OSError as error:
                    if error.errno not in (errno.EAGAIN, errno.EACCES):
                        break  # Some cluster file systems have no locks; the run can still go on.
                wait()
            yield

    def _outcome(self, id: int) -> Path:
        return self._outcomes / f"{id}.json"


def publish_folder(path: Path, fill: Callable[[Path], None]) -> None:
    """Make `path` unless it exists. It appears whole, and the first of several makers wins."""
    if path.exists():
        return
    draft = path.with_name(f".{path.name}.{os.urandom(6).hex()}.tmp")
    draft.mkdir(parents=True)
    try:
        fill(draft)
        draft.rename(path)
    except OSError:
        if not path.exists():
            raise
    finally:
        remove_tree(draft)


def remove_tree(folder: Path) -> None:
    """Delete as much as can be, read-only folders included, and never follow a link."""
    if folder.is_symlink():
        folder.unlink(missing_ok=True)
    elif folder.exists():
        shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():
            _open_up(folder)
            shutil.rmtree(folder, ignore_errors=True)


def _open_up(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.chmod(0o700)
        for entry in folder.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                _open_up(entry)


def _ids(folder: Path, suffix: str = "") -> set[int]:
    try:
        stems = [path.name.removesuffix(suffix) for path in folder.iterdir() if path.name.endswith(suffix)]
    except FileNotFoundError:
        return set()
    return {int(stem) for stem in stems if stem.isdecimal()}
