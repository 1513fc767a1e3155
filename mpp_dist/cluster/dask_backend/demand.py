"""Publishes what a run could use: to the other runs on its cluster, and to a cluster that can grow."""

import itertools
import json
from typing import Any

import dask.config
from distributed import Client

from mpp_dist.cluster.sharing import Claim, Usage, divide

_METADATA_KEY = "mpp-dist-claims"
_GONE_AFTER = 8.0
MOST_SLOTS = 64
"""A study without `slots` asks for this many at most, as tasks that run at once teach each other nothing."""
_MOST_PLACEHOLDERS = 1024
_PREFIX = "mpp_wanted_core"


class OtherRuns:
    """Each run keeps changing its entry in the scheduler's metadata. An entry that stops marks a dead run."""

    def __init__(self, client: Client, run: str) -> None:
        self._client: Any = client
        self._run = run
        self._seen: dict[str, tuple[str, float]] = {}
        """Each run's last entry, and when it changed."""
        self._claims: dict[str, Claim] = {}
        self._share: dict[str, int] | None = None

    async def poll(self, claim: Claim, now: float) -> dict[str, int] | None:
        """Publish this run's claim. Return its slots on each worker, or None if there is no other run."""
        await self._client.set_metadata([_METADATA_KEY, self._run], json.dumps([now, claim]))
        claims = {self._run: claim}
        for run, entry in (await self._client.get_metadata([_METADATA_KEY], {})).items():
            if entry is None or run == self._run:
                continue
            if run not in self._seen or self._seen[run][0] != entry:
                self._seen[run] = (entry, now)
            if now - self._seen[run][1] > _GONE_AFTER:
                await self._client.set_metadata([_METADATA_KEY, run], None)
            else:
                cores, gpus, slots, workers = json.loads(entry)[1]
                claims[run] = Claim(cores, gpus, slots, {at: Usage(*each) for at, each in workers.items()})
        if claims != self._claims:
            self._claims = claims
            self._share = dict(divide(claims)[self._run]) if len(claims) > 1 else None
        return self._share

    async def leave(self) -> None:
        await self._client.set_metadata([_METADATA_KEY, self._run], None)


class Backlog:
    """Gives the scheduler a placeholder task for each core that the run could use and has no real task on.

    The run's queue is in the coordinator, so an adaptive cluster would see no reason to grow. Placeholders
    need a resource that no worker has, so they never run.
    """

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
