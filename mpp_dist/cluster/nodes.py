"""Dask's scheduler and worker, with our defaults: TLS only, and nothing served over HTTP."""

import asyncio
import contextlib
from collections.abc import Callable

import dask.config
from distributed import Scheduler, Security, Worker

DASK_SETTINGS = {
    # Both always open an HTTP port, without authentication. Ours are on loopback and have no routes.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # These sample all threads many times a second, for a dashboard that we don't serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
LOOPBACK = "127.0.0.1"
_REJOIN_PAUSE = 0.5


async def start_scheduler(
    security: Security, *, host: str = LOOPBACK, port: int = 0, worker_ttl: float | None = None
) -> Scheduler:
    """A running scheduler. With no `worker_ttl`, silent workers are left for the coordinator to judge."""
    with dask.config.set({**DASK_SETTINGS, "distributed.scheduler.worker-ttl": worker_ttl}):
        scheduler = Scheduler(
            protocol="tls",
            host=host,
            port=port,
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        await scheduler
    return scheduler


async def work(
    address: str, security: Security, *, name: str, threads: int, host: str | None, say: Callable[[str], None]
) -> None:
    """Be a worker until cancelled, and rejoin whenever the scheduler is lost.

    A Dask worker never reconnects, so each time a new one is made in this same process. Simulations belong
    to the process (see `agent`), and run on meanwhile.
    """
    dask.config.set(DASK_SETTINGS)
    complaint = None
    while True:
        worker = Worker(
            address,
            protocol="tls",
            host=host,
            security=security,
            name=name,
            nthreads=threads,
            memory_limit=0,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        try:
            await worker
            complaint = None
            say(f"{name} joined {address}")
            await worker.finished()
            say(f"{name} lost {address}; simulations go on, and it will rejoin")
        except Exception as error:
            if complaint != (complaint := f"{name} can't join {address}: {error.__cause__ or error}"):
                say(f"{complaint}; still trying")
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(worker.close(executor_wait=False, timeout=1), 3)
        await asyncio.sleep(_REJOIN_PAUSE)
