"""The program of the service's own cluster. In a process apart, no page or upload can delay its scheduler."""

import asyncio
import json
import sys
from typing import Any

from dask.system import CPU_COUNT
from distributed.core import rpc

from mpp_dist.cluster.dask_backend.nodes import run_node
from mpp_dist.cluster.providers.local import LocalCluster

_TICK = 1.0
_FROZEN_TICKS = 60
"""Counted in ticks, since time that the whole machine spends suspended is no worker's fault."""


async def _serve(slots: int) -> None:
    cluster = LocalCluster(slots, 1)
    try:
        await cluster.start()
        security: Any = cluster.security
        # Every role's key is the whole text of the credentials.
        print(json.dumps([cluster.address, security.tls_client_key]), flush=True)
        async with rpc(cluster.address, connection_args=security.get_connection_args("client")) as scheduler:
            await _maintain(cluster, scheduler)
    finally:
        await cluster.close()


async def _maintain(cluster: LocalCluster, scheduler: Any) -> None:
    """Replace dead and frozen workers, as a run does on a local cluster of its own."""
    silence: dict[tuple[str, float], int] = {}
    while True:
        workers = (await scheduler.identity(n_workers=-1))["workers"].values()
        heartbeats = [(str(worker["name"]), worker["last_seen"]) for worker in workers]
        silence = {heartbeat: silence.get(heartbeat, 0) + 1 for heartbeat in heartbeats}
        await cluster.maintain([name for name, _ in heartbeats])
        for (name, _), ticks in silence.items():
            if ticks == _FROZEN_TICKS:
                await cluster.replace(name)
        await asyncio.sleep(_TICK)


if __name__ == "__main__":
    sys.exit(run_node(_serve(int(sys.argv[1]) or CPU_COUNT)))
