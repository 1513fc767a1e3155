"""The Dask tasks of the trials on one worker: submitting them, and fetching their answers."""

import asyncio
import itertools
import json
import time
from typing import Any

from distributed import Client, Future

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.evaluation import Trial

Answer = tuple[str, Any]
"""What `agent.simulate` returned, or "lost" and the cause if Dask lost the task."""

_BATCH_SECONDS = 0.01
"""Dask sends a client's messages at most this often, and a batch of tasks costs little more than one."""

_keys = itertools.count()


class WorkerTasks:
    """Submits one worker's trials in batches. All methods run on the pool's event loop."""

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

    async def simulate(self, trial: Trial, key: str | None) -> Answer:
        """Run a trial and return its answer. Given a `key`, attach to that running task instead."""
        key = key or f"sim-{self._settings.coordinator}-{trial.id}-{next(_keys)}"
        # The message is bytes, because Dask would replace a string that equals a key by that task's result.
        self._unsent[key] = json.dumps([self._name, key, trial.id, trial.design]).encode()
        try:
            future = await self._send(key)
            await future.exception()  # This waits for the end without fetching the result.
            return await (self._fetch(key) if future.status == "finished" else future)
        except BaseException as error:
            # Dask reports a cancelled future by the same exception that cancels this task.
            task = asyncio.current_task()
            if task is not None and task.cancelling():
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
