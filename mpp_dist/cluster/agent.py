"""The functions that a coordinator calls in a Dask worker: admission, one future per task, and cleanup.

A simulation belongs to the worker's process, and its future only waits for it. So it survives the death of
the coordinator or the scheduler, and the next future for the same task attaches to it. Arguments and results
are plain data, because the scheduler unpickles them too.
"""

import asyncio
import dataclasses
import functools
import itertools
import json
import os
import pickle
import socket
import threading
import time
from collections import defaultdict
from typing import Any, Protocol

from mpp_dist.cluster.resources.allocation import SlotQueue, SlotShape
from mpp_dist.cluster.resources.environment import Hardware, SlotEnvironments
from mpp_dist.cluster.scratch import choose_store
from mpp_dist.cluster.worker_run import WATCH_EVERY, Inquiry, JobEndingError, WorkerRun, in_thread
from mpp_dist.errors import MppError
from mpp_dist.evaluation import Task, TaskId
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.version import __version__

ABANDONED_AFTER = 120.0
"""A worker ends an idle run's processes after this many seconds without a call from its coordinator."""
_JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "JOB_ID", "LSB_JOBID")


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


@dataclasses.dataclass(frozen=True)
class OwnJob:
    """The batch job of ours in which this worker runs."""

    hardware: Hardware
    wall_time: WallTime | None
    inquiry: Inquiry | None
    stages: list[str] | None = None
    """The only stages that it runs, if other jobs are sized for the rest."""


own_job: OwnJob | None = None


class DaskWorker(Protocol):
    """Dask's worker, which it passes to any function that has a `dask_worker` argument."""

    name: Any
    state: Any
    lifetime: float | None


# The keys use the worker's name: one process may hold several workers, and ours are recreated to rejoin.
_runs: dict[tuple[str, str], WorkerRun] = {}
_hardware: dict[str, tuple[Hardware, SlotQueue]] = {}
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
            return _describe(worker_run, dask_worker) | worker_run.inventory(
                dask_worker.state.tasks.__contains__
            )

    try:
        answer = await asyncio.wrap_future(in_thread(take_over))
    except Exception as error:
        answer = {"unfit": str(error) or repr(error), "study_fault": isinstance(error, MppError)}
    return json.dumps(answer).encode()


def _prepare(run: str, settings: dict[str, Any], package: bytes | None, worker: DaskWorker) -> WorkerRun:
    name, shapes = str(worker.name), {stage: SlotShape(*each) for stage, each in settings["shapes"].items()}
    if name not in _hardware:
        found = own_job.hardware if own_job else Hardware.of_this_host(worker.state.nthreads)
        _hardware.setdefault(name, (found, SlotQueue(found.resources())))
    hardware, queue = _hardware[name]
    if own_job and own_job.stages:
        shapes = {stage: shape for stage, shape in shapes.items() if stage in own_job.stages}
    if not shapes:
        raise OSError("its job was submitted for stages that the study no longer has")
    shortfalls = {stage: hardware.resources().shortfall(shape, stage) for stage, shape in shapes.items()}
    if all(shortfalls.values()):
        raise OSError(next(iter(shortfalls.values())))
    worker_run = _runs.get((run, name))
    ready = worker_run is not None and not worker_run.closed and worker_run.digest == settings["digest"]
    in_use = worker_run if worker_run and (ready or (worker_run.running and not worker_run.closed)) else None
    store = in_use.store if in_use else choose_store(run, **settings["scratch"])
    if settings["shared_disk"] not in (None, store.disk):
        raise OSError(
            f"it doesn't see {settings['scratch']['directory']}, in which stages pass their files on"
        )
    slots = {
        stage: SlotEnvironments(
            hardware,
            shape,
            settings["launcher"],
            store.scratch,
            pin=stage in settings["pin"],
            others_have_gpus=any(gpus for _, _, gpus in settings["shapes"].values()),
        )
        for stage, shape in shapes.items()
        if not shortfalls[stage]
    }
    if package is not None and not ready:
        simulators = _verified_simulators(pickle.loads(package), slots, store, name)
        if (worker_run := in_use) is None:
            _drop(run, name)
            worker_run = _runs[run, name] = WorkerRun(store, queue, own_job.inquiry if own_job else None)
            in_thread(lambda: _watch(run, name))
        worker_run.simulators.append(simulators)
        worker_run.digest = settings["digest"]
    assert worker_run is not None, "the greeting gave a digest, and put off dropping the run"
    worker_run.slots, worker_run.details = slots, {} if settings["explain"] else None
    return worker_run


def _verified_simulators(
    bundle: Bundle, slots: dict[str, SlotEnvironments], store: Store, worker: str
) -> dict[str, Simulator]:
    simulators: dict[str, Simulator] = {}
    try:
        for stage, environments in slots.items():
            simulators[stage] = Simulator(bundle.packages[stage], store, worker=worker)
            simulators[stage].verify(env=environments.first())
    except BaseException:
        for simulator in simulators.values():
            simulator.close()
        raise
    return simulators


