"""Shows an adaptive Dask cluster how many cores a run could use.

The run's queue is in the coordinator, so the scheduler sees no reason to add workers. Here it gets one
placeholder task for each core that has no real task. They need a resource that no worker has, so they
never run.
"""

import itertools
from typing import Any

import dask.config
from distributed import Client

MOST_SLOTS = 64
"""A study without `slots` asks for this many at most, as trials that run at once teach each other nothing."""
_MOST_PLACEHOLDERS = 1024
_PREFIX = "mpp_wanted_core"


class Backlog:
    def __init__(self, client: Client, coordinator: str) -> None:
        self._client: Any = client
        self._keys = (f"{_PREFIX}-{coordinator}-{number}" for number in itertools.count())
        self._placeholders: list[Any] = []
        self._declared = False

    def make_way(self) -> None:
        """Drop a placeholder for a real task that follows, or Dask would count both and grow too far."""
        if self._placeholders:
            self._placeholders.pop().release()

    async def show(self, cores: int) -> None:
        cores = min(max(cores, 0), _MOST_PLACEHOLDERS)
        while len(self._placeholders) > cores:
            self._placeholders.pop().release()
        if missing := cores - len(self._placeholders):
            if not self._declared:
                await self._client.run_on_scheduler(_declare_duration)
                self._declared = True
            keys = list(itertools.islice(self._keys, missing))
            self._placeholders += self._client.map(int, [0] * missing, key=keys, resources={_PREFIX: 1})


def _declare_duration() -> None:
    """Dask gives a core to every ten tasks of unknown duration, but one to each task that is long."""
    dask.config.set({f"distributed.scheduler.default-task-durations.{_PREFIX}": "1h"})
