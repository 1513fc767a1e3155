"""What a connection keeps for one worker: its Dask tasks, its state, and its history on the scheduler."""

import asyncio
import itertools
import json
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, fields
from typing import Any

from distributed import Client, Future

from mpp_dist.cluster import agent, events
from mpp_dist.cluster.dask_backend.admission import Admitted, ExecutionSettings, WorkerRejectedError
from mpp_dist.evaluation import Task, TaskId
from mpp_dist.system.logs import Logger

Answer = tuple[str, Any]
"""What `agent.simulate` returned, or "lost" and the cause if Dask lost the task."""

_BATCH_SECONDS = 0.01
"""Dask sends a client's messages at most this often, and a batch of tasks costs little more than one."""

_keys = itertools.count()
_ATTACHING_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2.0, 10.0
"""Seconds between reports. The pause grows over ten minutes, since a user's own workers log every call."""
_REPORT_AFTER_START = 0.5
_REPORTS_PER_SECOND = 8
"""On a large cluster, workers are asked about their simulations less often, to stay below this."""
_REPORTED = {each.name for each in fields(events.RunningTask)} - {"worker", "hosts"}
_EVENTS_TIMEOUT = 5.0

_log = Logger(__name__)


class WorkerTasks:
    """Submits one worker's tasks in batches. All methods run on the pool's event loop."""

    def __init__(self, client: Client, address: str, name: str, settings: ExecutionSettings) -> None:
        self._client: Any = client
        self._address, self._name = address, name
        self._settings = settings
        self._sending = asyncio.Lock()
        self._sent_at = 0.0
        self._unsent: dict[str, bytes] = {}
        self._futures: dict[str, Future[Answer]] = {}
        self._fetching = asyncio.Lock()
        self._done: set[str] = set()
        self._answers: dict[str, Answer] = {}

    async def simulate(self, task: Task, key: str | None) -> Answer:
        """Run a task and return its answer. Given a `key`, attach to that future instead."""
        key = key or f"sim-{self._settings.coordinator}-{task.id}-{next(_keys)}"
        # The message is bytes, because Dask would replace a string that equals a key by that task's result.
        self._unsent[key] = json.dumps([self._name, key, task.as_row()]).encode()
        try:
            future = await self._send(key)
            await future.exception()  # This waits for the end without fetching the result.
            return await (self._fetch(key) if future.status == "finished" else future)
        except BaseException as error:
            # Dask reports a cancelled future by the same exception that cancels this coroutine.
            wait = asyncio.current_task()
            if wait is not None and wait.cancelling():
                raise
            return "lost", repr(error)
        finally:
            self._unsent.pop(key, None)
            self._done.discard(key)
            if key in self._futures:
                self._futures.pop(key).release()

    async def _send(self, key: str) -> "Future[Answer]":
        async with self._sending:
            if key in self._unsent:
                await asyncio.sleep(self._sent_at + _BATCH_SECONDS - time.monotonic())
                batch, self._unsent = self._unsent, {}
                columns = (
                    [self._settings.run] * len(batch),
                    [self._settings.coordinator] * len(batch),
                    [*batch.values()],
                )
                futures = self._client.map(
                    agent.simulate, *columns, key=list(batch), workers=[self._address], pure=False
                )
                self._futures.update(zip(batch, futures, strict=True))
                self._sent_at = time.monotonic()
        return self._futures[key]

    async def _fetch(self, key: str) -> Answer:
        """Fetch from this worker only. Awaiting a future fetches from many, and a frozen one blocks it."""
        self._done.add(key)
        async with self._fetching:
            if key not in self._answers:
                keys, self._done = [*self._done | {key}], set()
                self._answers |= (await self._client.scheduler.gather(keys=keys)).get("data", {})
        return self._answers.pop(key, ("lost", "the scheduler could not fetch its result"))


@dataclass
class TrackedWorker:
    address: str
    name: str
    tasks: WorkerTasks
    heartbeat: float
    heartbeat_at: float
    """When its heartbeat last changed."""
    disk: str | None = None
    """The token of its disk, which is set only while the worker is admitted."""
    admitted: Admitted | None = None
    """What it said when it was last admitted."""
    admitted_at: float = 0.0
    status: str = "running"
    """Dask starts tasks only on a worker whose status is "running"."""
    unfit: WorkerRejectedError | None = None
    retired: bool = False
    losses: int = 0
    """How often in a row Dask has lost a task on it."""
    unreached_since: float | None = None
    waits: set[asyncio.Task[None]] = field(default_factory=set)
    placed: dict[TaskId, asyncio.Task[None]] = field(default_factory=dict)
    """The coroutine that waits for each of its tasks."""
    _asking: bool = False
    _asked_about: set[TaskId] = field(default_factory=set)
    _asked_at: float = 0.0
    _changed_at: float = 0.0

    def is_idle(self, now: float) -> bool:
        """Return whether it has no task, given time to attach to those that it had when it was admitted."""
        came_busy = self.admitted is not None and bool(self.admitted.joined.inventory.running)
        return not self.placed and not (came_busy and now - self.admitted_at < _ATTACHING_SECONDS)

    def report_is_due(self, now: float, cluster_size: int) -> bool:
        if self.disk is None or not self.placed or self._asking:
            return False
        pause = min(max(_SHORTEST_PAUSE, (now - self._changed_at) / 60), _LONGEST_PAUSE)
        pause = pause if self.placed.keys() <= self._asked_about else _REPORT_AFTER_START
        return now - self._asked_at >= max(pause, cluster_size / _REPORTS_PER_SECOND)

    async def report(
        self,
        run_on: Callable[..., Awaitable[Any]],
        run: str,
        now: float,
        emit: Callable[[events.ClusterEvent], None],
    ) -> None:
        """Pass on the states of its simulations, and take back the tasks that Dask won't start."""
        paused, asked = self.status == "paused", dict(self.placed)
        if asked.keys() != self._asked_about:
            self._changed_at = now
        self._asking, self._asked_about, self._asked_at = True, set(asked), now
        try:
            answer = json.loads(await run_on(agent.report, self.address, run, paused))
        except Exception as error:
            _log.debug("asking %s about its simulations failed: %r", self.name, error)
            return
        finally:
            self._asking = False
        if answer is None:
            return
        tasks = {
            task_id: events.RunningTask(self.name, tuple(state["hosts"]), **{n: state[n] for n in _REPORTED})
            for task_id, state in answer["running"]
            if task_id in self.placed
        }
        emit(events.TasksRunning(self.address, tasks))
        for task_id in asked.keys() - answer["held"] if paused and self.status == "paused" else ():
            if asked[task_id].cancel():
                emit(events.TaskDropped(task_id, self.address, started=False))


async def worker_age(client: Client, address: str, now: float) -> float | None:
    """Return the seconds since the worker joined, or None if that is not logged. `now` is the scheduler's."""
    joined = [at for at, event in await _events(client, address) if event.get("action") == "add-worker"]
    return now - joined[-1] if joined else None


async def was_told_to_end(client: Client, address: str) -> bool:
    """Return whether a worker that is gone was closed or retired, as opposed to killed or cut off."""
    events = [event for _, event in await _events(client, address)]
    return any(event.get("action") == "closing-worker" or event.get("expected") for event in events)


async def _events(client: Any, address: str) -> list[tuple[float, dict[str, Any]]]:
    try:
        logged = await asyncio.wait_for(client.scheduler.events(topic=address), _EVENTS_TIMEOUT)
    except (OSError, TimeoutError):
        return []
    return [(at, event) for at, event in logged if isinstance(event, dict)]
