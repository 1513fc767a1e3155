"""A run's use of a Dask cluster. It has a thread of its own, so that the coordinator never waits on Dask."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distributed import Client

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.cluster.dask_backend.connection import Connection
from mpp_dist.cluster.dask_backend.contact import contact_of_study
from mpp_dist.cluster.dask_backend.nodes import WRONG_CREDENTIALS, connection_fault, list_workers
from mpp_dist.cluster.events import Awaiting, ClusterEvent, FatalError, Notice, Warned
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.slot_allocator import Demand, Placement
from mpp_dist.cluster.worker_run import in_thread
from mpp_dist.errors import RunError
from mpp_dist.evaluation import TaskId
from mpp_dist.study import Study
from mpp_dist.study.cluster import MAX_SLOTS
from mpp_dist.system.logs import Logger
from mpp_dist.system.threads import daemon_thread

_FIRST_CONTACT = 15.0
"""Seconds to keep trying a scheduler that has never answered. It is short, as the address may be wrong."""
_CONNECT_TIMEOUT = 5.0
_RELEASE_TIMEOUT = 6.0
_CLOSE_TIMEOUT = 20.0

_log = Logger(__name__)


class Pool:
    """Starts the provider's cluster, stays connected to it, and reports through `emit`, from its own thread.

    No method but `release` and `close` blocks.
    """

    def __init__(
        self, provider: Provider, settings: ExecutionSettings, emit: Callable[[ClusterEvent], None]
    ) -> None:
        self._provider = provider
        self._settings = settings
        self._emit = emit
        provider.notify = lambda text: emit(Notice(text))
        self._connection: Connection | None = None
        self._demand = Demand(settings.study.most_slots or MAX_SLOTS, {})
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self._thread = daemon_thread("mpp-pool", self._main)

    def start(self) -> None:
        self._thread.start()

    def submit(self, placements: Sequence[Placement]) -> None:
        self._call(lambda connection: connection.submit(placements))

    def tidy(self, forget: Sequence[TaskId], discard: Sequence[TaskId]) -> None:
        """Have workers remove the stored outcomes in `forget` and the work directories in `discard`."""
        self._call(lambda connection: connection.tidy(forget, discard))

    def demand(self, demand: Demand) -> None:
        """Say what the run could use, for other runs and for a cluster that can grow."""
        self._demand = demand

    def end_task(self, task_id: TaskId, address: str, reason: str) -> None:
        """End one simulation as failed, if it is running on that worker."""
        self._call(lambda connection: connection.end_task(task_id, address, reason))

    def retire(self, address: str) -> None:
        self._call(lambda connection: connection.retire(address))

    def release(self) -> None:
        """End every running simulation. Those that finished first are emitted before this returns."""
        if self._connection is not None:
            with _log.ignoring_errors("ending the running simulations"):
                releasing = asyncio.run_coroutine_threadsafe(self._connection.release(), self._loop)
                releasing.result(_RELEASE_TIMEOUT)

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._closing.set)
        if self._thread.is_alive():
            self._thread.join(_CLOSE_TIMEOUT)

    def _call(self, action: Callable[[Connection], None]) -> None:
        # With no connection there is nothing to do: every worker has been reported as gone.
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(lambda: action(self._connection) if self._connection else None)

    def _main(self) -> None:
        with _quiet_dask(), asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            asyncio.set_event_loop(self._loop)
            runner.run(self._serve_until_closed())

    async def _serve_until_closed(self) -> None:
        serving = asyncio.create_task(self._serve())
        await self._closing.wait()
        if self._connection is not None:
            with _log.ignoring_errors("leaving the cluster"):
                await asyncio.wait_for(self._connection.leave(), 2)
        serving.cancel()
        await asyncio.wait([serving], timeout=3)
        try:
            await self._provider.close()
        except Exception as error:
            self._emit(Warned("the cluster did not close cleanly", str(error), lasting=False))

    async def _serve(self) -> None:
        try:
            await self._provider.start()
            patience = min(_FIRST_CONTACT, self._settings.patience)
            while True:
                client = await self._connect(patience)
                self._connection = connection = Connection(client, self._provider, self._settings, self._emit)
                try:
                    cause = await connection.watch(lambda: self._demand)
                finally:
                    self._connection = None
                    await connection.close()
                self._emit(Notice(f"lost the scheduler at {self._provider.address}: {cause}; reconnecting"))
                self._emit(Awaiting("reconnecting to the scheduler"))
                patience = self._settings.patience
        except Exception as error:
            self._emit(FatalError(error))

    async def _connect(self, patience: float) -> Client:
        address = self._provider.address
        deadline = self._loop.time() + patience
        while True:
            client = None
            try:
                client = Client(
                    address,
                    security=self._provider.security,
                    name="mpp",
                    timeout=_CONNECT_TIMEOUT,
                    asynchronous=True,
                    set_as_default=False,
                    direct_to_workers=False,
                )
                await asyncio.wait_for(_started(client), 2 * _CONNECT_TIMEOUT)
            except Exception as error:
                _log.info("connecting to %s failed: %r", address, error)
                if client is not None:
                    with _log.ignoring_errors("closing the failed connection"):
                        await asyncio.wait_for(client.close(), 1)
                permanent = (
                    isinstance(error, ImportError | TypeError) or connection_fault(error) == WRONG_CREDENTIALS
                )
                if permanent or self._loop.time() >= deadline:
                    raise RunError(_unreachable(address, error)) from error
                self._emit(Awaiting(f"waiting for the scheduler at {address}"))
                await asyncio.sleep(0.5)
            else:
                return client


async def _started(client: Any) -> None:
    await client
    # The scheduler unpickles every task. Without our module it would fail them all.
    await client.run_on_scheduler(callable, agent.simulate)


def _unreachable(address: str, error: Exception) -> str:
    fault = connection_fault(error)
    if isinstance(error, ImportError):
        advice = "Install mpp-dist where the scheduler runs."
    elif fault == WRONG_CREDENTIALS:
        advice = "Give --credentials the file that it was started with."
    elif address.startswith("tls://"):
        advice = "Check that it runs at that address; one without TLS is at tcp://."
    else:
        advice = "Check that it runs at that address; one with TLS is at tls://, and needs --credentials."
    return f"can't use the scheduler at {address}: {fault}. {advice}"


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each lost connection. The run reports those in its own words."""
    if logging.getLogger("mpp_dist").isEnabledFor(logging.DEBUG):
        yield
        return
    here = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        # Records of other threads are about the user's own Dask objects.
        return record.thread != here

    handlers = [*logging.getLogger("distributed").handlers, *filter(None, [logging.lastResort])]
    for handler in handlers:
        handler.addFilter(from_elsewhere)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(from_elsewhere)


def end_orphan(study: Study, run: str, task_id: TaskId, reason: str) -> None:
    """End a task on a standing cluster, with no coordinator. Raise RunError if a worker can't be told."""
    address, security = contact_of_study(study)

    async def tell() -> None:
        await list_workers(address, security)  # This fails at once if there is no scheduler.
        async with Client(address, security=security, asynchronous=True, set_as_default=False) as client:
            await client.run(agent.end_task, run, task_id, reason)

    try:
        # The caller's thread may have an event loop of its own, as in a notebook.
        in_thread(lambda: asyncio.run(asyncio.wait_for(tell(), 2 * _CONNECT_TIMEOUT))).result()
    except Exception as error:
        raise RunError(f"the workers of {address} can't be reached ({connection_fault(error)})") from error
