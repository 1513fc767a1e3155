"""Runs the search on a thread of its own, so that fitting a model never holds up collecting results."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue

from mpp_dist.cluster.events import FatalError, Warned
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.history import History
from mpp_dist.search import Search, Step
from mpp_dist.system.threads import daemon_thread

_CHECKPOINT_EVERY = 1.0
"""The fewest seconds between checkpoints, which matters when generations are quick."""


@dataclass(frozen=True)
class Proposed:
    """The search took a step after receiving `heard` results. The journal may already hold more."""

    step: Step
    heard: int


@dataclass(frozen=True)
class SearchEnded:
    """The search has nothing more to propose and nothing pending."""

    reason: str


SearchEvent = Proposed | SearchEnded | Checkpoint | Warned | FatalError


class Proposer:
    """Runs the search, which nothing else may use after `start`. Results must come in the journal's order."""

    def __init__(self, search: Search, history: History, emit: Callable[[SearchEvent], None]) -> None:
        self._search = search
        self._emit = emit
        self._moves, self._heard, self._proposed = len(history.moves), history.spent, len(history.trials)
        self._wanted = 0
        self._stopping = False
        self._inbox: SimpleQueue[Evaluation | int | None] = SimpleQueue()
        self._thread = daemon_thread("mpp-search", self._main)

    def start(self) -> None:
        self._thread.start()

    def tell(self, evaluation: Evaluation) -> None:
        self._inbox.put(evaluation)

    def want(self, total: int) -> None:
        """Propose until the run has `total` trials. A total stays right while proposals are on their way."""
        self._inbox.put(total)

    def stop(self) -> None:
        """Emit a last checkpoint, unless the search is too busy to give one soon."""
        self._inbox.put(None)
        if self._thread.is_alive():
            self._thread.join(1.0)

    def _main(self) -> None:
        try:
            self._serve()
        except BaseException as error:
            self._emit(FatalError(error))

    def _serve(self) -> None:
        search = self._search
        saved_generation, saved_at, warned = None, -_CHECKPOINT_EVERY, False
        while not self._stopping:
            if search.generation != saved_generation and time.monotonic() - saved_at >= _CHECKPOINT_EVERY:
                saved_generation, saved_at = search.generation, time.monotonic()
                self._checkpoint()
            step = search.ask() if self._proposed < self._wanted and not search.done else None
            if step is not None:
                self._moves += 1
                self._proposed += step.trial is not None
                self._emit(Proposed(step, self._heard))
            if search.guide_error is not None and not warned:
                warned = True
                detail = f"a trial was bred without it, so no result is wrong ({search.guide_error!r})"
                self._emit(Warned("the model failed", detail, lasting=False))
            if search.done:
                self._emit(SearchEnded(search.stop_reason or "the search is done"))
                break
            self._read_inbox(wait=step is None)
        self._checkpoint()

    def _read_inbox(self, *, wait: bool) -> None:
        while wait or not self._inbox.empty():
            message, wait = self._inbox.get(), False
            if message is None:
                self._stopping = True
            elif isinstance(message, int):
                self._wanted = message
            else:
                self._search.tell(message)
                self._heard += 1

    def _checkpoint(self) -> None:
        self._emit(Checkpoint(self._moves, self._heard, self._search.snapshot()))
