"""A standing cluster's programs: a scheduler and workers that outlive any run, and their health checks."""

import asyncio
import errno
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mpp_dist.cluster.dask_backend import nodes
from mpp_dist.cluster.dask_backend.contact import (
    Contact,
    contact,
    credentials_for,
    default_file,
    ensure_credentials,
    named_file,
)
from mpp_dist.cluster.dask_backend.nodes import security
from mpp_dist.cluster.dask_backend.site import default_slots
from mpp_dist.errors import RunError
from mpp_dist.terminal import say

_WORKER_TTL = 300.0
"""Seconds after which the scheduler forgets a silent worker. A run stops using it after `lost_after`."""
_CREDENTIALS_WAIT = 10.0
_CHECK_TIMEOUT = 10.0


def run_scheduler(host: str, port: int, credentials: Path | None, announce: Callable[[str], None]) -> int:
    """Serve until a signal comes, and return the exit code. `announce` gets the address once it listens."""
    file = named_file(credentials) or default_file()
    secured = security(ensure_credentials(file))

    async def serve() -> None:
        try:
            scheduler = await nodes.start_scheduler(secured, host=host, port=port, worker_ttl=_WORKER_TTL)
        except (OSError, RuntimeError) as error:
            cause = error.__cause__ or error
            flag = "--port" if getattr(cause, "errno", None) in (errno.EADDRINUSE, errno.EACCES) else "--host"
            reason = getattr(cause, "strerror", None) or cause
            raise RunError(f"can't listen on {host}:{port}: {reason}; choose another {flag}") from error
        try:
            announce(scheduler.address)
            say(f"credentials: {file} (whoever holds this file can run code on the cluster)")
            say(f"add workers with `mpp worker {scheduler.address}`")
            say(f"run a study with `mpp run STUDY --scheduler {scheduler.address}`")
            if host == nodes.LOOPBACK:
                say("only this machine can connect; give --host to let in others")
            await scheduler.finished()
        finally:
            await scheduler.close(reason="it was asked to stop")

    return nodes.run_node(serve())


def run_worker(
    address: str, credentials: Path | None, *, slots: int | None, name: str | None, host: str | None
) -> int:
    """Work until a signal comes, and return the exit code."""
    if file := credentials_for(address, credentials):
        # A scheduler that was started at the same moment may not have written the file yet.
        deadline = time.monotonic() + _CREDENTIALS_WAIT
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
    scheduler = contact(address, credentials)
    name = name or f"{socket.gethostname()}-{os.getpid()}"
    return nodes.run_node(
        nodes.work(*scheduler, name=name, threads=slots or default_slots(), host=host, say=say)
    )


def check_scheduler(host: str, port: int, credentials: Path | None) -> str:
    """Return the status of the scheduler that these arguments start. Raise RunError if it doesn't answer."""
    host = nodes.LOOPBACK if host in nodes.ANY_HOST else f"[{host}]" if ":" in host else host
    scheduler = contact(f"tls://{host}:{port}", named_file(credentials) or default_file())
    workers = _workers(scheduler)
    slots = sum(worker["nthreads"] for worker in workers)
    return f"{scheduler.address} answers; workers: {len(workers)}, slots: {slots}"


def check_worker(address: str, credentials: Path | None, *, name: str | None) -> str:
    """Confirm that the named worker, or without a name any of this host, has joined, or raise RunError."""
    scheduler = contact(address, credentials)
    for joined in (str(worker["name"]) for worker in _workers(scheduler)):
        if joined == name if name else joined.rpartition("-")[0] == socket.gethostname():
            return f"{joined} has joined {scheduler.address}"
    raise RunError(f"no worker {f'named {name}' if name else 'of this host'} has joined {scheduler.address}")


def _workers(scheduler: Contact) -> list[dict[str, Any]]:
    try:
        return asyncio.run(asyncio.wait_for(nodes.list_workers(*scheduler), _CHECK_TIMEOUT))
    except Exception as error:
        fault = nodes.connection_fault(error)
        try:
            # Dask reports only its last attempt, which the timeout may cut short. A socket shows the cause.
            place = urlsplit(scheduler.address)
            socket.create_connection((place.hostname, place.port or 0), timeout=2).close()
        except OSError as plain_error:
            fault = nodes.connection_fault(plain_error)
        raise RunError(f"can't use the scheduler at {scheduler.address}: {fault}") from error
