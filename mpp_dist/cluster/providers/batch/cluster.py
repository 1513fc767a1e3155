"""A cluster of batch jobs: a scheduler in this process, and one worker in each job."""

import asyncio
import contextlib
import json
import math
import operator
import os
import socket
import textwrap
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import psutil

from mpp_dist.cluster.dask_backend.contact import new_credentials
from mpp_dist.cluster.dask_backend.nodes import ANY_HOST, LOOPBACK, Scheduler, security, start_scheduler
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.commands import BatchQueue
from mpp_dist.cluster.providers.batch.jobs import LEFT_OUT, PATIENCE, BatchJobs, FalseStart
from mpp_dist.cluster.providers.batch.pools import JobPool, divide_jobs, job_pools
from mpp_dist.cluster.providers.batch.script import CONTACT_FILE, JOBS_FOLDER, saved_pools
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import CommandError
from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
from mpp_dist.errors import RunError, StudyError
from mpp_dist.study import Study
from mpp_dist.study.stages import slot_cores
from mpp_dist.system import lease
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.ownership import remove_control_file

_REQUEUE_SECONDS = 300.0
"""Idle workers wait this long for a coordinator that is a job, as Slurm holds a requeued one for 120 s."""
FIRST_ATTEMPTS = 3
"""A batch system that has never accepted a job is asked this often, in case it was only busy."""
_TICK = 0.25
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
"""Seconds between listings. The pause grows while nothing changes, to spare the site's shared controller."""
_RELEASE_SECONDS = 12.0


