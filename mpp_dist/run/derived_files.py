"""Writes the files that can be made again: `front.csv` and the checkpoint, and the running trials."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from mpp_dist.cluster.events import Warned
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.checkpoint import CHECKPOINT, Checkpoint, write_checkpoint
from mpp_dist.journal.directory import FRONT
from mpp_dist.problem import Problem
from mpp_dist.results.export import to_csv
from mpp_dist.results.running import RUNNING, RunningSimulation, write_running
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.threads import BackgroundTask

_SHORTEST_REST = 0.5
_REST_FACTOR = 20
"""The writer rests this many times as long as it worked, so that a huge front can't slow a fast run."""


def unwritable(path: Path, cause: object) -> Warned:
    detail = f"{path} ({cause}); the run goes on, since the journal has every result; check that file's disk"
    return Warned(f"can't write {path.name}", detail, lasting=False)


def write_front(directory: Path, problem: Problem, front: Sequence[Evaluation]) -> None:
    replace_file(directory / FRONT, to_csv(problem, front).encode(errors="replace"))


class DerivedFiles:
    """Writes on a thread of its own. A write that fails or hangs is a warning, and never ends the run.

    Callers must pass only what the journal has already synced to disk.
    """

    def __init__(self, directory: Path, problem: Problem, warn: Callable[[Warned], None]) -> None:
        self._directory = directory
        self._problem = problem
        self._warn = warn
        self._unwritten: dict[str, Callable[[], None]] = {}
        self._writing = FRONT
        self._task = BackgroundTask("mpp-derived-files", self._write)

    def save_front(self, front: Sequence[Evaluation]) -> None:
        self._unwritten[FRONT] = partial(write_front, self._directory, self._problem, front)
        self._task.wake()

    def save_running(self, running: Sequence[RunningSimulation]) -> None:
        self._unwritten[RUNNING] = partial(write_running, self._directory, running)
        self._task.wake()

    def save_checkpoint(self, checkpoint: Checkpoint, checksums: Sequence[int]) -> None:
        line = len(checksums)
        self._unwritten[CHECKPOINT] = partial(
            write_checkpoint, self._directory, checkpoint, line, checksums[-1]
        )
        self._task.wake()

    def close(self, patience: Callable[[], float]) -> None:
        if not self._task.close(patience):
            self._warn(unwritable(self._directory / self._writing, "the write does not return"))

    def _write(self) -> float:
        began = time.thread_time()
        for self._writing in (FRONT, CHECKPOINT, RUNNING):
            if write := self._unwritten.pop(self._writing, None):
                try:
                    write()
                except Exception as error:
                    self._unwritten.setdefault(self._writing, write)
                    cause = error.strerror if isinstance(error, OSError) else repr(error)
                    self._warn(unwritable(self._directory / self._writing, cause))
        return max(_SHORTEST_REST, _REST_FACTOR * (time.thread_time() - began))
