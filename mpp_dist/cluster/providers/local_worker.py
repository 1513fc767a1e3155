"""A local worker's process, and its program. It ends when the pipe from the coordinator closes.

This module imports Dask only in the worker, so that a coordinator can start one before its own imports.
"""

import contextlib
import gc
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator

from mpp_dist.system.locale import python_environment
from mpp_dist.system.logs import tail
from mpp_dist.system.processes import PACKAGE_PARENT, kill_group

_PROGRAM = f"import sys; sys.path.append({PACKAGE_PARENT!r}); from {__name__} import main; main()"


class WorkerProcess:
    """A worker that imports what it needs, and then waits for `assign`."""

    def __init__(self) -> None:
        self.name, self.threads, self.joined = "", 0, False
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # multiprocessing would run the user's script again. -P keeps the user's folder off the module path.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            bufsize=0,
            env=python_environment(),
            start_new_session=True,  # Ctrl-C then reaches only the coordinator, which stops it cleanly.
        )

    def assign(self, name: str, threads: int, address: str, credentials: str) -> None:
        """Tell the worker where to work. This uses the pipe, because other users can read a command line."""
        self.name, self.threads = name, threads
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps([name, threads, address, credentials]).encode() + b"\n")

    def end(self) -> str:
        """Kill the process, and return the end of its log. Its slots' supervisors then clean up."""
        if self.process.returncode is None:
            kill_group(self.process.pid)
        self.process.communicate()
        with self._log:
            return tail(self._log, 2000)


_early: list[WorkerProcess] = []


@contextlib.contextmanager
def early_worker(*, wanted: bool) -> Iterator[None]:
    """Start a local cluster's first worker now, so that it does its imports while this process does its own.

    A caller that has read the study may call this again, to confirm or to withdraw an outer caller's guess.
    """
    if not wanted:
        _end_early_worker()
    elif not _early:
        with contextlib.suppress(OSError):  # The cluster then tries again, and reports the error.
            _early.append(WorkerProcess())
    try:
        yield
    finally:
        _end_early_worker()


def _end_early_worker() -> None:
    while _early:
        _early.pop().end()


def start_worker() -> WorkerProcess:
    return _early.pop() if _early else WorkerProcess()


def main() -> None:
    gc.set_threshold(50_000)  # The imports make many objects and no garbage.
    import asyncio

    from mpp_dist.cluster import agent
    from mpp_dist.cluster.dask_backend.nodes import LOOPBACK, prepare_worker, security, work

    def exit_with_the_coordinator() -> None:
        sys.stdin.read()
        try:
            agent.close_all()
        finally:
            os._exit(0)

    prepare_worker()
    if assignment := sys.stdin.readline():
        name, threads, address, credentials = json.loads(assignment)
        threading.Thread(target=exit_with_the_coordinator, daemon=True).start()
        asyncio.run(
            work(address, security(credentials), name=name, threads=threads, host=LOOPBACK, say=print)
        )