def _describe(worker_run: WorkerRun, worker: DaskWorker) -> dict[str, Any]:
    hardware, cores = _hardware[str(worker.name)][0], worker.state.nthreads
    shapes = {stage: each.shape for stage, each in worker_run.slots.items()}
    wall_time = own_job and own_job.wall_time
    # Each job may number its GPUs from 0, so only those of one job on one host can be compared.
    place = [socket.gethostname(), *(os.environ[name] for name in _JOB_VARIABLES if name in os.environ)]
    return {
        "fits": {
            stage: min(hardware.resources().capacity(each), cores // each.cores)
            for stage, each in shapes.items()
        },
        "cores": cores,
        "gpus": ["/".join([*place, gpu]) for gpu in hardware.gpus.ids],
        "time_left": wall_time and wall_time.left,
        "wall_time": wall_time and wall_time.usable,
        "lifetime": worker.lifetime,
    }


async def simulate(run: str, coordinator: str, message: bytes) -> tuple[str, Any]:
    """Run a task, and return the kind of answer and its detail. This never raises."""
    worker_name, key, row = json.loads(message)
    task = Task.from_row(row)
    worker_run = _runs.get((run, worker_name))
    if worker_run is None or worker_run.closed:
        return "unknown", None
    if worker_run.coordinator != coordinator:
        return "superseded", None
    if worker_run.was_frozen() and task.id not in worker_run.running:
        return "unknown", None  # The task may have gone to another worker meanwhile.
    worker_run.last_contact = time.monotonic()
    future = worker_run.start(task, key)
    try:
        outcome = dataclasses.asdict(await asyncio.wrap_future(future))
        if worker_run.details and task.id in worker_run.details:
            details, slot = worker_run.details[task.id]
            return "explained", json.dumps([outcome, details.origins, str(details.workdir), slot.ranks])
        return "outcome", json.dumps(outcome)
    except JobEndingError as error:
        return "job ending", str(error)
    except InterruptedError:
        return "interrupted", None
    except OutageError as error:
        return "outage", str(error)
    except Exception as error:
        return "broken", str(error) or repr(error)


async def report(run: str, with_finished: bool, dask_worker: DaskWorker) -> bytes:
    """Return the states of the run's simulations, and the ids of the tasks that have got here."""

    def look(worker_run: WorkerRun) -> dict[str, Any]:
        held = [*worker_run.running, *(worker_run.store.finished() if with_finished else ())]
        return {"running": list(worker_run.report().items()), "held": held}

    if (worker_run := _runs.get((run, str(dask_worker.name)))) is None:
        return b"null"
    return json.dumps(await asyncio.wrap_future(in_thread(lambda: look(worker_run)))).encode()


def end_task(run: str, task_id: TaskId, reason: str, dask_worker: DaskWorker) -> None:
    """Begin to end a task as failed, or each task of the trial with this id. It may not be running here."""
    if worker_run := _runs.get((run, str(dask_worker.name))):
        of_trial = (each.task.id for each in list(worker_run.running.values()) if each.task.trial == task_id)
        for each in {task_id, *of_trial}:
            in_thread(functools.partial(worker_run.end, each, reason))


async def tidy(run: str, forget: list[TaskId], discard: list[TaskId], dask_worker: DaskWorker) -> None:
    """Remove recorded outcomes and unwanted work directories. The call also shows that the run is alive."""
    if worker_run := _runs.get((run, str(dask_worker.name))):
        worker_run.last_contact = time.monotonic()
        await asyncio.wrap_future(in_thread(lambda: worker_run.tidy(forget, discard)))


async def release(run: str, coordinator: str, dask_worker: DaskWorker) -> bytes:
    """End the run's processes, and return the inventory, which has the outcomes that finished before."""
    name = str(dask_worker.name)
    worker_run = _runs.get((run, name))
    if worker_run is None or worker_run.coordinator not in ("", coordinator):
        return b"null"
    await asyncio.wrap_future(in_thread(worker_run.close))
    return json.dumps(worker_run.inventory(dask_worker.state.tasks.__contains__)).encode()


def is_simulating() -> bool:
    return any(worker_run.running for worker_run in list(_runs.values()))


def close_all() -> None:
    """End every simulation of this process, before it exits."""
    for closing in [in_thread(worker_run.close) for worker_run in list(_runs.values())]:
        closing.result()


def _drop(run: str, name: str) -> None:
    if worker_run := _runs.pop((run, name), None):
        worker_run.close()


def _watch(run: str, name: str) -> None:
    """Check regularly whether this process was frozen, and drop the run once it is abandoned."""
    worker_run = _runs[run, name]
    while _runs.get((run, name)) is worker_run:
        time.sleep(WATCH_EVERY)
        worker_run.was_frozen()
        if not worker_run.running and time.monotonic() - worker_run.last_contact > ABANDONED_AFTER:
            if _runs.get((run, name)) is worker_run:
                _drop(run, name)
            return
