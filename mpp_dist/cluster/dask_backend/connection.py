"""One connection to a scheduler. It tracks the scheduler's workers, and which of them this run can use."""

import asyncio
import json
import re
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import Client

from mpp_dist.cluster import agent, events
from mpp_dist.cluster.dask_backend import admission
from mpp_dist.cluster.dask_backend.demand import MOST_SLOTS, Backlog, OtherRuns
from mpp_dist.cluster.dask_backend.tracked_worker import (
    TrackedWorker,
    WorkerTasks,
    was_told_to_end,
    worker_age,
)
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.sharing import Claim, Usage
from mpp_dist.cluster.slot_allocator import Demand, Placement
from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Outcome, TaskId, task_name
from mpp_dist.simulation.simulator import TaskDetails
from mpp_dist.system import lease
from mpp_dist.system.logs import Logger
from mpp_dist.terminal import counted

_TICK = 0.5
_TICK_WITHOUT_WORKERS = 0.05
_TIDY_EVERY = 20.0
"""Seconds between cleanups on the workers. These calls also keep an idle worker from dropping the run."""
_LOSSES_IN_A_ROW = 5
_IMPOSSIBLE_STEP = (
    r"srun: .*(More processors requested than permitted|Invalid (generic|Trackable) (?i:resource))"
)
"""Slurm's answers to a step that asks for more than its job has, which no wait can cure."""

_log = Logger(__name__)


