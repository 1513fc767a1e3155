"""What one worker keeps for one run: its simulators, its running tasks, and their slots."""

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
from mpp_dist.evaluation import Outcome, Task, TaskId
from mpp_dist.simulation.simulator import Simulator, TaskDetails
from mpp_dist.simulation.slot.store import Store

WATCH_EVERY = 1.0

T = TypeVar("T")

Inquiry = Callable[[Allocation, bool, Callable[[], bool]], str | None]
"""Returns what interrupted an attempt, or None. It gets the slot, whether the attempt succeeded, and a
function that says when the answer is no longer needed."""


class JobEndingError(InterruptedError):
    """A simulation was interrupted because its batch job is pre-empted or has lost a node."""


@dataclasses.dataclass
class _HeldTask:
    task: Task
    key: str
    simulator: Simulator
    future: Future[Outcome] = dataclasses.field(init=False)
    allocation: Allocation | None = None
    """This is None while the task waits for its cores."""
    job_ending: str | None = None


class WorkerRun:
    slots: dict[str, SlotEnvironments]
    """Each admission sets this, for the stages that fit on this worker."""

    def __init__(self, store: Store, queue: SlotQueue, inquiry: Inquiry | None) -> None:
        self.store = store
        self.coordinator = ""
        self.digest = ""
        self.last_contact = time.monotonic()
        self.closed = False
        self.simulators: list[dict[str, Simulator]] = []
        """Each set has one for each stage. New tasks use the last set. Earlier ones hold the files of
        simulations that are still running.
        """
        self.running: dict[TaskId, _HeldTask] = {}
        self.details: dict[TaskId, tuple[TaskDetails, Allocation]] | None = None
        """For `mpp check`, this collects how each task's outputs were found, and where it ran."""
        self._queue, self._inquiry = queue, inquiry
        self._ended: set[TaskId] = set()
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

    def start(self, task: Task, key: str) -> Future[Outcome]:
        """Start the task unless it is already running, and note that the future `key` waits for it."""
        if (held := self.running.get(task.id)) and held.task.signature == task.signature:
            held.key = key
            return held.future
        entry = _HeldTask(task, key, self.simulators[-1][task.stage])
        entry.future = in_thread(functools.partial(self._simulate, entry, self.slots[task.stage]))
        self.running[task.id] = entry
        entry.future.add_done_callback(lambda _: self._forget(entry))
        return entry.future

    def _forget(self, held: _HeldTask) -> None:
        if self.running.get(held.task.id) is held:
            del self.running[held.task.id]
        if held.task.stage:
            self._ended.discard(held.task.id)  # A later design may want a shared task under the same id.

    def end(self, task_id: TaskId, reason: str) -> None:
        """End a task as failed. One that has not started yet never does."""
        self._ended.add(task_id)
        held = self.running.get(task_id)
        while held and not held.future.done() and not held.simulator.end(task_id, reason):
            time.sleep(0.1)

    def report(self) -> dict[TaskId, dict[str, Any]]:
        """Return the fields of `events.RunningTrial` for each simulation, except the worker's name."""
        states = {simulator: simulator.running() for simulator in self._all_simulators()}
        return {
            task_id: {**state, "hosts": held.allocation.hosts}
            for task_id, held in list(self.running.items())
            if held.allocation and (state := states.get(held.simulator, {}).get(task_id))
        }

    def inventory(self, has_task: Callable[[str], bool]) -> dict[str, Any]:
        # Running tasks are listed first, so one that ends meanwhile is in both lists and not in neither.
        running = [
            (each.task.id, each.task.signature, each.key if has_task(each.key) else None)
            for each in list(self.running.values())
        ]
        stored = {task_id: self.store.read(task_id) for task_id in self.store.finished()}
        return {
            "disk": self.store.disk,
            "running": running,
            "finished": [(i, held[0], dataclasses.asdict(held[1])) for i, held in stored.items() if held],
            "removable": list(self.store.removable()),
        }

    def tidy(self, forget: list[TaskId], discard: list[TaskId]) -> None:
        self.store.forget(forget)
        self.store.discard(discard)

    def close(self) -> None:
        self.closed = True
        for simulator in self._all_simulators():
            simulator.close()

    def _all_simulators(self) -> list[Simulator]:
        return [simulator for each in list(self.simulators) for simulator in each.values()]

    def _simulate(self, held: _HeldTask, slots: SlotEnvironments) -> Outcome:
        task, simulator = held.task, held.simulator

        def given_up() -> bool:
            return self.closed or task.id in self._ended

        if (allocation := self._queue.take(slots.shape, given_up)) is None:
            raise InterruptedError("the trial was ended before it started")

        def interruption(ok: bool) -> str | None:
            held.job_ending = self._inquiry(allocation, ok, given_up) if self._inquiry else None
            return held.job_ending

        try:
            held.allocation = allocation
            env, ask = slots.of(allocation), interruption if self._inquiry else None
            if self.details is None:
                return simulator.run(task, env=env, interruption=ask)
            outcome, details = simulator.explain(task, env=env, interruption=ask)
            self.details[task.id] = details, allocation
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