class BatchCluster(Provider):
    may_adapt = False

    def __init__(self, study: Study, directory: Path) -> None:
        super().__init__()
        self._study, self._directory = study, directory
        self._queues = [BatchQueue(study, directory, pool) for pool in job_pools(study)]
        self._managers: list[JobManager] = []
        """One for each of the queues, and then one for each pool that only an earlier execution had."""
        self._tasks: Mapping[str, int] | None = None
        self._patience = _REQUEUE_SECONDS if SYSTEMS[study.cluster.kind].id_variable in os.environ else 0
        self._host = _address_on(study.cluster.interface) if study.cluster.interface else ANY_HOST[0]
        self._contact_file = directory / JOBS_FOLDER / CONTACT_FILE
        self._contact = b""
        self._scheduler: Scheduler | None = None
        self._managing: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        credentials = new_credentials()
        self.security = security(credentials)
        self._scheduler = await start_scheduler(self.security, host=self._host)
        everywhere = self._host in ANY_HOST
        port = self._scheduler.port
        self.address = f"tls://{LOOPBACK if everywhere else self._host}:{port}"
        addresses = [f"tls://{host}:{port}" for host in (_own_addresses() if everywhere else [self._host])]
        self._contact = json.dumps(
            {"addresses": addresses, "credentials": credentials, "patience": self._patience}
        ).encode()
        self._managers = await asyncio.to_thread(self._take_over)
        for manager in self._managers if len(self._queues) > 1 else ():
            manager.jobs.hold_back()
        self._managing = [asyncio.create_task(manager.run()) for manager in self._managers]

    async def maintain(self, names: Collection[str]) -> str | None:
        for managing in self._managing:
            if managing.done():
                managing.result()
        connected, texts = {name.removeprefix(WORKER_PREFIX) for name in names}, []
        for manager in self._managers:
            others = (each.jobs.jobs for each in self._managers if each is not manager)
            manager.connected = connected.difference(*others)
            if text := manager.awaited:
                stages = "/".join(manager.pool.stages) if len(self._queues) > 1 else ""
                texts.append(f"{stages}: {text}" if stages else text)
        return "; ".join(texts) or (None if names else "submitting jobs")

    def note_admission(self, name: str, fault: str | None) -> None:
        for manager in self._managers:
            manager.note_admission(name.removeprefix(WORKER_PREFIX), fault)

    def note_tasks(self, tasks: Mapping[str, int] | None) -> None:
        self._tasks = tasks

    def note_demand(self, idle: Collection[str], unplaced: int | None, *, draining: bool) -> None:
        jobs, now = {name.removeprefix(WORKER_PREFIX) for name in idle}, time.monotonic()
        if draining or len(self._queues) == 1:
            if unplaced and self._study.stages:
                unplaced = math.ceil(unplaced / self._slots_in_job())
            for manager in self._managers:
                manager.jobs.wind_down(jobs, unplaced, now, draining=draining)
        elif not any(manager.may_have_old_jobs for manager in self._managers):
            self._follow_demand(jobs, now)

    def may_be_suspended(self, name: str, *, silent: bool) -> bool:
        job_id = name.removeprefix(WORKER_PREFIX)
        return any(manager.jobs.may_be_suspended(job_id, silent=silent) for manager in self._managers)

    async def replace(self, name: str) -> None:
        # Each manager cancels only a job that is listed under its own name.
        for manager in self._managers:
            manager.jobs.dismiss(name.removeprefix(WORKER_PREFIX), time.monotonic())

    async def close(self) -> None:
        try:
            for managing in self._managing:
                managing.cancel()
            await asyncio.gather(*self._managing, return_exceptions=True)
            if self._managing and not self._is_superseded():
                # A job that survives being cancelled ends when it finds this file gone.
                remove_control_file(self._contact_file)
                releases = (manager.release() for manager in self._managers)
                if errors := list(filter(None, await asyncio.gather(*releases, return_exceptions=True))):
                    raise RunError("; ".join(map(str, errors))) from errors[0]
        finally:
            if self._scheduler is not None:
                await self._scheduler.close()

    def _slots_in_job(self) -> int:
        """Return how many slots a job of the only pool can fill, whichever stage's tasks it gets."""
        stages, counts = self._study.pipeline, self._queues[0].pool.stages
        cores = min(count * stages[name].shape[0] for name, count in counts.items())
        return cores // slot_cores(stages, self._study.cluster)

    def _follow_demand(self, idle: Collection[str], now: float) -> None:
        """Size each pool by the tasks of its stages. If nobody has said what those are, it gets one job."""
        managers = self._managers[: len(self._queues)]
        pools, held = [each.pool for each in managers], [len(each.jobs.jobs) for each in managers]
        wanted = [1 if self._tasks is None else pool.jobs_for(self._tasks) for pool in pools]
        spare = [each.jobs.spare(idle, count) for each, count in zip(managers, wanted, strict=True)]
        allowed = divide_jobs(pools, self._study.cluster, held=held, wanted=wanted, spare=spare)
        if any(map(operator.lt, allowed, held)) or any(each.jobs.to_cancel for each in self._managers):
            # A job counts towards the limits until it is known to be ending.
            allowed = [min(most, max(count, 1)) for most, count in zip(allowed, held, strict=True)]
        for manager, count, most in zip(managers, wanted, allowed, strict=True):
            manager.jobs.follow_demand(idle, now, wanted=count, allowed=most)

    def _take_over(self) -> list["JobManager"]:
        """Write the contact file, which also tells the jobs of a killed coordinator where to rejoin."""
        if lease.is_lost():
            raise RunError("another coordinator has taken over this run and its jobs")
        self._contact_file.parent.mkdir(exist_ok=True)
        resumed = self._contact_file.exists()
        replace_file(self._contact_file, self._contact, mode=0o600)
        sizes = {queue: queue.pool.settings.job_count for queue in self._queues}
        for name in saved_pools(self._directory) - {queue.pool.name for queue in sizes} if resumed else ():
            sizes[BatchQueue(self._study, self._directory, JobPool(name, self._study.cluster))] = 0
        return [
            JobManager(queue, size, resumed=resumed, notify=self.notify, is_superseded=self._is_superseded)
            for queue, size in sizes.items()
        ]

    def _is_superseded(self) -> bool:
        if lease.may_have_successor():
            return True
        try:
            return self._contact_file.read_bytes() != self._contact
        except OSError:
            return False


def _interfaces() -> dict[str, str]:
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)
        if address.family == socket.AF_INET
    }