class Connection:
    """Admits workers and sends them tasks. All methods run on the pool's event loop."""

    def __init__(
        self,
        client: Client,
        provider: Provider,
        settings: admission.ExecutionSettings,
        emit: Callable[[events.ClusterEvent], None],
    ) -> None:
        self._client: Any = client
        self._provider = provider
        self._settings = settings
        self._emit = emit
        self._workers: dict[str, TrackedWorker] = {}
        self._other_runs = OtherRuns(client, settings.run)
        self._backlog = Backlog(client, settings.coordinator)
        self._share: events.ShareChanged | None = None
        self._forget: list[TaskId] = []
        self._discard: list[TaskId] = []
        self._releasing = False
        self._clock = 0.0
        """This counts only time awake, so that suspending this process makes no worker look frozen."""
        self._fit_at = self._tidied_at = self._admitting_at = 0.0
        self._without_room = dict(settings.study.pipeline)
        """The stages that have fitted on no worker so far."""

    async def watch(self, demand: Callable[[], Demand]) -> str:
        """Follow the workers until the scheduler is lost, and return how it was lost."""
        stream = self._client.scheduler_comm
        awaited: str | None = ""
        while True:
            began = time.monotonic()
            try:
                listed = await asyncio.wait_for(self._list_workers(demand()), self._settings.patience)
            except TimeoutError:
                return f"no answer for {self._settings.patience:g} s"
            except Exception as error:
                return str(error) or type(error).__name__
            # A client reconnects by itself, but its futures are gone by then.
            if self._client.scheduler_comm is not stream:
                return "the connection broke"
            if not self._releasing:
                await self._update_workers(listed)
                text = await self._provider.maintain([worker.name for worker in self._workers.values()])
                if awaited != (awaited := text or self._awaited()):
                    self._emit(events.Awaiting(awaited))
            await asyncio.sleep(_TICK if self._workers or self._clock > 5 else _TICK_WITHOUT_WORKERS)
            awake = min(time.monotonic() - began, 3 * _TICK)
            self._clock += awake
            self._emit(events.TimePassed(awake))

    def submit(self, placements: Sequence[Placement]) -> None:
        for placement in placements:
            worker = self._workers.get(placement.address)
            # If the worker is gone, its `WorkerLeft` event is on the way and requeues the task.
            if worker is not None and worker.disk is not None:
                self._backlog.make_way()
                worker.placed[placement.task.id] = self._spawn(worker, self._simulate(worker, placement))

    def end_task(self, task_id: TaskId, address: str, reason: str) -> None:
        if (worker := self._workers.get(address)) and worker.disk is not None:
            ending = self._run(agent.end_task, address, self._settings.run, task_id, reason)
            self._spawn(worker, _gather_logging_errors(f"ending {task_name(task_id)}", [ending]))

    def tidy(self, forget: Sequence[TaskId], discard: Sequence[TaskId]) -> None:
        self._forget += forget
        self._discard += discard

    def retire(self, address: str, *, died: bool = False) -> None:
        if (worker := self._workers.get(address)) and not worker.retired:
            self._dismiss(address, died=died, orderly=True)
            worker.retired = True
            self._spawn(worker, self._provider.replace(worker.name))

    async def release(self) -> None:
        self._releasing = True
        if await asyncio.to_thread(lease.may_have_successor):
            return  # The simulations now belong to the coordinator that has taken the run over.

        async def release(address: str) -> None:
            answer = await self._run(agent.release, address, self._settings.run, self._settings.coordinator)
            if (inventory := json.loads(answer)) is not None:
                for task_id, (design, outcome) in admission.read_inventory(inventory).finished.items():
                    self._emit(events.TaskFinished(task_id, outcome, design))

        present = [address for address, worker in self._workers.items() if not worker.retired]
        await _gather_logging_errors("ending a worker's simulations", map(release, present))

    async def leave(self) -> None:
        remote = [address for address, worker in self._workers.items() if self._has_other_disk(worker)]
        await asyncio.gather(self._tidy(remote), self._other_runs.leave())

    async def close(self) -> None:
        for address in list(self._workers):
            self._dismiss(address, died=False)
        with _log.ignoring_errors("closing the connection to the scheduler"):
            await asyncio.wait_for(self._client.close(), 1)

    async def _list_workers(self, demand: Demand) -> dict[str, Any]:
        if not self._releasing:
            await self._claim_share(demand)
            self._tell_provider(demand)
            if self._provider.may_adapt:
                await self._show_backlog(demand)
        workers: dict[str, Any] = (await self._client.scheduler.identity(n_workers=-1))["workers"]
        return workers

    def _usable(self) -> dict[str, admission.Admitted]:
        return {
            address: worker.admitted
            for address, worker in self._workers.items()
            if worker.admitted and worker.disk is not None and worker.status == "running"
        }

    async def _claim_share(self, demand: Demand) -> None:
        """Tell the other runs what this run could use, and report its share."""
        shape, usable = self._settings.shape, self._usable()
        sizes = {at: Usage(each.cores, len(each.gpus), demand.busy.get(at, 0)) for at, each in usable.items()}
        slots = await self._other_runs.poll(Claim(shape.cores, shape.gpus, demand.slots, sizes), self._clock)
        halted = {address: 0 for address, worker in self._workers.items() if worker.status != "running"}
        share = events.ShareChanged(halted if slots is None else slots, alone=slots is None)
        if share != self._share:
            self._share = share
            self._emit(share)

    def _tell_provider(self, demand: Demand) -> None:
        """Say which workers are idle and how many of the last tasks lack one, so that jobs can end."""
        unused = (self._workers[address] for address in self._usable() if address not in demand.busy)
        idle = [worker.name for worker in unused if worker.is_idle(self._clock)]
        unplaced = max(0, demand.slots - sum(demand.busy.values())) if demand.last else None
        self._provider.note_tasks(demand.tasks)
        self._provider.note_demand(idle, unplaced, draining=demand.draining)

    async def _show_backlog(self, demand: Demand) -> None:
        """Let an adaptive cluster see how many more cores this run could use."""
        wanted = min(demand.slots, self._settings.study.most_slots or MOST_SLOTS)
        # Dask counts one core for each future, and takes away a worker that waits for its first.
        missing = wanted * self._settings.shape.cores - sum(len(w.placed) for w in self._workers.values())
        # With no worker to go by, it would start one for each core, and then close all that are idle.
        await self._backlog.show(missing if self._workers else min(wanted, 1))

    async def _update_workers(self, listed: dict[str, Any]) -> None:
        for address in self._workers.keys() - listed.keys():
            gone = self._workers[address]
            orderly = gone.disk is not None and await was_told_to_end(self._client, address)
            if orderly:
                _log.info("worker %s was told to end", gone.name)
            if gone.disk is not None and (gone.placed or not orderly):
                self._emit(events.Notice(f"worker {gone.name} is gone; its trials run again for free"))
            self._dismiss(address, died=True, orderly=orderly)
            del self._workers[address]
        for address, facts in listed.items():
            heartbeat = facts["last_seen"]
            if (worker := self._workers.get(address)) is None:
                name = str(facts["name"])
                tasks = WorkerTasks(self._client, address, name, self._settings)
                worker = self._workers[address] = TrackedWorker(address, name, tasks, heartbeat, self._clock)
            if heartbeat != worker.heartbeat:
                worker.heartbeat, worker.heartbeat_at = heartbeat, self._clock
            if worker.status != facts["status"]:
                self._note_status(worker, facts["status"])
            silent = self._clock - worker.heartbeat_at > self._settings.patience
            if self._provider.may_be_suspended(worker.name, silent=silent):
                continue
            if silent:
                if worker.disk is not None or worker.waits:
                    self._emit(
                        events.Notice(
                            f"worker {worker.name} has been silent for {self._settings.patience:g} s"
                        )
                    )
                    self._dismiss(address, died=True)
                    await self._provider.replace(worker.name)
            elif worker.disk is None and not (worker.waits or worker.unfit or worker.retired):
                self._spawn(worker, self._admit(address, worker))
            elif worker.report_is_due(self._clock, len(self._workers)):
                self._spawn(worker, worker.report(self._run, self._settings.run, self._clock, self._emit))
        self._stop_if_none_is_fit()
        self._stop_if_a_stage_has_no_room()
        admitted = [address for address, worker in self._workers.items() if worker.disk is not None]
        if self._clock - self._tidied_at > _TIDY_EVERY:
            self._tidied_at, due = self._clock, admitted
        else:
            # Work directories are removed at once, or quick simulations would fill a small scratch disk.
            remote = {self._workers[a].disk: a for a in admitted if self._has_other_disk(self._workers[a])}
            due = list(remote.values()) if self._discard else []
        if due:
            self._spawn(self._workers[due[0]], self._tidy(due))

    def _awaited(self) -> str | None:
        workers = self._workers.values()
        if statuses := {worker.status for worker in workers if worker.disk is not None}:
            return "waiting for Dask to resume its paused workers" if statuses == {"paused"} else None
        if workers and all(worker.retired for worker in workers):
            return "waiting for new workers, as these are about to end"
        loading = any(worker.waits for worker in workers)
        return "loading the simulation" if loading else "waiting for a worker that is fit"

    def _stop_if_none_is_fit(self) -> None:
        faults = [worker.unfit for worker in self._workers.values() if worker.unfit]
        if not faults or len(faults) < len(self._workers):
            self._fit_at = self._clock
        elif not self._provider.remote:
            raise (StudyError if faults[0].study_fault else RunError)(str(faults[0]))
        elif self._clock - self._fit_at > self._settings.patience:
            raise RunError(f"no worker can run this study: {faults[0]}")

    def _stop_if_a_stage_has_no_room(self) -> None:
        """Stop once no more workers join, if none is large enough. Our own are sized for the stages."""
        if not (self._provider.may_adapt and self._usable()):
            self._admitting_at = self._clock
        elif self._without_room and self._clock - self._admitting_at > self._settings.patience:
            name, stage = next(iter(self._without_room.items()))
            cores, _, gpus = stage.shape
            size = counted(cores, "core") + (f" and {counted(gpus, 'GPU')}" if gpus else "")
            raise RunError(
                f"no worker is large enough for stage {name}, which needs {size} on one host. "
                f"Start such a worker, or lower the numbers under [{stage.table}], and resume."
            )

    async def _admit(self, address: str, worker: TrackedWorker) -> None:
        try:
            admitted = await admission.admit(self._run, address, self._settings)
            joined = admitted.joined
            if admitted.lifetime:
                age = await worker_age(self._client, address, worker.heartbeat)
                joined = replace(joined, time_left=None if age is None else admitted.lifetime - age)
            self._refuse_shared_gpus(admitted)
        except admission.WorkerRejectedError as unfit:
            self._leave_out(address, unfit)
        except Exception as error:
            _log.info("admitting worker %s failed: %r", worker.name, error)
            # A dead worker or link shows in the next listing. If it stays listed, a firewall is likely.
            worker.unreached_since = worker.unreached_since or self._clock
            if self._clock - worker.unreached_since > self._settings.patience:
                reason = f"the scheduler can't call it at {address} ({error}); check its --host and firewall"
                self._leave_out(address, admission.WorkerRejectedError(reason))
            await asyncio.sleep(_TICK)
        else:
            worker.disk, worker.admitted, worker.unreached_since = joined.inventory.disk, admitted, None
            worker.admitted_at = self._admitting_at = self._clock
            for stage in (name for name, count in (joined.fits or {}).items() if count):
                self._without_room.pop(stage, None)
            _log.info("worker %s joined from %s; slots: %d", worker.name, address, joined.slots)
            self._provider.note_admission(worker.name, None)
            self._emit(joined)

    def _refuse_shared_gpus(self, new: admission.Admitted) -> None:
        needs_gpus = any(stage.shape[2] for stage in self._settings.study.pipeline.values())
        for other in self._workers.values() if needs_gpus else ():
            if other.disk is not None and other.admitted and other.admitted.gpus & new.gpus:
                raise admission.WorkerRejectedError(
                    f"it has the same GPUs as worker {other.name}; start one worker on each host, "
                    "or give each its own CUDA_VISIBLE_DEVICES"
                )

    def _note_status(self, worker: TrackedWorker, status: str) -> None:
        worker.status = status
        if status == "paused":
            detail = (
                f"Dask has paused {worker.name}, as it does when a worker nears its memory limit; "
                "it gets no trials until it resumes, so free its memory or raise its --memory-limit"
            )
            self._emit(events.Warned("a worker is paused", detail, lasting=False))

    def _leave_out(self, address: str, unfit: admission.WorkerRejectedError) -> None:
        worker = self._workers[address]
        worker.unfit = unfit
        if self._provider.remote:
            self._emit(events.Warned(f"worker {worker.name} is left out", str(unfit), lasting=False))
        self._provider.note_admission(worker.name, str(unfit))
        self._dismiss(address, died=False)

    async def _simulate(self, worker: TrackedWorker, placement: Placement) -> None:
        task, address, key = placement
        try:
            kind, detail = await worker.tasks.simulate(task, key)
            if kind in ("interrupted", "lost"):
                # If the worker is gone too, the next listing reports that first.
                await asyncio.sleep(2 * _TICK)
        finally:
            if worker.placed.get(task.id) is asyncio.current_task():
                del worker.placed[task.id]
        if kind not in ("outcome", "explained"):
            _log.info(
                "%s came back from %s with no outcome: %s %s",
                task_name(task.id),
                worker.name,
                kind,
                detail or "",
            )
        worker.losses = worker.losses + 1 if kind == "lost" else 0
        if kind == "outcome":
            self._emit(events.TaskFinished(task.id, Outcome.from_table(json.loads(detail))))
        elif kind == "explained":
            outcome, origins, workdir, ranks = json.loads(detail)
            self._emit(
                events.TaskExplained(Outcome.from_table(outcome), TaskDetails(origins, Path(workdir)), ranks)
            )
        elif kind == "job ending":
            self._emit(
                events.Notice(f"{task_name(task.id)} was interrupted: {detail}; it runs again for free")
            )
            self.retire(address, died=True)
        elif kind == "interrupted":
            self._emit(events.TaskDropped(task.id, address))
        elif kind == "outage" and re.search(_IMPOSSIBLE_STEP, detail):
            cure = "Make `options`, `launcher` and the cores and GPUs under [cluster] agree, and resume."
            self._emit(events.FatalError(RunError(f"the ranks don't fit in the job: {detail}\n{cure}")))
        elif kind == "outage":
            self._emit(events.TaskPostponed(task.id, address, detail))
        elif worker.losses >= _LOSSES_IN_A_ROW:
            self._leave_out(address, admission.WorkerRejectedError(f"Dask keeps losing its tasks: {detail}"))
        elif kind in ("unknown", "lost"):
            # The task is not at fault. The worker is admitted again, and then reports its inventory.
            self._dismiss(address, died=False)
        elif kind == "superseded":
            self._emit(
                events.FatalError(
                    RunError("another coordinator of this run, from a copy of it, took its workers")
                )
            )
        else:
            fault = f"the worker can't store a simulation's files: {detail}"
            self._leave_out(
                address, admission.WorkerRejectedError(f"{fault}; free some space, or check that disk")
            )

    def _dismiss(self, address: str, *, died: bool, orderly: bool = False) -> None:
        """Stop using a worker. It is admitted again if it turns out to be alive and fit."""
        worker = self._workers[address]
        worker.unreached_since = None
        for wait in worker.waits:
            wait.cancel()
        worker.placed.clear()
        if worker.disk is not None:
            worker.disk = None
            self._emit(events.WorkerLeft(address, died, orderly))

    async def _tidy(self, addresses: list[str]) -> None:
        forget, discard, self._forget, self._discard = self._forget, self._discard, [], []
        calls, seen_disks = [], set()
        for address in addresses:
            worker = self._workers[address]
            lists = (
                (forget, discard)
                if self._has_other_disk(worker) and worker.disk not in seen_disks
                else ([], [])
            )
            seen_disks.add(worker.disk)
            calls.append(self._run(agent.tidy, address, self._settings.run, *lists))
        await _gather_logging_errors("tidying a worker's disk", calls)

    def _has_other_disk(self, worker: TrackedWorker) -> bool:
        """Return whether a worker's disk differs from the run directory's, which the coordinator tidies."""
        return worker.disk not in (None, self._settings.disk)

    async def _run(self, function: Callable[..., Any], address: str, *arguments: Any) -> Any:
        return (await self._client.run(function, *arguments, workers=[address]))[address]

    def _spawn(self, worker: TrackedWorker, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        wait = asyncio.create_task(work)
        worker.waits.add(wait)
        wait.add_done_callback(worker.waits.discard)
        wait.add_done_callback(self._report_crash)
        return wait

    def _report_crash(self, wait: asyncio.Task[None]) -> None:
        if not wait.cancelled() and (error := wait.exception()):
            self._emit(events.FatalError(error))


async def _gather_logging_errors(doing: str, calls: Iterable[Awaitable[Any]]) -> None:
    for answer in await asyncio.gather(*calls, return_exceptions=True):
        if isinstance(answer, BaseException):
            _log.info("%s failed: %r", doing, answer)
