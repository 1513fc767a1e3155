"""The Dask tasks of the trials on one worker: submitting them, and fetching their answers."""

import asyncio
import itertools
import json
from typing import Any

from distributed import Client, Future

from mpp_dist.cluster import agent
from mpp_dist.cluster.admission import Terms
from mpp_dist.evaluation import Trial

Answer = tuple[str, Any]
"""What `agent.simulate` returns, or else "lost" and the cause, if Dask lost the task."""

_keys = itertools.count()


class WorkerTasks:
    """Lives on the pool's event loop."""

    def __init__(self, client: Client, address: str, terms: Terms) -> None:
        self._client: Any = client
        self._address = address
        self._terms = terms
        self._fetching = asyncio.Lock()
        self._done: set[str] = set()
        self._answers: dict[str, Answer] = {}

    async def simulate(self, trial: Trial, key: str | None) -> Answer:
        """Run a trial, or with the `key` of its task, wait for one that runs already."""
        run, coordinator = self._terms.run, self._terms.coordinator
        key = key or f"sim-{coordinator}-{trial.id}-{next(_keys)}"
        arguments = (run, coordinator, key.encode(), json.dumps([trial.id, trial.design]).encode())
        future: Future[Answer] | None = None
        try:
            future = self._client.submit(agent.simulate, *arguments, key=key, workers=[self._address])
            await future.exception()  # Waits for the end, and fetches nothing.
            return await (self._fetch(key) if future.status == "finished" else future)
        except BaseException as error:
            # Dask reports a cancelled future by the same exception that cancels this task.
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise
            return "lost", repr(error)
        finally:
            self._done.discard(key)
            if future is not None:
                future.release()

    async def _fetch(self, key: str) -> Answer:
        """Awaiting the future would fetch from many workers at once, and so wait for any frozen one."""
        self._done.add(key)
        async with self._fetching:
            if key not in self._answers:
                keys, self._done = [*self._done | {key}], set()
                self._answers |= (await self._client.scheduler.gather(keys=keys)).get("data", {})
        return self._answers.pop(key, ("lost", "the scheduler could not fetch its result"))