def _address_on(interface: str) -> str:
    interfaces = _interfaces()
    if interface not in interfaces:
        raise StudyError(
            f"cluster.interface: this machine has no IPv4 address on {interface!r}; "
            f"expected one of: {', '.join(interfaces)}"
        )
    return interfaces[interface]


def _own_addresses() -> list[str]:
    """Return this host's addresses. Jobs try each, as a login node's name is often on another network."""
    others = [address for address in _interfaces().values() if not address.startswith("127.")]
    return [socket.gethostname(), *(others or [LOOPBACK])]


class JobManager:
    """Submits and cancels the jobs of one pool as `BatchJobs` decides, and explains failures.

    With `resumed`, a coordinator that was killed may have left jobs. `is_superseded` returns whether another
    coordinator has taken the run over, after which the jobs are not ours to touch. With a `size` of 0, it
    only cancels such jobs.
    """

    def __init__(
        self,
        queue: BatchQueue,
        size: int,
        *,
        resumed: bool,
        notify: Callable[[str], None],
        is_superseded: Callable[[], bool],
    ) -> None:
        self._queue, self._notify, self._is_superseded = queue, notify, is_superseded
        self.pool, self._script_file = queue.pool, queue.script_file
        self._script = queue.script.encode(errors="surrogateescape")
        self._script_is_saved = self._script_file.exists() and self._script_file.read_bytes() == self._script
        self.jobs = BatchJobs(size, inherit=self._script_is_saved)
        self.connected: set[str] = set()
        self._admissions: dict[str, str | None] = {}
        self._shown: FalseStart | None = None
        self.may_have_old_jobs = resumed
        self._has_had_jobs = False
        self._refusal: str | None = None
        self._fruitless: list[float] = []
        """The times of the refusals in a row during which the run had neither a job nor a worker."""

    @property
    def awaited(self) -> str | None:
        parts = (self.jobs.awaited(self.connected), self._refusal and f"trying again: {self._refusal}")
        return "; ".join(filter(None, parts)) or None

    def note_admission(self, job_id: str, fault: str | None) -> None:
        # It may have to be applied later, since a worker can join before its job's id is known.
        self._admissions[job_id] = fault
        self._apply_admissions(time.monotonic())

    async def run(self) -> None:
        """Manage the jobs until cancelled. Only this task does so, so no listing races a submission."""
        jobs, known, pause, due = self.jobs, None, _SHORTEST_PAUSE, 0.0
        while True:
            now = time.monotonic()
            state = (jobs.jobs - self.connected, jobs.silent, set(jobs.to_cancel), jobs.vacancies(now))
            if state != known:
                known, pause, due = state, _SHORTEST_PAUSE, min(due, now + _SHORTEST_PAUSE)
            if not (any(state) or self.may_have_old_jobs):
                self._refusal, self._fruitless = None, []
            elif now >= due:
                await self.adjust(now)
                due = time.monotonic() + pause
                pause = min(1.5 * pause, _LONGEST_PAUSE)
            await self.report_false_starts()
            await asyncio.sleep(_TICK)

    async def adjust(self, now: float) -> None:
        """List the queue, and cancel and submit what that calls for. Raise RunError to stop the run."""
        try:
            await self._adjust(now)
        except CommandError as error:
            self._refused(error, now)
        else:
            self._refusal, self._fruitless = None, []
        if (blocked := self.jobs.blocked()) and not self.connected:
            job = blocked[0]
            what = "is held" if job.state == "held" else "can't ever start"
            raise RunError(
                f"no job can start; job {job.id} {what}{f': {job.reason}' if job.reason else ''}\n"
                f"Check [cluster] or ask the site, and resume. The script is {self._script_file}."
            )

    async def report_false_starts(self) -> None:
        failed = list(self.jobs.false_starts)
        if failed and self.jobs.all_slots_failed:
            descriptions = [await asyncio.to_thread(self._describe, each) for each in reversed(failed[-5:])]
            # The latest job's log may not be visible yet on a network file system.
            description = next((text for text in descriptions if "\n" in text), descriptions[0])
            raise RunError(
                f"no job gave a working worker, so no more are submitted; {description}\n"
                f"Fix the cause and resume. The script is {self._script_file}."
            )
        if failed and failed[0] != self._shown:
            self._shown = failed[0]
            if failed[0].what != LEFT_OUT:  # That has a warning of its own.
                self._notify(await asyncio.to_thread(self._describe, failed[0]))

    async def release(self, seconds: float = _RELEASE_SECONDS) -> None:
        """Cancel all jobs. Raise RunError, with their ids, if some may be left."""
        queue, left, unsure = self._queue, self.jobs.jobs | self.jobs.to_cancel, self.may_have_old_jobs
        error: CommandError | None = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    error = await queue.cancel(left) or error
                    try:
                        # The listing also finds a job whose submission was cut short.
                        listed = [job for job in (await queue.list()).values() if job.state != "ended"]
                    except CommandError as failure:
                        error = failure
                        if not (left or unsure or self._has_had_jobs):
                            return
                    else:
                        left, unsure = {job.id for job in listed if job.state != "ending"}, False
                        if not listed:
                            return
                    await asyncio.sleep(0.5)
        cause = error or f"the batch system did not confirm their end in {seconds:g} s"
        if left:
            raise RunError(
                f"jobs {', '.join(sorted(left, key=int))} may still be in the queue: {cause}. "
                f"Each ends by itself soon after it starts; to cancel them, run `{queue.cancel_line(left)}`"
            )
        if unsure:
            raise RunError(f"jobs named {queue.name} may still be in the queue: {cause}")

    async def _adjust(self, now: float) -> None:
        jobs, queue, offset = self.jobs, self._queue, now - time.monotonic()
        # Logs are read first: a job that had a log before the listing, and is not in it, has surely ended.
        started = await asyncio.to_thread(set, filter(queue.log, jobs.unproven()))
        listed = await queue.list()
        if await asyncio.to_thread(self._is_superseded):
            raise RunError("another coordinator has taken over this run and its jobs")
        jobs.reconcile(listed, now, started=started, connected=self.connected)
        self._apply_admissions(now)
        self.may_have_old_jobs = False
        self._has_had_jobs |= bool(jobs.jobs)
        await queue.cancel(jobs.to_cancel)
        if not self._script_is_saved and self.pool.stages:
            # Were it saved sooner, a resume could mistake the jobs of the earlier script for this one's.
            await asyncio.to_thread(self._script_file.parent.mkdir, exist_ok=True)
            await asyncio.to_thread(replace_file, self._script_file, self._script)
            self._script_is_saved = True
        while jobs.vacancies(now):
            job_id = await queue.submit()
            now = time.monotonic() + offset
            jobs.submitted(job_id, now)
            self._has_had_jobs = True
            self._apply_admissions(now)

    def _apply_admissions(self, now: float) -> None:
        for job_id in self._admissions.keys() & self.jobs.jobs:
            self.jobs.note_admission(job_id, self._admissions.pop(job_id), now)

    def _refused(self, error: CommandError, now: float) -> None:
        """Note a refusal. It never stops a run that has a job or a worker, since a stop cancels the jobs."""
        self._refusal = str(error)
        self._fruitless = [] if self.jobs.jobs or self.connected else [*self._fruitless, now]
        if self._has_had_jobs or self.may_have_old_jobs or self.jobs.to_cancel:
            give_up = bool(self._fruitless) and now - self._fruitless[0] > PATIENCE
        else:
            give_up = len(self._fruitless) >= FIRST_ATTEMPTS
        if give_up:
            script = f"; the script is {self._script_file}" if self._script_is_saved else ""
            raise RunError(f"{error}\nCheck [cluster]{script}.")

    def _describe(self, start: FalseStart) -> str:
        head = f"job {start.id} {start.what}{f' ({start.reason})' if start.reason else ''}"
        if log := self._queue.log(start.id):
            return f"{head}. The end of {log[0]}:\n{textwrap.indent(log[1] or '(empty)', '  | ')}"
        if start.what != FalseStart(start.id).what:
            return f"{head}."
        return f"{head}, with no log: it was cancelled, or its node can't write to {self._queue.folder}."
