"""The functions that a coordinator calls in a Dask worker: admission, one task per trial, and cleanup.

A simulation belongs to the worker's process, and its Dask task only waits for it. So it survives the death of
the coordinator or the scheduler, and the next task for the same trial attaches to it. Arguments and results
are plain data, because the scheduler unpickles them too.
"""

import asyncio
import dataclasses
import functools
import itertools
import json
import math
import pickle
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

from mpp_dist.cluster.scratch import choose_scratch
from mpp_dist.errors import MppError
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.version import __version__

ABANDONED_AFTER = 120.0
"""A worker ends an idle run's processes after this many seconds without a call from its coordinator."""
_WATCH_EVERY = 1.0


@dataclasses.dataclass
class WallTime:
    end: float
    """When the batch system will end this worker, by `time.monotonic`."""

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    @functools.cached_property
    def usable(self) -> float:
        """The time left when the worker was first ready. A new job would have no more than that."""
        return self.left


wall_time: WallTime | None = None
"""This worker's time limit, which is set only in a batch job."""

T = TypeVar("T")


class DaskWorker(Protocol):
    """Dask's worker, which it passes to any function that has a `dask_worker` argument."""

    name: Any
    state: Any


class _CorePool:
    """Counts a worker's free cores. Dask can't: it counts one per task, and forgets a dead client's tasks."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._free = count
        self._changed = threading.Condition()

    def take(self, cores: int, given_up: Callable[[], bool]) -> None:
        with self._changed:
            while self._free < cores and not given_up():
                self._changed.wait(0.5)
            self._free -= cores

    def give(self, cores: int) -> None:
        with self._changed:
            self._free += cores
            self._changed.notify_all()


@dataclasses.dataclass
class _RunningTrial:
    trial: Trial
    key: str
    future: Future[Outcome]


class _WorkerRun:
    """The state that one worker keeps for one run."""

    def __init__(self, store: Store, cores: _CorePool) -> None:
        self.store = store
        self.cores = cores
        self.coordinator = ""
        self.digest = ""
        self.cores_per_simulation = 1
        self.last_contact = time.monotonic()
        self.closed = False
        self.simulators: list[Simulator] = []
        """New trials use the last one. Earlier ones hold the files of simulations that are still running."""
        self.running: dict[int, _RunningTrial] = {}
        self._awake_at = time.monotonic()
        self._longest_gap = math.inf
        self._was_frozen = False

    def admit(self, coordinator: str, patience: float) -> None:
        """Accept tasks from this coordinator only, so that late ones from an earlier one start nothing."""
        self.coordinator = coordinator
        self._longest_gap = max(patience / 2, 3 * _WATCH_EVERY)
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
        simulator, cores = self.simulators[-1], self.cores_per_simulation

        def simulate() -> Outcome:
            self.cores.take(cores, lambda: self.closed)
            try:
                return simulator.run(trial)
            finally:
                self.cores.give(cores)

        future = _in_thread(simulate)
        entry = self.running[trial.id] = _RunningTrial(trial, key, future)
        future.add_done_callback(lambda _: self.running.get(trial.id) is entry and self.running.pop(trial.id))
        return future

    def inventory(self, worker: DaskWorker) -> dict[str, Any]:
        # Running trials are listed first, so one that ends meanwhile is in both lists and not in neither.
        running = [
            (each.trial.id, each.trial.design, each.key if each.key in worker.state.tasks else None)
            for each in list(self.running.values())
        ]
        stored = {trial_id: self.store.read(trial_id) for trial_id in self.store.finished()}
        return {
            "disk": self.store.disk,
            "slots": self.cores.count // self.cores_per_simulation,
            "time_left": wall_time and wall_time.left,
            "wall_time": wall_time and wall_time.usable,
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


# The keys use the worker's name: one process may hold several workers, and ours are recreated to rejoin.
_runs: dict[tuple[str, str], _WorkerRun] = {}
_cores: dict[str, _CorePool] = {}
# Calls from a dead coordinator may still arrive, so only the latest ticket from `greet` is admitted.
_tickets: dict[tuple[str, str], int] = {}
_next_ticket = itertools.count()
_admission_locks: defaultdict[tuple[str, str], threading.Lock] = defaultdict(threading.Lock)


def greet(run: str, dask_worker: DaskWorker) -> dict[str, Any]:
    """Return this worker's version and a ticket. This call comes first, so no version may change it."""
    key = run, str(dask_worker.name)
    if worker_run := _runs.get(key):
        worker_run.last_contact = time.monotonic()
    _tickets[key] = next(_next_ticket)
    digest = worker_run.digest if worker_run and not worker_run.closed else None
    return {"version": __version__, "digest": digest, "ticket": _tickets[key]}


