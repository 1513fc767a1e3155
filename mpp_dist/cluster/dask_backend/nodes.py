"""Dask's scheduler and worker, with our defaults: TLS only, and nothing served over HTTP."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import Callable, Coroutine
from typing import Any

import dask.config
import distributed
from distributed import Security, Worker
from distributed.comm.addressing import get_address_host_port
from distributed.core import Server, rpc
from distributed.versions import get_versions

from mpp_dist.cluster import agent

DASK_SETTINGS = {
    # Schedulers and workers always open an unauthenticated HTTP port. Ours are on loopback, with no routes.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # These sample the process many times a second, for a dashboard that we don't serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}
LOOPBACK = "127.0.0.1"
ANY_HOST = ("0.0.0.0", "::")
REJOIN_PAUSE = 0.5
WRONG_CREDENTIALS = "it has other credentials"
_CHECK_TIMEOUT = 3.0
_JOIN_TIMEOUT = 20.0
_CLOSE_TIMEOUT = 3.0


def security(credentials: str) -> Security:
    """Return Dask's settings for accepting only peers that hold the same credentials."""
    certificate = credentials[credentials.index("-----BEGIN CERTIFICATE-----") :]
    roles = {
        f"tls_{role}_{part}": text
        for role in ("client", "scheduler", "worker")
        for part, text in (("key", credentials), ("cert", certificate))
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **roles)


class Scheduler(distributed.Scheduler):
    async def listen(self, *arguments: Any, **options: Any) -> None:
        # On all interfaces, Dask would name itself by its route to the internet, which many clusters lack.
        await Server.listen(self, *arguments, **options, default_host=socket.gethostname())


async def start_scheduler(
    security: Security, *, host: str = LOOPBACK, port: int = 0, worker_ttl: float | None = None
) -> Scheduler:
    """Start a scheduler. Without `worker_ttl`, it leaves silent workers for the coordinator to handle."""
    with dask.config.set({**DASK_SETTINGS, "distributed.scheduler.worker-ttl": worker_ttl}):
        scheduler = Scheduler(
            protocol="tls",
            host=f"[{host}]" if ":" in host else host,
            port=port,
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        await scheduler
    return scheduler


async def list_workers(
    address: str, security: Security, *, timeout: float | None = 2
) -> list[dict[str, Any]]:
    """Return what a scheduler knows of each of its workers, without making a client."""
    arguments = security.get_connection_args("client")
    async with rpc(address, connection_args=arguments, timeout=timeout) as scheduler:
        return list((await scheduler.identity(n_workers=-1))["workers"].values())


def prepare_worker() -> None:
    """Have Dask look up its packages' versions, which it caches, while there is no scheduler to join yet."""
    get_versions()


class RejoiningWorker:
    """A worker that keeps its name and its simulations when it loses the scheduler and joins again.

    A Dask worker never reconnects, so each time a new one is made in this same process. Simulations belong
    to the process (see `agent`), and run on meanwhile.
    """

    def __init__(self, name: str, *, threads: int, host: str | None, say: Callable[[str], None]) -> None:
        dask.config.set(DASK_SETTINGS)
        self._name, self._threads, self._host, self._say = name, threads, host, say
        self._last_address: str | None = None
        self._complaints: set[str] = set()

    async def serve(self, address: str, security: Security) -> bool:
        """Work until the scheduler is lost, and return whether the worker managed to join."""
        worker = None
        try:
            async with asyncio.timeout(_JOIN_TIMEOUT):
                await self._check_scheduler(address, security)
                worker = Worker(
                    address,
                    protocol=address.partition("://")[0],
                    host=self._host or _own_address_towards(address),
                    security=security,
                    name=self._name,
                    nthreads=self._threads,
                    memory_limit=0,
                    dashboard=False,
                    dashboard_address=f"{LOOPBACK}:0",
                )
                await worker
            self._last_address = worker.address
            self._complaints.clear()
            self._say(f"{self._name} joined {address}")
            await worker.finished()
        except Exception as error:
            complaint = f"{self._name} can't join {address}: {connection_fault(error)}; still trying"
            if complaint not in self._complaints:
                self._complaints.add(complaint)
                self._say(complaint)
            return False
        finally:
            if worker is not None:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(worker.close(executor_wait=False, timeout=1), _CLOSE_TIMEOUT)
        self._say(f"{self._name} lost {address}; simulations go on, and it will rejoin")
        return True

    async def _check_scheduler(self, address: str, security: Security) -> None:
        """Fail quickly if there is no scheduler. Unregister our last address, which may hold our name."""
        arguments = security.get_connection_args("worker")
        async with rpc(address, connection_args=arguments, timeout=_CHECK_TIMEOUT) as scheduler:
            await scheduler.identity(n_workers=0)
            if self._last_address is not None:
                await scheduler.unregister(address=self._last_address, stimulus_id="rejoin", close=False)


async def work(
    address: str, security: Security, *, name: str, threads: int, host: str | None, say: Callable[[str], None]
) -> None:
    """Run a worker until cancelled, and rejoin whenever the scheduler is lost."""
    worker = RejoiningWorker(name, threads=threads, host=host, say=say)
    while True:
        await worker.serve(address, security)
        await asyncio.sleep(REJOIN_PAUSE)


def run_node(node: Coroutine[Any, Any, None]) -> int:
    """Run a scheduler or a worker until it ends or a signal arrives, and return the exit code."""
    if not logging.getLogger("mpp_dist").isEnabledFor(logging.DEBUG):
        # Dask logs a traceback for each lost connection. We report those in our own words.
        for library in ("distributed", "tornado", "asyncio"):
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)

    async def main() -> int:
        stop = asyncio.Event()
        signals: list[int] = []

        def on_signal(number: int) -> None:
            signals.append(number)
            stop.set()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, on_signal, number)
        running = asyncio.create_task(node)
        running.add_done_callback(lambda _: stop.set())
        await stop.wait()
        running.cancel()
        await asyncio.wait([running], timeout=_CLOSE_TIMEOUT)
        await asyncio.to_thread(agent.close_all)
        if signals:
            return 128 + signals[0]
        running.result()
        return 0

    return asyncio.run(main())


def connection_fault(error: BaseException) -> str:
    """Return in plain words why a connection failed, judging by Dask's whole chain of errors."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    text = " ".join(map(repr, chain))
    if "CERTIFICATE" in text or "UNKNOWN_CA" in text or "DECRYPT_ERROR" in text:
        return WRONG_CREDENTIALS
    if "SSL" in text:
        return "the TLS handshake failed"
    if "ConnectionRefusedError" in text:
        return "nothing listens there"
    if "gaierror" in text:
        return "its host name is unknown"
    if isinstance(error, TimeoutError) or "TimeoutError" in text:
        return "it does not answer"
    return str(error.__cause__ or error) or repr(error)


def _own_address_towards(address: str) -> str:
    """Return this host's address on the route to the scheduler. Dask caches a guess made with no link."""
    family, kind, _, _, there = socket.getaddrinfo(*get_address_host_port(address), type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as probe:
        probe.connect(there)  # Connecting a UDP socket sends nothing.
        here: str = probe.getsockname()[0]
    return f"[{here}]" if ":" in here else here
