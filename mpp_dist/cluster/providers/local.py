"""A cluster on this machine: a scheduler in this process, and worker processes that die with it.

As a program, this is the service's cluster. It is a separate process, so no request can delay its scheduler.
"""

import asyncio
import itertools
import json
import math
import sys
from collections.abc import Collection

from mpp_dist.cluster.dask_backend.contact import new_credentials
from mpp_dist.cluster.dask_backend.nodes import Scheduler, list_workers, run_node, security, start_scheduler
from mpp_dist.cluster.dask_backend.site import default_slots
from mpp_dist.cluster.provider import Provider
from mpp_dist.cluster.providers.local_worker import WorkerProcess, start_worker
from mpp_dist.errors import RunError

SLOTS_PER_WORKER = 64
"""One worker serves many slots, since it only waits for them and costs 50 MB and about a second to start."""
_FALSE_STARTS = 5
_TICK = 1.0
_FROZEN_TICKS = 60
"""A worker is frozen after this many silent ticks. Unlike seconds, ticks stop while the machine sleeps."""


class LocalCluster(Provider):
    remote = may_adapt = False

    def __init__(
        self, slots: int, cores: int, *, widest: int = 1, with_gpus: bool = False, remark: str | None = None
    ) -> None:
        super().__init__()
        self._remark = remark
        # Each worker holds a whole number of the `widest` tasks, and the first takes the slots that are over.
        wide, over = divmod(slots, widest)
        count = 1 if with_gpus else min(math.ceil(slots / SLOTS_PER_WORKER), wide)
        self._sizes = [len(range(index, wide, count)) * widest * cores for index in range(count)]
        self._sizes[0] += over * cores
        self._names = (f"local-{index}" for index in itertools.count())
        self._workers: list[WorkerProcess] = []
        self._scheduler: Scheduler | None = None
        self.credentials = ""
        self._false_starts = 0

    async def start(self) -> None:
        if self._remark:
            self.notify(self._remark)
        self._workers = [start_worker() for _ in self._sizes]
        self.credentials = new_credentials()
        self.security = security(self.credentials)
        self._scheduler = await start_scheduler(self.security)
        self.address = self._scheduler.address
        for worker, threads in zip(self._workers, self._sizes, strict=True):
            worker.assign(next(self._names), threads, self.address, self.credentials)

    async def maintain(self, names: Collection[str]) -> str | None:
        for worker in list(self._workers):
            if worker.name in names:
                worker.joined, self._false_starts = True, 0
            if (code := worker.process.poll()) is not None:
                log = self._restart(worker)
                self._false_starts += not worker.joined
                if self._false_starts >= _FALSE_STARTS:
                    raise RunError(f"local workers die as they start (exit code {code}):\n{log}")
        return None if names else "starting workers"

    async def replace(self, name: str) -> None:
        for worker in [worker for worker in self._workers if worker.name == name]:
            self._restart(worker)

    def _restart(self, worker: WorkerProcess) -> str:
        self._workers.remove(worker)
        log = worker.end()
        self._workers.append(WorkerProcess())
        self._workers[-1].assign(next(self._names), worker.threads, self.address, self.credentials)
        return log

    async def close(self) -> None:
        while self._workers:
            self._workers.pop().end()
        if self._scheduler is not None:
            await self._scheduler.close()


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
