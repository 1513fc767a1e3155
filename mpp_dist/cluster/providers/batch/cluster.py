"""A cluster of batch jobs: a scheduler in this process, and one worker in each job."""

import asyncio
import json
import os
import socket
import time
from collections.abc import Collection
from pathlib import Path

import psutil

from mpp_dist.cluster.dask_backend.credentials import new_credentials, security
from mpp_dist.cluster.dask_backend.nodes import ANY_HOST, LOOPBACK, Scheduler, start_scheduler
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.batch.commands import BatchQueue
from mpp_dist.cluster.providers.batch.manager import JobManager
from mpp_dist.cluster.providers.batch.script import CONTACT_FILE
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.worker import WORKER_PREFIX
from mpp_dist.errors import RunError, StudyError
from mpp_dist.study import Study
from mpp_dist.system import lease
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.ownership import remove_control_file

_REQUEUE_SECONDS = 300.0
"""Idle workers wait this long for a coordinator that is a job, as Slurm holds a requeued one for 120 s."""


class BatchCluster(Provider):
    may_adapt = False
    _manager: JobManager
    """`start` sets this."""

    def __init__(self, study: Study, directory: Path) -> None:
        super().__init__()
        self._size = study.cluster.job_count
        self._queue = BatchQueue(study, directory)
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
        is_job = any(system.id_variable in os.environ for system in SYSTEMS.values())
        patience = _REQUEUE_SECONDS if is_job else 0
        self._contact = json.dumps(
            {"addresses": addresses, "credentials": credentials, "patience": patience}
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

    def _take_over(self) -> JobManager:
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
