"""Keeps the front up to date, and removes stored outcomes and work directories that are no longer needed."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mpp_dist.cluster.events import FatalError
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.simulation.slot.store import Store
from mpp_dist.system import lease
from mpp_dist.system.logs import Logger
from mpp_dist.system.threads import BackgroundTask

_SHORTEST_REST = 0.02
_REST_FACTOR = 20
"""The thread rests this many times as long as it took to find the front, which may be huge."""

_log = Logger(__name__)


class Cleanup:
    """Works on its own thread, since deleting a case on a network disk can take longer than a simulation.

    Callers must pass only what the journal has already synced to disk.
    """

    def __init__(
        self,
        directory: Path,
        history: History,
        *,
        on_front: Callable[[Sequence[Evaluation]], None],
        tidy_workers: Callable[[Sequence[int], Sequence[int]], None],
        emit: Callable[[FatalError], None],
    ) -> None:
        self._store = Store(directory)
        self._problem = history.study.problem
        self._keeps_front = history.study.simulation.keep == "front"
        self._on_front, self._tidy_workers, self._emit = on_front, tidy_workers, emit
        self._front: list[Evaluation] | None = None
        self._ok: set[int] = set()
        self._lock = threading.Lock()
        self._new = list(history.evaluations)
        self._revised = False
        self._forget: list[int] = []
        self._removable = self._store.removable()
        self._removing = 0
        self._task = BackgroundTask("mpp-cleanup", self._work)
        self._task.wake()

    @property
    def front_size(self) -> int | None:
        """The size of the front, or None after a resume until the earlier evaluations are sorted."""
        return None if self._front is None else len(self._front)

    @property
    def backlog(self) -> int:
        """How many work directories wait for a removal that is under way."""
        return self._removing and self._removing + len(self._new)

    def add(
        self, evaluations: Sequence[Evaluation], *, forget: Sequence[int], removable: Iterable[int]
    ) -> None:
        with self._lock:
            self._new += evaluations
            self._forget += forget
            self._removable.update(removable, (evaluation.id for evaluation in evaluations))
            if self._new or self._forget or self._removable:
                self._task.wake()

    def revise(self, evaluations: Sequence[Evaluation]) -> None:
        """Find the front anew among `evaluations`, which replace all that were added before."""
        with self._lock:
            self._new, self._revised = list(evaluations), True
            self._task.wake()

    def close(self, patience: Callable[[], float]) -> None:
        """Finish the pending work. Whatever is left after `patience` seconds is done on the next resume."""
        self._task.close(patience)

    def _work(self) -> float:
        with self._lock:
            new, forget, removable = self._new, self._forget, self._removable
            self._new, self._forget, self._removable = [], [], set()
            if self._revised:
                self._revised, self._front, self._ok = False, None, set()
        rest = _SHORTEST_REST
        try:
            began = time.thread_time()
            off_front = self._update_front(new, removable)
            rest = max(rest, _REST_FACTOR * (time.thread_time() - began))
            self._remove(forget, off_front if self._keeps_front else [])
        except Exception as error:
            self._emit(FatalError(error))
        return rest

    def _update_front(self, new: list[Evaluation], removable: set[int]) -> list[int]:
        """Update the front. Return the `ok` trials off it that are `removable` or were on it before."""
        before = self._front
        front = before or []
        if new:
            front = self._problem.front(front + new)
            self._ok.update(evaluation.id for evaluation in new if evaluation.status == "ok")
        self._front = front
        earlier, now = {each.id for each in before or ()}, {each.id for each in front}
        if before is None or now != earlier:
            self._on_front(front)
        return sorted((removable | earlier) & self._ok - now)

    def _remove(self, forget: list[int], discard: list[int]) -> None:
        if not (forget or discard) or lease.is_lost():
            return
        self._tidy_workers(forget, discard)
        with _log.ignoring_errors("removing stored outcomes"):
            self._store.forget(forget)
        for done, trial_id in enumerate(discard):
            self._removing = len(discard) - done
            with _log.ignoring_errors(f"removing the work directory of trial {trial_id}"):
                for folder in self._store.discard([trial_id]):
                    _log.info("%s stays, because it has changed since its simulation", folder)
        self._removing = 0
