"""What one worker keeps for one run: its simulators, its running trials, and their slots."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from mpp_dist.cluster.resources.allocation import Allocation, SlotQueue
from mpp_dist.cluster.resources.environment import SlotEnvironments
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.simulation.simulator import Simulator, TrialDetails
from mpp_dist.simulation.slot.store import Store

WATCH_EVERY = 1.0

T = TypeVar("T")

Inquiry = Callable[[Allocation, bool, Callable[[], bool]], str | None]
"""Returns what interrupted an attempt, or None. It gets the slot, whether the attempt succeeded, and a
function that says when the answer is no longer needed."""


class JobEndingError(InterruptedError):
    """A simulation was interrupted because its batch job is pre-empted or has lost a node."""


@dataclasses.dataclass
class _HeldTrial:
    trial: Trial
    key: str
    simulator: Simulator
    future: Future[Outcome] = dataclasses.field(init=False)
    allocation: Allocation | None = None
    """This is None while the trial waits for its cores."""
    job_ending: str | None = None


class WorkerRun:
    slots: SlotEnvironments
    """Each admission sets this."""

    def __init__(self, store: Store, queue: SlotQueue, inquiry: Inquiry | None) -> None:
        self.store = store
        self.coordinator = ""
        self.digest = ""
        self.last_contact = time.monotonic()
        self.closed = False
        self.simulators: list[Simulator] = []
        """New trials use the last one. Earlier ones hold the files of simulations that are still running."""
        self.running: dict[int, _HeldTrial] = {}
        self.details: dict[int, tuple[TrialDetails, Allocation]] | None = None
        """For `mpp check`, this collects how each trial's outputs were found, and where it ran."""
        self._queue, self._inquiry = queue, inquiry
        self._ended: set[int] = set()
        self._awake_at = time.monotonic()
        self._longest_gap = math.inf
        self._was_frozen = False

    def admit(self, coordinator: str, patience: float) -> None:
        """Accept tasks from this coordinator only, so that late ones from an earlier one start nothing."""
        self.coordinator, self._ended = coordinator, set()
        self._longest_gap = max(patience / 2, 3 * WATCH_EVERY)
        self._awake_at, self._was_frozen = time.monotonic(), False

    def was_frozen(self) -> bool:
        """Return whether this process has, since admission, been frozen long enough to count as lost."""
        now = time.monotonic()
        if now - self._awake_at > self._longest_gap:
            self._was_frozen = True
        self._awake_at = now
        return self._was_frozen

    def start(self, trial: Trial, key: str) -> Future[Outcome]:
        """Start the trial unless it is already running, and note that the task `key` waits for it."""
        if (held := self.running.get(trial.id)) and held.trial == trial:
            held.key = key
            return held.future
        entry = _HeldTrial(trial, key, self.simulators[-1])
        entry.future = in_thread(functools.partial(self._simulate, entry, self.slots))
        self.running[trial.id] = entry
        entry.future.add_done_callback(
            lambda _: self.running.get(trial.id) is entry and self.running.pop(trial.id)
        )
        return entry.future

    def end(self, trial_id: int, reason: str) -> None:
        """End a trial as failed. One that has not started yet never does."""
        self._ended.add(trial_id)
        held = self.running.get(trial_id)
        while held and not held.future.done() and not held.simulator.end(trial_id, reason):
            time.sleep(0.1)

    def report(self) -> dict[int, dict[str, Any]]:
        """Return the fields of `events.RunningTrial` for each simulation, except the worker's name."""
        states = {simulator: simulator.running() for simulator in list(self.simulators)}
        return {
            trial_id: {**state, "hosts": held.allocation.hosts}
            for trial_id, held in list(self.running.items())
            if held.allocation and (state := states.get(held.simulator, {}).get(trial_id))
        }

    def inventory(self, has_task: Callable[[str], bool]) -> dict[str, Any]:
        # Running trials are listed first, so one that ends meanwhile is in both lists and not in neither.
        running = [
            (each.trial.id, each.trial.design, each.key if has_task(each.key) else None)
            for each in list(self.running.values())
        ]
        stored = {trial_id: self.store.read(trial_id) for trial_id in self.store.finished()}
        return {
            "disk": self.store.disk,
            "running": running,
            "finished": [(i, held[0], dataclasses.asdict(held[1])) for i, held in stored.items() if held],
            "removable": sorted(self.store.removable()),
        }

    def tidy(self, forget: list[int], discard: list[int]) -> None:
        self.store.forget(forget)
        self.store.discard(discard)

    def close(self) -> None:
        self.closed = True
        for simulator in self.simulators:
            simulator.close()

    def _simulate(self, held: _HeldTrial, slots: SlotEnvironments) -> Outcome:
        trial, simulator = held.trial, held.simulator

        def given_up() -> bool:
            return self.closed or trial.id in self._ended

        if (allocation := self._queue.take(slots.shape, given_up)) is None:
            raise InterruptedError("the trial was ended before it started")

        def interruption(ok: bool) -> str | None:
            held.job_ending = self._inquiry(allocation, ok, given_up) if self._inquiry else None
            return held.job_ending

        try:
            held.allocation = allocation
            env, ask = slots.of(allocation), interruption if self._inquiry else None
            if self.details is None:
                return simulator.run(trial, env=env, interruption=ask)
            outcome, details = simulator.explain(trial, env=env, interruption=ask)
            self.details[trial.id] = details, allocation
        except InterruptedError:
            if held.job_ending and not given_up():
                raise JobEndingError(held.job_ending) from None
            raise
        finally:
            self._queue.give_back(allocation)
        return outcome


def in_thread(call: Callable[[], T]) -> Future[T]:
    """Run `call` in a thread that outlives Dask's executors and can't be cancelled through its future."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
