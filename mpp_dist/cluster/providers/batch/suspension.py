"""Suspends a job's simulations while its worker is suspended.

Grid Engine and others suspend a job by stopping its process group. Each simulation has a session of its own,
so it would run on, on cores that have been given to another job.
"""

import contextlib
import os
import signal
import time

import psutil

from mpp_dist.system import processes

_CHECK_EVERY = 0.5


def follow_suspensions() -> None:
    """Start a process that stops and continues this one's descendants with it. Call it before any thread."""
    worker = os.getpid()
    processes.fork(lambda: _follow(psutil.Process(worker)))


def _follow(worker: psutil.Process) -> None:
    stopped: set[psutil.Process] = set()
    settled = False
    try:
        while os.getppid() == worker.pid:
            if worker.status() != psutil.STATUS_STOPPED:
                _send(stopped, signal.SIGCONT)
                stopped, settled = set(), False
            elif not settled:
                # A process may fork just before it stops, so this repeats until it finds no new one.
                new = {each for each in worker.children(recursive=True) if each.pid != os.getpid()} - stopped
                _send(new, signal.SIGSTOP)
                stopped, settled = stopped | new, not new
            time.sleep(_CHECK_EVERY)
    except psutil.NoSuchProcess:
        pass
    finally:
        # If the job was deleted while suspended, its slots must wake up to end their simulations.
        _send(stopped, signal.SIGCONT)


def _send(targets: set[psutil.Process], number: int) -> None:
    for target in targets:
        with contextlib.suppress(psutil.Error):
            target.send_signal(number)
