"""A cluster on this machine: a scheduler in this process, and worker processes that die with it."""

import contextlib
import itertools
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Collection

from mpp_dist.cluster.dask_backend.credentials import new_credentials, security
from mpp_dist.cluster.dask_backend.nodes import Scheduler, start_scheduler
from mpp_dist.cluster.provider import Provider
from mpp_dist.errors import RunError
from mpp_dist.system.locale import python_environment
from mpp_dist.system.logs import tail
from mpp_dist.system.processes import PACKAGE_PARENT, kill_group

SLOTS_PER_WORKER = 64
"""One worker serves many slots, since it only waits for them and costs 50 MB and about a second to start."""
_FALSE_STARTS = 5

# multiprocessing would run the user's script again. -P keeps the user's folder off the module path.
_PROGRAM = (
    f"import sys; sys.path.append({PACKAGE_PARENT!r}); "
    "from mpp_dist.cluster.providers.local_worker import main; main()"
)


class _WorkerProcess:
    def __init__(self, name: str, threads: int) -> None:
        self.name, self.threads, self.joined = name, threads, False
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # It gets its own session, so that Ctrl-C reaches only the coordinator, which stops it cleanly.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, name, str(threads)],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            bufsize=0,
            env=python_environment(),
            start_new_session=True,
        )

    def send_contact(self, address: str, credentials: str) -> None:
        """Send the address and credentials through the pipe, because other users can read a command line."""
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps([address, credentials]).encode() + b"\n")

    def end(self) -> str:
        """Kill the process, and return the end of its log. Its slots' supervisors then clean up."""
        if self.process.returncode is None:
            kill_group(self.process.pid)
        self.process.communicate()
        with self._log:
            return tail(self._log, 2000)


class LocalCluster(Provider):
    remote = may_adapt = False

    def __init__(self, slots: int, cores: int, *, with_gpus: bool = False, remark: str | None = None) -> None:
        super().__init__()
        self._remark = remark
        count = 1 if with_gpus else math.ceil(slots / SLOTS_PER_WORKER)
        self._sizes = [len(range(index, slots, count)) * cores for index in range(count)]
        self._names = (f"local-{index}" for index in itertools.count())
        self._workers: list[_WorkerProcess] = []
        self._scheduler: Scheduler | None = None
        self.credentials = ""
        self._false_starts = 0

    async def start(self) -> None:
        if self._remark:
            self.notify(self._remark)
        self._workers = [_WorkerProcess(next(self._names), threads) for threads in self._sizes]
        self.credentials = new_credentials()
        self.security = security(self.credentials)
        self._scheduler = await start_scheduler(self.security)
        self.address = self._scheduler.address
        for worker in self._workers:
            worker.send_contact(self.address, self.credentials)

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

    def _restart(self, worker: _WorkerProcess) -> str:
        self._workers.remove(worker)
        log = worker.end()
        self._workers.append(_WorkerProcess(next(self._names), worker.threads))
        self._workers[-1].send_contact(self.address, self.credentials)
        return log

    async def close(self) -> None:
        while self._workers:
            self._workers.pop().end()
        if self._scheduler is not None:
            await self._scheduler.close()
