"""Finding the other runs on a cluster, so that each takes an even share of its slots."""

from typing import Any

from distributed import Client

from mpp_dist.cluster.events import ShareChanged

_METADATA_KEY = "mpp-dist-runs"
_GONE_AFTER = 8.0


class OtherRuns:
    """Each run keeps changing its entry in the scheduler's metadata. An entry that stops marks a dead run."""

    def __init__(self, client: Client, run: str) -> None:
        self._client: Any = client
        self._run = run
        self._seen: dict[str, tuple[float, float]] = {}
        """Each run's last entry, and when it changed."""
        self._shared: ShareChanged | None = None

    async def poll(self, now: float) -> ShareChanged | None:
        """Update this run's entry, and return its share of the cluster if that has changed."""
        await self._client.set_metadata([_METADATA_KEY, self._run], now)
        entries = await self._client.get_metadata([_METADATA_KEY], {})
        for run, entry in entries.items():
            if run not in self._seen or self._seen[run][0] != entry:
                self._seen[run] = (entry, now)
        live = {run for run, entry in entries.items() if entry is not None}
        for run in [run for run in live if now - self._seen[run][1] > _GONE_AFTER]:
            await self._client.set_metadata([_METADATA_KEY, run], None)
            live.remove(run)
        runs = sorted(live | {self._run})
        shared = ShareChanged(runs.index(self._run), len(runs))
        changed, self._shared = shared != self._shared, shared
        return shared if changed else None

    async def leave(self) -> None:
        await self._client.set_metadata([_METADATA_KEY, self._run], None)
