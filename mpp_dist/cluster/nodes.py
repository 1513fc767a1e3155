"""Dask's scheduler and worker, with our defaults: TLS only, and nothing served over HTTP."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Callable, Coroutine
from typing import Any

import dask.config
from distributed import Scheduler, Security, Worker
from distributed.comm import get_address_host_port
from distributed.core import rpc

from mpp_dist.cluster import agent

DASK_SETTINGS = {
    # Both always open an HTTP port, without authentication. Ours are on loopback and have no routes.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # These sample all threads many times a second, for a dashboard that we don't serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
LOOPBACK = "127.0.0.1"
ANY_HOST = ("0.0.0.0", "::")
_REJOIN_PAUSE = 0.5
_JOIN_TIMEOUT = 20.0
_CLOSE_TIMEOUT = 3.0


class _Scheduler(Scheduler):
    async def listen(self, *arguments: Any, **options: Any) -> None:
        # On all interfaces, Dask would name itself by its route to a public address, which many clusters lack.
        await super().listen(*arguments, **options, default_host=socket.gethostname())


async def start_scheduler(
    security: Security, *, host: str = LOOPBACK, port: int = 0, worker_ttl: float | None = None
) -> Scheduler:
    """A running scheduler. With no `worker_ttl`, silent workers are left for the coordinator to judge."""
    with dask.config.set({**DASK_SETTINGS, "distributed.scheduler.worker-ttl": worker_ttl}):
        scheduler = _Scheduler(
            protocol="tls",
            host=f"[{host}]" if ":" in host else host,
            port=port,
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        await scheduler
    return scheduler


async def work(
    address: str,
    security: Security,
    *,
    name: str,
    threads: int,
    host: str | None,
    say: Callable[[str], None],
    give_up_after: float | None = None,
) -> None:
    """Be a worker until cancelled, or until the scheduler has been out of reach for `give_up_after` seconds.

    A Dask worker never reconnects, so each time a new one is made in this same process. Simulations belong
    to the process (see `agent`), and run on meanwhile.
    """
    dask.config.set(DASK_SETTINGS)
    clock = asyncio.get_running_loop().time
    complaint, earlier, lost_at = None, None, clock()
    while give_up_after is None or clock() - lost_at < give_up_after:
        worker = None
        try:
            async with asyncio.timeout(_JOIN_TIMEOUT):
                await _knock(address, security, earlier)
                worker = Worker(
                    address,
                    protocol=address.partition("://")[0],
                    host=host or _facing(address),
                    security=security,
                    name=name,
                    nthreads=threads,
                    memory_limit=0,
                    dashboard=False,
                    dashboard_address=f"{LOOPBACK}:0",
                )
                await worker
            complaint, earlier = None, worker.address
            say(f"{name} joined {address}")
            await worker.finished()
            lost_at = clock()
            say(f"{name} lost {address}; simulations go on, and it will rejoin")
        except Exception as error:
            if complaint != (complaint := f"{name} can't join {address}: {link_fault(error)}"):
                say(f"{complaint}; still trying")
        finally:
            if worker is not None:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(worker.close(executor_wait=False, timeout=1), _CLOSE_TIMEOUT)
        await asyncio.sleep(_REJOIN_PAUSE)


def run_node(node: Coroutine[Any, Any, None]) -> int:
    """Run a scheduler or a worker as this process's whole work. Returns the exit code."""
    if not logging.getLogger("mpp_dist").isEnabledFor(logging.DEBUG):
        # Dask logs a traceback for each lost connection. We report those in our own words.
        for library in ("distributed", "tornado", "asyncio"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)

    async def main() -> int:
        loop = asyncio.get_running_loop()
        signalled: asyncio.Future[int] = loop.create_future()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, lambda n: signalled.done() or signalled.set_result(n), number)
        running = asyncio.create_task(node)
        await asyncio.wait([running, signalled], return_when=asyncio.FIRST_COMPLETED)
        running.cancel()
        await asyncio.wait([running], timeout=_CLOSE_TIMEOUT)
        await asyncio.to_thread(agent.close_all)
        if signalled.done():
            return 128 + signalled.result()
        running.result()
        return 0

    return asyncio.run(main())


def link_fault(error: BaseException) -> str:
    """Why a connection failed, from the depths of Dask's chain of errors."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    text = " ".join(map(repr, chain))
    if "CERTIFICATE" in text or "UNKNOWN_CA" in text or "DECRYPT_ERROR" in text:
        return "it has other credentials"
    if "SSL" in text:
        return "it does not speak TLS"
    if "ConnectionRefusedError" in text:
        return "nothing listens there"
    if "gaierror" in text:
        return "its host name is unknown"
    if isinstance(error, TimeoutError) or "TimeoutError" in text:
        return "it does not answer"
    return str(error.__cause__ or error) or repr(error)


async def _knock(address: str, security: Security, earlier: str | None) -> None:
    """Fail quickly if there is no scheduler. After a cut link, it may hold our name for our earlier self."""
    async with rpc(address, connection_args=security.get_connection_args("worker"), timeout=2) as scheduler:
        await scheduler.identity(n_workers=0)
        if earlier is not None:
            await scheduler.unregister(address=earlier, stimulus_id="rejoin", close=False)


def _facing(address: str) -> str:
    """This host's address on the route to the scheduler. Dask would cache its guess from a time without one."""
    family, kind, _, _, there = socket.getaddrinfo(*get_address_host_port(address), type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(there)  # Sends nothing.
        here: str = probe.getsockname()[0]
    return f"[{here}]" if ":" in here else here
