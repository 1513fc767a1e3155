"""Runs one simulation on a study's cluster, outside any run, for `mpp check --cluster`."""

import secrets
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue

from mpp_dist.cluster import events
from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.cluster.dask_backend.pool import Pool
from mpp_dist.cluster.providers.batch.script import JOBS_FOLDER
from mpp_dist.cluster.providers.choose import choose_provider
from mpp_dist.cluster.slot_allocator import Placement
from mpp_dist.errors import RunError
from mpp_dist.evaluation import Task
from mpp_dist.simulation.packaging.package import Bundle, Package
from mpp_dist.simulation.slot.store import STORE_FOLDER, Store
from mpp_dist.study import Study
from mpp_dist.study.cluster import BATCH_KINDS
from mpp_dist.system.atomic import replace_file

_MARKER = f"{STORE_FOLDER}/check"
"""A worker that finds the check's name in this file sees the folder, and simulates in it."""


def simulate_on_cluster(
    study: Study, package: Package, task: Task, folder: Path, say: Callable[[str], None]
) -> events.TaskExplained:
    """Simulate in one batch job, or on one worker. The job is cancelled however this ends."""
    study = study.replace(cluster=study.cluster.as_table() | {"slots": 1})
    provider = choose_provider(study, folder)
    name, store = f"check-{secrets.token_hex(4)}", Store(folder)
    store.create()
    store.forget([task.id])
    replace_file(folder / _MARKER, name.encode())
    place = {"directory": str(folder), "scratch": study.cluster.scratch, "folder": str(study.folder)}
    settings = ExecutionSettings(
        run=name,
        bundle=Bundle({"": package}, {}),
        study=study,
        scratch=place | {"marker": _MARKER},
        disk=store.disk,
        patience=study.cluster.lost_after,
        explain=True,
    )
    inbox: SimpleQueue[events.ClusterEvent] = SimpleQueue()
    pool = Pool(provider, settings, inbox.put)
    pool.start()
    try:
        if explained := _follow(pool, inbox, task, say):
            return explained
    finally:
        pool.release()
        pool.close()
        while not inbox.empty():
            if isinstance(event := inbox.get(), events.Warned):
                say(f"warning: {event.cause}: {event.detail}")
    logs = f"; the job's log is in {folder / JOBS_FOLDER}" if study.cluster.kind in BATCH_KINDS else ""
    raise RunError(f"the simulation was interrupted, as by a wall time or a lack of memory{logs}")


def _follow(
    pool: Pool, inbox: SimpleQueue[events.ClusterEvent], task: Task, say: Callable[[str], None]
) -> events.TaskExplained | None:
    """Send the task to the first worker that is fit. Return None if it comes back with no outcome."""
    address, shown = None, False
    while True:
        try:
            event = inbox.get(timeout=0.5)
        except Empty:
            continue
        match event:
            case events.WorkerJoined() if address is None:
                address = event.address
                pool.submit([Placement(task, address)])
            case events.TasksRunning(tasks=running) if task.id in running and not shown:
                say(f"running on {', '.join(running[task.id].hosts)}, in worker {running[task.id].worker}")
                shown = True
            case events.TaskExplained():
                return event
            case events.WorkerLeft() | events.TaskDropped() if event.address == address:
                return None
            case events.Awaiting(str(text)) | events.Notice(text):
                say(text)
            case events.Warned(cause, detail):
                say(f"warning: {cause}: {detail}")
            case events.FatalError(error):
                raise error
