"""The search's side of a run: it takes in results, and proposes while slots are free."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice

from mpp_dist.cluster.events import Warned
from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.history import History, SearchInput, gc_paused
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
from mpp_dist.search.engine import Search, Step, describe_model_error

_LOAD = 0.5
"""The share of its time that the search may work. Nearer to 1, results that come together would queue."""
_IDLE_SHARE = 0.02
"""The share of a simulation's length for which a free slot may wait for its next trial."""
_NEGLIGIBLE = 0.5
"""Idle seconds, summed over the slots, that any proposal may cost. Nobody would trade a worse front for
less, and without it a quick function on a laptop would get no thought at all."""
_ASSUMED_DURATION = 60.0
"""The seconds that a simulation is taken to last until one has finished."""
_RECENT = 64
_MEMORY = 0.95
_MAX_SLOWDOWN = 10.0
_CHECKPOINT_EVERY = 1.0
"""The fewest seconds between checkpoints, which matters when simulations are quick."""
_HEARTBEAT_EVERY = 5.0


class Pacing:
    """Treats the search as the one server of a queue, which each slot joins when its simulation ends."""

    def __init__(self, durations: Iterable[float] = ()) -> None:
        self._durations = deque(durations, maxlen=_RECENT)
        self._proposed_at: dict[int, float] = {}
        self._allowed = self._granted = 1.0
        self._mean_taken = self._mean_granted = 1.0
        """Running means of the recent proposals' times, each as a share of the time that was allowed."""

    def seconds(self, now: float, *, slots: int, idle: int) -> float:
        """Return the CPU seconds for the next proposal, which `idle` of the `slots` are waiting for."""
        slots = max(slots, 1)
        # The first term keeps up with the results. The second limits the mean wait of the idle slots.
        proposals_per_simulation = slots / _LOAD + (idle + 1) / 2 / _IDLE_SHARE
        paced = self._duration(now) / proposals_per_simulation
        self._allowed = max(paced, _NEGLIGIBLE / (slots + idle - 1))
        # The search has no clock, and knows neither how fast this machine is nor who else uses it.
        slowdown = min(max(self._mean_taken / self._mean_granted, 1.0), _MAX_SLOWDOWN)
        self._granted = self._allowed / slowdown
        return self._granted

    def note_proposal(self, trial_id: int, now: float, *, took: float) -> None:
        """Note a proposal that `took` so many seconds on the clock, after the last call of `seconds`."""
        self._proposed_at[trial_id] = now
        taken = min(took / self._allowed, _MAX_SLOWDOWN)
        self._mean_taken += (1 - _MEMORY) * (taken - self._mean_taken)
        self._mean_granted += (1 - _MEMORY) * (self._granted / self._allowed - self._mean_granted)

    def note_result(self, trial_id: int, seconds: float | None) -> None:
        """Note the end of a simulation. A failure counts too, since it frees a slot just the same."""
        self._proposed_at.pop(trial_id, None)
        if seconds is not None:
            self._durations.append(seconds)

    def _duration(self, now: float) -> float:
        """Return the typical length of a simulation.

        The quickest finish first, and failures are quicker still, so the running ones' median age counts too.
        """
        finished = statistics.fmean(self._durations) if self._durations else _ASSUMED_DURATION
        middle = next(islice(self._proposed_at.values(), len(self._proposed_at) // 2, None), now)
        return max(finished, now - middle)


class SearchLoop:
    """Serves one coordinator with a `search` that has had everything in `history`, and announces that."""

    def __init__(self, search: Search, history: History, emit: Callable[[FromSearch], None]) -> None:
        self._search = search
        self._emit = emit
        self._inputs, self._results = len(history.inputs), history.result_count
        self._pacing = Pacing(e.seconds for e in history.evaluations if e.seconds is not None)
        self._wanted = self._slots = 0
        self._warned = self._ended = False
        self._saved_trials: int | None = None
        self._saved_at = self._beat_at = -math.inf
        emit(Restored(search.done))
        self._parallelism = search.parallelism
        emit(Parallelism(self._parallelism, search.round_size))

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
        idle = self._wanted - self._search.count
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
            self._emit(Parallelism(self._parallelism, search.round_size))
        reason = search.stop_reason
        if reason is not None and not self._ended:
            self._checkpoint()
            self._emit(SearchEnded(reason, self._inputs))
        elif search.count != self._saved_trials and now - self._saved_at >= _CHECKPOINT_EVERY:
            self._checkpoint()
        self._ended = reason is not None
        if now - self._beat_at >= _HEARTBEAT_EVERY:
            self._beat_at = now
            self._emit(Heartbeat())

    def _checkpoint(self) -> None:
        self._saved_trials, self._saved_at = self._search.count, time.monotonic()
        self._emit(Checkpoint(self._inputs, self._results, self._search.snapshot()))


@gc_paused()
def restore_search(
    history: History, checkpoint: Checkpoint | None, valid: Callable[[Design], bool] | None = None
) -> Search:
    """Return the search in its state after everything in `history`, without computing any proposal again."""
    study = history.study
    assert study.seed is not None
    search = Search(study.problem, study.search, budget=history.first_budget, seed=study.seed, valid=valid)
    applied, told = history.void_inputs, 0
    if checkpoint is not None and checkpoint.inputs > applied:
        applied, told = checkpoint.inputs, checkpoint.results
        trials = [step.trial for step in _steps(history, applied) if step.trial is not None]
        search.restore(checkpoint.state, trials, history.evaluations[: history.imported + told])
    elif applied:
        told = history.inputs[applied].results
        search.take_over(_steps(history, applied), history.evaluations[: history.imported + told])
    results = history.evaluations[history.imported :]
    for given in history.inputs[applied:]:
        for evaluation in results[told : given.results]:
            search.tell(evaluation)
        told = max(told, given.results)
        apply_input(search, given)
    for evaluation in results[told:]:
        search.tell(evaluation)
    return search


def apply_input(search: Search, given: SearchInput) -> None:
    """Give the search one input. A running search and a replay both get theirs through this."""
    match given.kind:
        case "step":
            search.replay(Step(*given.content))
        case "budget":
            search.set_budget(given.content)
        case "adopt":
            search.adopt(given.content)
        case "request":
            search.request(given.content[0], again=given.content[1])
        case "add":
            search.request(given.content[0], again=True, first=True)
            search.promise(given.content[1])
        case "queue":
            search.queue(given.content[0], first=given.content[1])


def _steps(history: History, inputs: int) -> list[Step]:
    return [Step(*content) for _, kind, content in history.inputs[:inputs] if kind == "step"]
