"""Exchanging claims with the other runs on a cluster, so that each takes its share of the cores."""

import json
from typing import Any

from distributed import Client

from mpp_dist.cluster.sharing import Claim, Usage, divide

_METADATA_KEY = "mpp-dist-claims"
_GONE_AFTER = 8.0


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
