"""Runs one design's tasks on a study's cluster, outside any run, for `mpp check --cluster`."""

import contextlib
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from queue import Empty, SimpleQueue

from mpp_dist.cluster import events
from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.cluster.dask_backend.pool import Pool
from mpp_dist.cluster.providers.batch.script import JOBS_FOLDER
from mpp_dist.cluster.providers.choose import choose_provider
from mpp_dist.cluster.slot_allocator import Demand, Placement
from mpp_dist.errors import RunError
from mpp_dist.evaluation import Task
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.slot.store import STORE_FOLDER, Store
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS
from mpp_dist.study.stages import slot_cores
from mpp_dist.system.atomic import replace_file

_MARKER = f"{STORE_FOLDER}/check"
"""A worker that finds the check's name in this file sees the folder, and simulates in it."""


@contextlib.contextmanager
def cluster_for_one_trial(
    study: Study, bundle: Bundle, folder: Path, say: Callable[[str], None]
) -> Iterator[Callable[[Task], events.TaskExplained]]:
    """Yield a function that runs a task in a batch job, or on a worker. Jobs end however this ends."""
    study = study.replace(cluster=study.cluster.as_table() | {"slots": 1})
    provider = choose_provider(study, folder)
    name, store = f"check-{secrets.token_hex(4)}", Store(folder)
    store.create()
    replace_file(folder / _MARKER, name.encode())
    place = {"directory": str(folder), "scratch": study.cluster.scratch, "folder": str(study.folder)}
    settings = ExecutionSettings(
        run=name,
        bundle=bundle,
        study=study,
        scratch=place | {"marker": _MARKER},
        disk=store.disk,
        patience=study.cluster.lost_after,
        explain=True,
    )
    inbox: SimpleQueue[events.ClusterEvent] = SimpleQueue()
    pool = Pool(provider, settings, inbox.put)
    workers: dict[str, events.WorkerJoined] = {}

    def simulate(task: Task) -> events.TaskExplained:
        store.forget([task.id])
        pool.demand(_demand(study, task.stage))
        if explained := _follow(pool, inbox, workers, task, say):
            return explained
        logs = f"; the job's log is in {folder / JOBS_FOLDER}" if study.cluster.kind in BATCH_KINDS else ""
        raise RunError(f"the simulation was interrupted, as by a wall time or a lack of memory{logs}")

    pool.demand(_demand(study, next(iter(study.pipeline))))
    pool.start()
    try:
        yield simulate
    finally:
        pool.release()
        pool.close()
        while not inbox.empty():
            if isinstance(event := inbox.get(), events.Warned):
                say(f"warning: {event.cause}: {event.detail}")


def _demand(study: Study, stage: str) -> Demand:
    """Return the demand of one task of a stage."""
    return Demand(
        study.pipeline[stage].shape[0] // slot_cores(study.pipeline, study.cluster), {}, tasks={stage: 1}
    )


def _follow(
    pool: Pool,
    inbox: SimpleQueue[events.ClusterEvent],
    workers: dict[str, events.WorkerJoined],
    task: Task,
    say: Callable[[str], None],
) -> events.TaskExplained | None:
    """Send the task to the first worker that has room for it. Return None if it comes back with no outcome.

    `workers` has those that have joined, by address, and is kept up to date.
    """
    address, shown, told_to_wait = None, False, False
    while True:
        if address is None and inbox.empty():
            fitting = (at for at, each in workers.items() if each.fits is None or each.fits[task.stage])
            if address := next(fitting, None):
                pool.submit([Placement(task, address)])
            elif workers and not told_to_wait:
                say(f"waiting for a worker that is large enough for stage {task.stage}")
                told_to_wait = True
        try:
            event = inbox.get(timeout=0.5)
        except Empty:
            continue
        match event:
            case events.WorkerJoined():
                workers[event.address] = event
            case events.TasksRunning(tasks=running) if task.id in running and not shown:
                say(f"running on {', '.join(running[task.id].hosts)}, in worker {running[task.id].worker}")
                shown = True
            case events.TaskExplained():
                return event
            case events.WorkerLeft() | events.TaskDropped() if event.address == address:
                return None
            case events.WorkerLeft():
                workers.pop(event.address, None)
            case events.Awaiting(str(text)) | events.Notice(text):
                say(text)
            case events.Warned(cause, detail):
                say(f"warning: {cause}: {detail}")
            case events.FatalError(error):
                raise error
