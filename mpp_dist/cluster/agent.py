"""What runs in a Dask worker for a coordinator: admission, one task per trial, and tidying up.

A run's simulations belong to the worker's process, not to Dask's tasks. A task only waits for one. So they
go on when the coordinator or the scheduler dies, and the next task for the same trial joins them.
Arguments and results are plain data, because the scheduler unpickles them too.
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
"""Seconds without a word from its coordinator, after which a run with nothing to do loses its processes."""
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
        """What was left when the worker was first ready. A new job would have no more than that."""
        return self.left


wall_time: WallTime | None = None
"""A batch job's program sets it."""

T = TypeVar("T")


class Worker(Protocol):
    """Dask's worker, which it passes to any function that has a `dask_worker` argument."""

    name: Any
    state: Any


class _CorePool:
    """A worker's cores. Dask can't guard them: it forgets tasks whose client died, and counts each as one."""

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
    """One run on one worker."""

    def __init__(self, store: Store, cores: _CorePool) -> None:
        self.store = store
        self.cores = cores
        self.coordinator = ""
        self.digest = ""
        self.cores_each = 1
        self.heard = time.monotonic()
        self.closed = False
        self.simulators: list[Simulator] = []
        """The last is current. Earlier ones have the files and settings of simulations that still run."""
        self.running: dict[int, _RunningTrial] = {}
        self._awake_at = time.monotonic()
        self._longest_gap = math.inf
        self._was_frozen = False

    def admit(self, coordinator: str, patience: float) -> None:
        """From here on, tasks that an earlier coordinator left on their way start nothing."""
        self.coordinator = coordinator
        self._longest_gap = max(patience / 2, 3 * _WATCH_EVERY)
        self._awake_at, self._was_frozen = time.monotonic(), False

    def was_frozen(self) -> bool:
        """Whether this process has been frozen, since its admission, for long enough to be given up."""
        now = time.monotonic()
        if now - self._awake_at > self._longest_gap:
            self._was_frozen = True
        self._awake_at = now
        return self._was_frozen

    def start(self, trial: Trial, key: str) -> Future[Outcome]:
        """The trial's simulation, which the task `key` waits for from now on."""
        if (held := self.running.get(trial.id)) and held.trial == trial:
            held.key = key
            return held.future
        simulator, cores = self.simulators[-1], self.cores_each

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

    def inventory(self, worker: Worker) -> dict[str, Any]:
        # Running first: a trial that ends between the two looks is then in both, not in neither.
        running = [
            (each.trial.id, each.trial.design, each.key if each.key in worker.state.tasks else None)
            for each in list(self.running.values())
        ]
        stored = {trial_id: self.store.read(trial_id) for trial_id in self.store.finished()}
        return {
            "disk": self.store.disk,
            "slots": self.cores.count // self.cores_each,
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


# By worker name, since Dask may put several workers in one process, and ours are made anew to rejoin.
_runs: dict[tuple[str, str], _WorkerRun] = {}
_cores: dict[str, _CorePool] = {}
# A dead coordinator's calls may still be on their way, or at work. The one that greeted last has the say.
_tickets: dict[tuple[str, str], int] = {}
_next_ticket = itertools.count()
_admitting: defaultdict[tuple[str, str], threading.Lock] = defaultdict(threading.Lock)


def greet(run: str, dask_worker: Worker) -> dict[str, Any]:
    """The first call, and so the same in every version."""
    key = run, str(dask_worker.name)
    if served := _runs.get(key):
        served.heard = time.monotonic()
    _tickets[key] = next(_next_ticket)
    digest = served.digest if served and not served.closed else None
    return {"version": __version__, "digest": digest, "ticket": _tickets[key]}


async def admit(run: str, request: bytes, package: bytes | None, dask_worker: Worker) -> bytes:
    """Get ready to simulate for a coordinator, and tell it what this worker holds, or why it is unfit."""
    settings, key = json.loads(request), (run, str(dask_worker.name))
    lock = _admitting[key]

    def take_over() -> dict[str, Any]:
        with lock:
            if settings["ticket"] != _tickets.get(key):
                return {"overtaken": True}
            served = _prepare(run, settings, package, dask_worker)
            served.admit(settings["coordinator"], settings["patience"])
            return served.inventory(dask_worker)

    try:
        answer = await asyncio.wrap_future(_in_thread(take_over))
    except Exception as error:
        answer = {"unfit": str(error) or repr(error), "study_fault": isinstance(error, MppError)}
    return json.dumps(answer).encode()


def _prepare(run: str, settings: dict[str, Any], package: bytes | None, worker: Worker) -> _WorkerRun:
    name = str(worker.name)
    served = _runs.get((run, name))
    ready = served is not None and not served.closed and served.digest == settings["digest"]
    if package is not None and not ready:
        busy = served if served and served.running and not served.closed else None
        store = busy.store if busy else Store(choose_scratch(run, **settings["scratch"]))
        simulator = Simulator(pickle.loads(package), store, worker=name)
        try:
            simulator.verify()
        except BaseException:
            simulator.close()
            raise
        if (served := busy) is None:
            _drop(run, name)
            served = _runs[run, name] = _WorkerRun(
                store, _cores.setdefault(name, _CorePool(worker.state.nthreads))
            )
            _in_thread(lambda: _watch(run, name))
        served.simulators.append(simulator)
        served.digest = settings["digest"]
    assert served is not None, "the greeting gave a digest, and put off dropping the run"
    served.cores_each = min(settings["cores"], served.cores.count)
    return served


async def simulate(run: str, coordinator: str, message: bytes) -> tuple[str, Any]:
    """Run a trial as its Dask task. Return a kind of answer and its detail, and never raise."""
    worker_name, key, trial_id, design = json.loads(message)
    trial = Trial(trial_id, design)
    served = _runs.get((run, worker_name))
    if served is None or served.closed:
        return "unknown", None
    if served.coordinator != coordinator:
        return "superseded", None
    if served.was_frozen() and trial.id not in served.running:
        return "unknown", None  # The trial may have gone to another worker meanwhile.
    served.heard = time.monotonic()
    future = served.start(trial, key)
    try:
        return "outcome", json.dumps(dataclasses.asdict(await asyncio.wrap_future(future)))
    except InterruptedError:
        return "interrupted", None
    except OutageError as error:
        return "outage", str(error)
    except Exception as error:
        return "broken", str(error) or repr(error)


async def tidy(run: str, forget: list[int], discard: list[int], dask_worker: Worker) -> None:
    """Drop outcomes that the journal has, and work directories that nobody wants. Also a sign of life."""
    if served := _runs.get((run, str(dask_worker.name))):
        served.heard = time.monotonic()
        await asyncio.wrap_future(_in_thread(lambda: served.tidy(forget, discard)))


async def release(run: str, coordinator: str, dask_worker: Worker) -> bytes:
    """End the run's processes, and hand over what finished before they ended."""
    name = str(dask_worker.name)
    served = _runs.get((run, name))
    if served is None or served.coordinator not in ("", coordinator):
        return b"null"
    await asyncio.wrap_future(_in_thread(served.close))
    return json.dumps(served.inventory(dask_worker)).encode()


def is_simulating() -> bool:
    return any(served.running for served in list(_runs.values()))


def close_all() -> None:
    """End every simulation of this process, before it exits."""
    for closing in [_in_thread(served.close) for served in list(_runs.values())]:
        closing.result()


def _drop(run: str, name: str) -> None:
    if served := _runs.pop((run, name), None):
        served.close()


def _watch(run: str, name: str) -> None:
    """Keep a host's sense of time, and drop it once it is abandoned."""
    served = _runs[run, name]
    while _runs.get((run, name)) is served:
        time.sleep(_WATCH_EVERY)
        served.was_frozen()
        if not served.running and time.monotonic() - served.heard > ABANDONED_AFTER:
            if _runs.get((run, name)) is served:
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
