"""The process that a worker starts, and that forks a supervisor for each slot.

A fork costs a millisecond and shares its memory, where a new interpreter would pay for every import again.
The fork server also ends whatever a supervisor leaves behind when it is killed.
"""

import contextlib
import importlib
import os
import pickle
import signal
import socket
import sys
import time
from functools import partial

from mpp_dist.simulation.job import InstalledJob
from mpp_dist.simulation.slot.channel import Channel
from mpp_dist.simulation.slot.supervisor import supervise
from mpp_dist.system import processes

_NOTICE_SECONDS = processes.GRACE + 1
"""Supervisors get this long to notice by themselves that the worker has gone, and to let a solver finish."""


def main(descriptor: int, worker_pid: int) -> None:
    """Read a pickled `InstalledJob` from stdin, then make a slot of each socket sent on `descriptor`."""
    signals = processes.Signals()
    try:
        installed: InstalledJob = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return  # The worker has died already.
    with open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
    if installed.job.uses_templates:
        importlib.import_module("mpp_dist.simulation.templates")
    processes.adopt_orphans()
    # The descriptor is duplicated, because its number in the worker may be too high for `select`.
    worker = socket.socket(fileno=os.dup(descriptor))
    os.close(descriptor)
    supervisors: set[int] = set()

    def serve(slot: int) -> None:
        worker.close()
        signals.close()
        os.set_inheritable(slot, False)
        supervise(installed, Channel(socket.socket(fileno=slot)))

    # A forked copy of a dead worker can hold the socket open, so the parent is watched too.
    while signals.stop is None and os.getppid() == worker_pid:
        ready = processes.readable([worker, signals], 0.5)
        if signals in ready:
            signals.clear()
            supervisors -= (ended := processes.reap()).keys()
            if any(ended.values()):
                processes.end(processes.Descendants(supervisors, with_their_trees=True), time.sleep, grace=0)
        if worker in ready:
            slots = []
            with contextlib.suppress(ConnectionError):
                slots = socket.recv_fds(worker, 1, 1)[1]
            if not slots:
                break
            # If the system refuses a process, the worker sees the slot's socket close.
            with contextlib.suppress(OSError):
                supervisors.add(processes.fork(partial(serve, slots[0])))
            os.close(slots[0])
    worker.close()
    # Each supervisor ends its own tree: a second SIGTERM from here would abort mpirun's cleaning up.
    for seconds in (_NOTICE_SECONDS, processes.GRACE_ACROSS_HOSTS + 1):
        deadline = time.monotonic() + seconds
        while supervisors and time.monotonic() < deadline:
            time.sleep(0.005)
            supervisors -= processes.reap().keys()
        processes.send(supervisors, signal.SIGTERM, signal.SIGCONT)
    processes.end(processes.Descendants(), time.sleep, grace=0)
    processes.reap()
