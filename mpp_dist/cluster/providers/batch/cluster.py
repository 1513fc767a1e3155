"""A cluster of batch jobs: a scheduler in this process, and one worker in each job."""

import asyncio
import contextlib
import json
import os
import socket
import textwrap
import time
from collections.abc import Collection
from pathlib import Path

import psutil

from mpp_dist.cluster.dask_backend.credentials import new_credentials, security
from mpp_dist.cluster.dask_backend.nodes import ANY_HOST, LOOPBACK, Scheduler, start_scheduler
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.commands import BatchQueue, CommandError
from mpp_dist.cluster.providers.batch.jobs import BatchJobs, FalseStart
from mpp_dist.cluster.providers.batch.script import CONTACT_FILE
from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
from mpp_dist.errors import RunError, StudyError
from mpp_dist.study import Study
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.ownership import remove_control_file

SCRIPT_FILE = "job.sh"
_TICK = 0.25
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
"""Seconds between listings. The pause grows while nothing changes, to spare the site's shared controller."""
_MAX_REFUSAL_SECONDS = 1800.0
"""How long a batch system that has worked before may refuse our commands while the run has no worker."""
_RELEASE_SECONDS = 12.0


class BatchCluster(Provider):
    def __init__(self, study: Study, directory: Path) -> None:
        super().__init__()
        self._settings = study.cluster
        self._queue = BatchQueue(study, directory)
        self._host = _address_on(study.cluster.interface) if study.cluster.interface else ANY_HOST[0]
        self._jobs = BatchJobs(0, inherit=False)
        self._scheduler: Scheduler | None = None
        self._managing: asyncio.Task[None] | None = None
        self._connected: set[str] = set()
        self._admissions: dict[str, str | None] = {}
        self._shown: FalseStart | None = None
        self._refusal: tuple[str, float] | None = None
        """What the batch system last said, and since when it has been refusing."""
        self._has_had_jobs = False

    async def start(self) -> None:
        credentials = new_credentials()
        self.security = security(credentials)
        self._scheduler = await start_scheduler(self.security, host=self._host)
        everywhere = self._host in ANY_HOST
        port = self._scheduler.port
        self.address = f"tls://{LOOPBACK if everywhere else self._host}:{port}"
        addresses = [f"tls://{host}:{port}" for host in (_own_addresses() if everywhere else [self._host])]
        unchanged = await asyncio.to_thread(self._write_files, addresses, credentials)
        self._jobs = BatchJobs(self._settings.job_count, inherit=unchanged)
        self._managing = asyncio.create_task(self._manage_jobs())

    async def maintain(self, names: Collection[str]) -> str | None:
        assert self._managing is not None
        if self._managing.done():
            self._managing.result()
        self._connected = {name.removeprefix(WORKER_PREFIX) for name in names}
        if self._refusal:
            return f"trying again: {self._refusal[0]}"
        return self._jobs.awaited(self._connected) or (None if names else "submitting jobs")

    def note_admission(self, name: str, fault: str | None) -> None:
        # `_manage_jobs` applies this later, since a worker may join before its job's id is known.
        self._admissions[name.removeprefix(WORKER_PREFIX)] = fault

    async def replace(self, name: str) -> None:
        self._apply_admissions(time.monotonic())
        self._jobs.dismiss(name.removeprefix(WORKER_PREFIX), time.monotonic())

    async def close(self) -> None:
        try:
            if self._managing is not None:
                self._managing.cancel()
                await asyncio.gather(self._managing, return_exceptions=True)
                # A job that survives being cancelled ends when it finds this file gone.
                remove_control_file(self._queue.folder / CONTACT_FILE)
                await self._release()
        finally:
            if self._scheduler is not None:
                await self._scheduler.close()

    def _write_files(self, addresses: list[str], credentials: str) -> bool:
        """Write the contact file and script. Return whether the script is unchanged, so old jobs can stay."""
        folder, script = self._queue.folder, os.fsencode(self._queue.script)
        folder.mkdir(exist_ok=True)
        contact = {"addresses": addresses, "credentials": credentials}
        replace_file(folder / CONTACT_FILE, json.dumps(contact).encode(), mode=0o600)
        if (folder / SCRIPT_FILE).exists() and (folder / SCRIPT_FILE).read_bytes() == script:
            return True
        (folder / SCRIPT_FILE).write_bytes(script)
        return False

    async def _manage_jobs(self) -> None:
        """Submit and cancel jobs. Only this task does so until `close`, so no listing races a submission."""
        batch_jobs, known, pause, due = self._jobs, None, _SHORTEST_PAUSE, 0.0
        while True:
            now = time.monotonic()
            self._apply_admissions(now)
            absent = batch_jobs.jobs - self._connected
            state = (absent, set(batch_jobs.to_cancel), batch_jobs.vacancies(now))
            if state != known and not self._refusal:
                known, pause, due = state, _SHORTEST_PAUSE, min(due, now + _SHORTEST_PAUSE)
            if any(state) and now >= due:
                try:
                    await self._adjust()
                    self._refusal = None
                except CommandError as error:
                    self._refused(error)
                due = time.monotonic() + pause
                pause = min(1.5 * pause, _LONGEST_PAUSE)
            await self._report_false_starts()
            await asyncio.sleep(_TICK)

    def _apply_admissions(self, now: float) -> None:
        for job_id in self._admissions.keys() & self._jobs.jobs:
            self._jobs.note_admission(job_id, self._admissions.pop(job_id), now)

    async def _adjust(self) -> None:
        batch_jobs, queue = self._jobs, self._queue
        # Logs are read first: a job that had a log before the listing, and is not in it, has surely ended.
        started = await asyncio.to_thread(set, filter(queue.log, batch_jobs.unseen()))
        listed = await queue.list()
        self._apply_admissions(time.monotonic())
        batch_jobs.reconcile(listed, time.monotonic(), started=started)
        await queue.cancel(batch_jobs.to_cancel)
        while batch_jobs.vacancies(time.monotonic()):
            self._has_had_jobs |= bool(batch_jobs.jobs)
            batch_jobs.submitted(await queue.submit(), time.monotonic())
        self._has_had_jobs |= bool(batch_jobs.jobs)

    def _refused(self, error: CommandError) -> None:
        now = time.monotonic()
        since = self._refusal[1] if self._refusal and not self._connected else now
        if not self._has_had_jobs or now - since > _MAX_REFUSAL_SECONDS:
            raise RunError(f"{error}\nCheck [cluster]; the script is {self._queue.folder / SCRIPT_FILE}.")
        self._refusal = (str(error), since)

    async def _report_false_starts(self) -> None:
        failed = list(self._jobs.false_starts)
        if failed and self._jobs.all_slots_failed:
            descriptions = [await asyncio.to_thread(self._describe, each) for each in reversed(failed[-5:])]
            # The latest job's log may not be visible yet on a network file system.
            description = next((text for text in descriptions if "\n" in text), descriptions[0])
            raise RunError(
                f"no job gave a working worker, so no more are submitted; {description}\n"
                f"Fix the cause and resume. The script is {self._queue.folder / SCRIPT_FILE}."
            )
        if failed and failed[0] != self._shown:
            self._shown = failed[0]
            if failed[0].fault is None:
                self.notify(await asyncio.to_thread(self._describe, failed[0]))

    def _describe(self, start: FalseStart) -> str:
        head = f"job {start.id}: {start.fault}" if start.fault else f"job {start.id} ended at start-up"
        if log := self._queue.log(start.id):
            return f"{head}. The end of {log[0]}:\n{textwrap.indent(log[1] or '(empty)', '  | ')}"
        return f"{head}, with no log: it was cancelled, or its node can't write to {self._queue.folder}."

    async def _release(self) -> None:
        left = self._jobs.jobs | self._jobs.to_cancel
        with contextlib.suppress(TimeoutError, CommandError):
            async with asyncio.timeout(_RELEASE_SECONDS):
                await self._queue.cancel(left)
                # The listing also finds a job whose submission was cut short.
                while listed := await self._queue.list():
                    left = {job.id for job in listed.values() if job.state != "ending"}
                    await self._queue.cancel(left)
                    await asyncio.sleep(0.5)
                return
        if left:
            raise RunError(f"jobs {', '.join(sorted(left))} may still be queued; each ends once it starts")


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
