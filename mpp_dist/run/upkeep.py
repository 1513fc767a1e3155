"""What in a run directory follows from the journal: the front, the checkpoint, work directories."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mpp_dist.cluster.events import Broke
from mpp_dist.evaluation import Evaluation
from mpp_dist.run.checkpoint import Checkpoint, write_checkpoint
from mpp_dist.run.export import to_csv
from mpp_dist.run.history import History
from mpp_dist.simulation.store import Store
from mpp_dist.system.atomic import replace_file

FRONT = "front.csv"
_PAUSE = 0.5
_IDLE_SHARE = 20
"""Upkeep rests this many times as long as it worked, so that a huge front can't slow a fast run."""


class Upkeep:
    """Works on its own thread, as deleting a case on a network disk can take longer than a simulation.

    It may only be given what the journal holds on disk.
    """

    def __init__(
        self,
        directory: Path,
        history: History,
        *,
        tidy_workers: Callable[[Sequence[int], Sequence[int]], None],
        emit: Callable[[Broke], None],
    ) -> None:
        self._directory = directory
        self._store = Store(directory)
        self._problem = history.study.problem
        self._keeps_front = history.study.simulation.keep == "front"
        self._tidy_workers = tidy_workers
        self._emit = emit
        self._front: list[Evaluation] = []
        self.front_size: int | None = None if history.evaluations else 0
        """Unknown on a resume, until the earlier evaluations are sorted."""
        self._written = False
        self._ok: set[int] = set()
        self._lock = threading.Lock()
        self._new = list(history.evaluations)
        self._forget: list[int] = []
        self._kept = set(self._store.kept())
        self._checkpoint: tuple[Checkpoint, int, int] | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._main, name="mpp-upkeep", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def add(self, evaluations: Iterable[Evaluation], *, forget: Iterable[int], kept: Iterable[int]) -> None:
        with self._lock:
            for evaluation in evaluations:
                self._new.append(evaluation)
                self._kept.add(evaluation.id)
            self._forget += forget
            self._kept.update(kept)

    def save(self, checkpoint: Checkpoint, checksums: Sequence[int]) -> None:
        with self._lock:
            self._checkpoint = checkpoint, len(checksums), checksums[-1]

    def close(self) -> None:
        """Bring everything up to date."""
        self._closing.set()
        self._thread.join()

    def _main(self) -> None:
        pause, last = 0.0, False
        while not last:
            last = self._closing.wait(pause)
            began = time.thread_time()
            try:
                self._work()
            except Exception as error:
                self._emit(Broke(error))
            pause = max(_PAUSE, _IDLE_SHARE * (time.thread_time() - began))

    def _work(self) -> None:
        with self._lock:
            new, forget, kept, checkpoint = self._new, self._forget, self._kept, self._checkpoint
            self._new, self._forget, self._kept, self._checkpoint = [], [], set(), None
        before = [evaluation.id for evaluation in self._front]
        if new:
            self._front = self._problem.front(self._front + new)
            self.front_size = len(self._front)
            self._ok.update(evaluation.id for evaluation in new if evaluation.status == "ok")
        after = [evaluation.id for evaluation in self._front]
        discard = sorted((kept.union(before) & self._ok).difference(after)) if self._keeps_front else []
        if forget or discard:
            self._store.forget(forget)
            self._store.discard(discard)
            self._tidy_workers(forget, discard)
        if after != before or not self._written:
            self._written = False
            replace_file(self._directory / FRONT, to_csv(self._problem, self._front).encode(errors="replace"))
            self._written = True
        if checkpoint is not None:
            write_checkpoint(self._directory, *checkpoint)
