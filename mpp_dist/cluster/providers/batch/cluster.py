"""A cluster of batch jobs: a scheduler in this process, and one worker in each job."""

import asyncio
import contextlib
import json
import os
import socket
import textwrap
import time
from collections.abc import Callable, Collection
from pathlib import Path

import psutil

from mpp_dist.cluster.dask_backend.contact import new_credentials
from mpp_dist.cluster.dask_backend.nodes import ANY_HOST, LOOPBACK, Scheduler, security, start_scheduler
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.commands import BatchQueue
from mpp_dist.cluster.providers.batch.jobs import LEFT_OUT, PATIENCE, BatchJobs, FalseStart
from mpp_dist.cluster.providers.batch.script import CONTACT_FILE
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import CommandError
from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
from mpp_dist.errors import RunError, StudyError
from mpp_dist.study import Study
from mpp_dist.system import lease
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.ownership import remove_control_file

_REQUEUE_SECONDS = 300.0
"""Idle workers wait this long for a coordinator that is a job, as Slurm holds a requeued one for 120 s."""
SCRIPT_FILE = "job.sh"
FIRST_ATTEMPTS = 3
"""A batch system that has never accepted a job is asked this often, in case it was only busy."""
_TICK = 0.25
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
"""Seconds between listings. The pause grows while nothing changes, to spare the site's shared controller."""
_RELEASE_SECONDS = 12.0


class BatchCluster(Provider):
    may_adapt = False
    _manager: "JobManager"
    """`start` sets this."""

    def __init__(self, study: Study, directory: Path) -> None:
        super().__init__()
        self._size = study.cluster.job_count
        self._queue = BatchQueue(study, directory)
        self._patience = _REQUEUE_SECONDS if SYSTEMS[study.cluster.kind].id_variable in os.environ else 0
        self._host = _address_on(study.cluster.interface) if study.cluster.interface else ANY_HOST[0]
        self._contact_file = self._queue.folder / CONTACT_FILE
        self._contact = b""
        self._scheduler: Scheduler | None = None
        self._managing: asyncio.Task[None] | None = None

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
        self._manager = await asyncio.to_thread(self._take_over)
        self._managing = asyncio.create_task(self._manager.run())

    async def maintain(self, names: Collection[str]) -> str | None:
        assert self._managing is not None
        if self._managing.done():
            self._managing.result()
        self._manager.connected = {name.removeprefix(WORKER_PREFIX) for name in names}
        return self._manager.awaited or (None if names else "submitting jobs")

    def note_admission(self, name: str, fault: str | None) -> None:
        self._manager.note_admission(name.removeprefix(WORKER_PREFIX), fault)

    def note_demand(self, idle: Collection[str], unplaced: int | None, *, draining: bool) -> None:
        jobs = {name.removeprefix(WORKER_PREFIX) for name in idle}
        self._manager.jobs.wind_down(jobs, unplaced, time.monotonic(), draining=draining)

    def may_be_suspended(self, name: str, *, silent: bool) -> bool:
        return self._manager.jobs.may_be_suspended(name.removeprefix(WORKER_PREFIX), silent=silent)

    async def replace(self, name: str) -> None:
        self._manager.jobs.dismiss(name.removeprefix(WORKER_PREFIX), time.monotonic())

    async def close(self) -> None:
        try:
            if self._managing is not None:
                self._managing.cancel()
                await asyncio.gather(self._managing, return_exceptions=True)
                if not self._is_superseded():
                    # A job that survives being cancelled ends when it finds this file gone.
                    remove_control_file(self._contact_file)
                    await self._manager.release()
        finally:
            if self._scheduler is not None:
                await self._scheduler.close()

    def _take_over(self) -> "JobManager":
        """Write the contact file, which also tells the jobs of a killed coordinator where to rejoin."""
        if lease.is_lost():
            raise RunError("another coordinator has taken over this run and its jobs")
        self._queue.folder.mkdir(exist_ok=True)
        resumed = self._contact_file.exists()
        replace_file(self._contact_file, self._contact, mode=0o600)
        return JobManager(
            self._queue, self._size, resumed=resumed, notify=self.notify, is_superseded=self._is_superseded
        )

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
    """Submits and cancels the jobs of one execution as `BatchJobs` decides, and explains failures.

    With `resumed`, a coordinator that was killed may have left jobs. `is_superseded` returns whether another
    coordinator has taken the run over, after which the jobs are not ours to touch.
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
        self._script_file = queue.folder / SCRIPT_FILE
        self._script = queue.script.encode(errors="surrogateescape")
        self._script_is_saved = self._script_file.exists() and self._script_file.read_bytes() == self._script
        self.jobs = BatchJobs(size, inherit=self._script_is_saved)
        self.connected: set[str] = set()
        self._admissions: dict[str, str | None] = {}
        self._shown: FalseStart | None = None
        self._may_have_old_jobs = resumed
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
            if not any(state):
                self._refusal = None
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
        queue, left, unsure = self._queue, self.jobs.jobs | self.jobs.to_cancel, self._may_have_old_jobs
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
        self._may_have_old_jobs = False
        self._has_had_jobs |= bool(jobs.jobs)
        await queue.cancel(jobs.to_cancel)
        if not self._script_is_saved:
            # Were it saved sooner, a resume could mistake the jobs of the earlier script for this one's.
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
        if self._has_had_jobs or self._may_have_old_jobs or self.jobs.to_cancel:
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
