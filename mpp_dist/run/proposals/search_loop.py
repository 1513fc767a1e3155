"""The search's side of a run: it takes in results, and proposes while slots are free."""

import math
import time
from collections import deque
from collections.abc import Callable

from mpp_dist.cluster.events import Warned
from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.history import History
from mpp_dist.run.proposals.messages import (
    FromSearch,
    Heartbeat,
    Parallelism,
    Proposed,
    Quit,
    Restored,
    SearchEnded,
    ToSearch,
    Update,
)
from mpp_dist.run.proposals.pacing import Pacing
from mpp_dist.run.proposals.restoring import apply_input
from mpp_dist.search.engine import Search, describe_model_error

_CHECKPOINT_EVERY = 1.0
"""The fewest seconds between checkpoints, which matters when simulations are quick."""
_HEARTBEAT_EVERY = 5.0


class SearchLoop:
    """Serves one coordinator with a `search` that has had everything in `history`, and announces that."""

    def __init__(self, search: Search, history: History, emit: Callable[[FromSearch], None]) -> None:
        self._search = search
        self._emit = emit
        self._inputs, self._results = len(history.inputs), history.spent
        self._pacing = Pacing(e.seconds for e in history.evaluations if e.seconds is not None)
        self._wanted = self._slots = 0
        self._warned = self._ended = False
        self._saved_trials: int | None = None
        self._saved_at = self._beat_at = -math.inf
        emit(Restored(search.done))
        self._parallelism = search.parallelism
        emit(Parallelism(self._parallelism))

    def serve(self, receive: Callable[[float], ToSearch | None]) -> None:
        """Run until `Quit`. `receive` returns the next message, or None after waiting the given seconds."""
        while True:
            stepped = self._step()
            self._report()
            message = receive(0 if stepped else _HEARTBEAT_EVERY)
            while message is not None:
                if isinstance(message, Quit):
                    self._checkpoint()
                    return
                self._update(message)
                message = receive(0)

    def _update(self, update: Update) -> None:
        results = deque(update.evaluations)
        for given in update.inputs:
            while self._results < given.results:
                self._tell(results.popleft())
            apply_input(self._search, given)
            self._inputs += 1
            self._ended = False
        for evaluation in results:
            self._tell(evaluation)
        self._wanted, self._slots = update.wanted, update.slots

    def _tell(self, evaluation: Evaluation) -> None:
        self._search.tell(evaluation)
        self._pacing.note_result(evaluation.id, evaluation.seconds)
        self._results += 1

    def _step(self) -> bool:
        idle = self._wanted - self._search.spent
        if idle <= 0 or self._search.done:
            return False
        began = time.monotonic()
        step = self._search.ask(self._pacing.seconds(began, slots=self._slots, idle=idle))
        if step is None:
            return False
        self._emit(Proposed(step, self._results, self._inputs))
        self._inputs += 1
        if step.trial is not None:
            now = time.monotonic()
            self._pacing.note_proposal(step.trial.id, now, took=now - began)
        return True

    def _report(self) -> None:
        search, now = self._search, time.monotonic()
        if search.model_error is not None and not self._warned:
            self._warned = True
            detail = describe_model_error(search.model_error)
            self._emit(Warned("the model failed", detail, lasting=False))
        if search.parallelism != self._parallelism:
            self._parallelism = search.parallelism
            self._emit(Parallelism(self._parallelism))
        reason = search.stop_reason
        if reason is not None and not self._ended:
            self._checkpoint()
            self._emit(SearchEnded(reason, self._inputs))
        elif search.spent != self._saved_trials and now - self._saved_at >= _CHECKPOINT_EVERY:
            self._checkpoint()
        self._ended = reason is not None
        if now - self._beat_at >= _HEARTBEAT_EVERY:
            self._beat_at = now
            self._emit(Heartbeat())

    def _checkpoint(self) -> None:
        self._saved_trials, self._saved_at = self._search.spent, time.monotonic()
        self._emit(Checkpoint(self._inputs, self._results, self._search.snapshot()))
