"""The program of the service's cluster. It is a separate process, so no request can delay its scheduler."""

import asyncio
import json
import sys

from mpp_dist.cluster.dask_backend.cores import default_slots
from mpp_dist.cluster.dask_backend.nodes import list_workers, run_node
from mpp_dist.cluster.providers.local import LocalCluster

_TICK = 1.0
_FROZEN_TICKS = 60
"""A worker is frozen after this many silent ticks. Unlike seconds, ticks stop while the machine sleeps."""


async def _serve(slots: int) -> None:
    cluster = LocalCluster(slots, 1)
    try:
        await cluster.start()
        print(json.dumps([cluster.address, cluster.credentials]), flush=True)
        await _maintain(cluster)
    finally:
        await cluster.close()


async def _maintain(cluster: LocalCluster) -> None:
    """Replace dead and frozen workers, as a run does on a local cluster of its own."""
    silence: dict[tuple[str, float], int] = {}
    while True:
        workers = await list_workers(cluster.address, cluster.security, timeout=None)
        heartbeats = [(str(worker["name"]), worker["last_seen"]) for worker in workers]
        silence = {heartbeat: silence.get(heartbeat, 0) + 1 for heartbeat in heartbeats}
        await cluster.maintain([name for name, _ in heartbeats])
        for (name, _), ticks in silence.items():
            if ticks == _FROZEN_TICKS:
                await cluster.replace(name)
        await asyncio.sleep(_TICK)


if __name__ == "__main__":
    sys.exit(run_node(_serve(int(sys.argv[1]) or default_slots())))