async def admit(run: str, request: bytes, package: bytes | None, dask_worker: DaskWorker) -> bytes:
    """Prepare to simulate for a coordinator. Return this worker's inventory, or why it is unfit."""
    settings, key = json.loads(request), (run, str(dask_worker.name))
    lock = _admission_locks[key]

    def take_over() -> dict[str, Any]:
        with lock:
            if settings["ticket"] != _tickets.get(key):
                return {"overtaken": True}
            worker_run = _prepare(run, settings, package, dask_worker)
            worker_run.admit(settings["coordinator"], settings["patience"])
            return worker_run.inventory(dask_worker)

    try:
        answer = await asyncio.wrap_future(_in_thread(take_over))
    except Exception as error:
        answer = {"unfit": str(error) or repr(error), "study_fault": isinstance(error, MppError)}
    return json.dumps(answer).encode()


def _prepare(run: str, settings: dict[str, Any], package: bytes | None, worker: DaskWorker) -> _WorkerRun:
    name = str(worker.name)
    worker_run = _runs.get((run, name))
    ready = worker_run is not None and not worker_run.closed and worker_run.digest == settings["digest"]
    if package is not None and not ready:
        busy = worker_run if worker_run and worker_run.running and not worker_run.closed else None
        store = busy.store if busy else Store(choose_scratch(run, **settings["scratch"]))
        simulator = Simulator(pickle.loads(package), store, worker=name)
        try:
            simulator.verify()
        except BaseException:
            simulator.close()
            raise
        if (worker_run := busy) is None:
            _drop(run, name)
            worker_run = _runs[run, name] = _WorkerRun(
                store, _cores.setdefault(name, _CorePool(worker.state.nthreads))
            )
            _in_thread(lambda: _watch(run, name))
        worker_run.simulators.append(simulator)
        worker_run.digest = settings["digest"]
    assert worker_run is not None, "the greeting gave a digest, and put off dropping the run"
    worker_run.cores_per_simulation = min(settings["cores"], worker_run.cores.count)
    return worker_run


async def simulate(run: str, coordinator: str, message: bytes) -> tuple[str, Any]:
    """Run a trial as a Dask task, and return the kind of answer and its detail. This never raises."""
    worker_name, key, trial_id, design = json.loads(message)
    trial = Trial(trial_id, design)
    worker_run = _runs.get((run, worker_name))
    if worker_run is None or worker_run.closed:
        return "unknown", None
    if worker_run.coordinator != coordinator:
        return "superseded", None
    if worker_run.was_frozen() and trial.id not in worker_run.running:
        return "unknown", None  # The trial may have gone to another worker meanwhile.
    worker_run.last_contact = time.monotonic()
    future = worker_run.start(trial, key)
    try:
        return "outcome", json.dumps(dataclasses.asdict(await asyncio.wrap_future(future)))
    except InterruptedError:
        return "interrupted", None
    except OutageError as error:
        return "outage", str(error)
    except Exception as error:
        return "broken", str(error) or repr(error)


async def tidy(run: str, forget: list[int], discard: list[int], dask_worker: DaskWorker) -> None:
    """Remove recorded outcomes and unwanted work directories. The call also shows that the run is alive."""
    if worker_run := _runs.get((run, str(dask_worker.name))):
        worker_run.last_contact = time.monotonic()
        await asyncio.wrap_future(_in_thread(lambda: worker_run.tidy(forget, discard)))


async def release(run: str, coordinator: str, dask_worker: DaskWorker) -> bytes:
    """End the run's processes, and return the inventory, which has the outcomes that finished before."""
    name = str(dask_worker.name)
    worker_run = _runs.get((run, name))
    if worker_run is None or worker_run.coordinator not in ("", coordinator):
        return b"null"
    await asyncio.wrap_future(_in_thread(worker_run.close))
    return json.dumps(worker_run.inventory(dask_worker)).encode()


def is_simulating() -> bool:
    return any(worker_run.running for worker_run in list(_runs.values()))


def close_all() -> None:
    """End every simulation of this process, before it exits."""
    for closing in [_in_thread(worker_run.close) for worker_run in list(_runs.values())]:
        closing.result()


def _drop(run: str, name: str) -> None:
    if worker_run := _runs.pop((run, name), None):
        worker_run.close()


def _watch(run: str, name: str) -> None:
    """Check regularly whether this process was frozen, and drop the run once it is abandoned."""
    worker_run = _runs[run, name]
    while _runs.get((run, name)) is worker_run:
        time.sleep(_WATCH_EVERY)
        worker_run.was_frozen()
        if not worker_run.running and time.monotonic() - worker_run.last_contact > ABANDONED_AFTER:
            if _runs.get((run, name)) is worker_run:
                _drop(run, name)
            return


def _in_thread(call: Callable[[], T]) -> Future[T]:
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
