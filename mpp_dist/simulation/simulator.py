"""Lets a worker run trials in its slots. None of the user's code runs in the worker's own process."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.packaging.install import UnfitHostError, install
from mpp_dist.simulation.packaging.package import Package
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.store import Store
from mpp_dist.system.locale import python_environment
from mpp_dist.system.processes import PACKAGE_PARENT

__all__ = ["Simulator", "TrialDetails", "UnfitHostError"]

_BOOTSTRAP = (
    "import sys; sys.path.insert(0, sys.argv[1]); import mpp_dist; del sys.path[0]; "
    "from mpp_dist.simulation.slot import fork_server; fork_server.main(*map(int, sys.argv[2:]))"
)
_CLOSE_SECONDS = 15.0


@dataclass(frozen=True)
class TrialDetails:
    """What `mpp check` shows beyond the outcome."""

    origins: dict[str, tuple[float | list[float] | None, str]]
    """Each output has its number, if that was read from a file, and its source or why reading failed."""
    workdir: Path


class Simulator:
    """Runs trials from any number of threads. Slots are made on demand, and reused.

    Raises UnfitHostError if this host lacks the study's files or the command's programs.
    """

    def __init__(self, package: Package, store: Store, *, worker: str) -> None:
        self._installed = install(package, store, worker)
        self._store = store
        self._lock = threading.Lock()
        self._fork_server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._slots: set[Channel] = set()
        self._idle: list[Channel] = []
        self._closed = False

    def verify(self) -> None:
        """Load the user's function and parser in one slot. Raises UnfitHostError if that fails."""
        reply = self._request({})
        if "unfit" in reply:
            error = UnfitHostError(reply["unfit"])
            error.log = reply["log"]
            raise error

    def run(self, trial: Trial) -> Outcome:
        """Simulate a trial, unless the store has its outcome. The outcome is in the store on return.

        Raises InterruptedError if the slot was closed or signalled, OutageError for a `retry_on` text, and
        OSError if our own files can't be written. None of these is an outcome.
        """
        try:
            return self.explain(trial)[0]
        except InterruptedError:
            if outcome := self._store.outcome_of(trial):
                return outcome
            raise

    def explain(self, trial: Trial) -> tuple[Outcome, TrialDetails]:
        """Simulate a trial as `run` does, and also return how the outputs were found."""
        reply = self._request({"id": trial.id, "design": trial.design})
        if "outage" in reply:
            raise OutageError(reply["outage"])
        return Outcome(**reply["outcome"]), TrialDetails(reply["origins"], Path(reply["workdir"]))

    def close(self) -> None:
        """End every slot's processes, and wait until they have gone."""
        with self._lock:
            self._closed = True
            fork_server = self._fork_server
            # Unlike a close, a shutdown reaches the peer even while a thread reads or a fork holds a copy.
            slot_sockets = [slot.socket for slot in self._slots]
            for connection in slot_sockets + ([fork_server[1]] if fork_server else []):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_WR)
            while self._idle:
                self._drop(self._idle.pop())
        if fork_server:
            with contextlib.suppress(subprocess.TimeoutExpired):
                fork_server[0].wait(_CLOSE_SECONDS)
            fork_server[1].close()

    def _request(self, request: Message) -> Message:
        slot = self._take_slot()
        try:
            slot.send(request)
            reply = slot.receive()
        except BaseException as error:
            with self._lock:
                self._drop(slot)
            if isinstance(error, EOFError):
                why = "the simulator was closed" if self._closed else "its supervisor was ended from outside"
                raise InterruptedError(f"the simulation was interrupted: {why}") from None
            raise
        with self._lock:
            if self._closed:
                self._drop(slot)
            else:
                self._idle.append(slot)
        if "os_error" in reply:
            raise OSError(*reply["os_error"])
        return reply

    def _take_slot(self) -> Channel:
        with self._lock:
            if self._closed:
                raise InterruptedError("the simulation was interrupted: the simulator was closed")
            while self._idle:
                if _is_open((slot := self._idle.pop()).socket):
                    return slot
                self._drop(slot)
            if self._fork_server is None or not _is_open(self._fork_server[1]):
                self._fork_server = self._start_fork_server()
            ours, theirs = socket.socketpair()
            # If the fork server has just died, the slot's socket closes, which `_request` reports.
            with theirs, contextlib.suppress(ConnectionError):
                socket.send_fds(self._fork_server[1], [b"+"], [theirs.fileno()])
            self._slots.add(slot := Channel(ours))
            return slot

    def _drop(self, slot: Channel) -> None:
        self._slots.discard(slot)
        slot.socket.close()

    def _start_fork_server(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        if self._fork_server:
            self._fork_server[1].close()
            self._fork_server[0].poll()
        job = self._installed.job
        ours, theirs = socket.socketpair()
        ours.settimeout(None)
        arguments = [PACKAGE_PARENT, str(theirs.fileno()), str(os.getpid())]
        with theirs:
            process = subprocess.Popen(
                # With -P, a file in the current folder can't hide a module that we import.
                [sys.executable, "-P", "-u", "-c", _BOOTSTRAP, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                # A function needs LD_LIBRARY_PATH from the start, but a command's `env` could break Python.
                env={**python_environment(), **(job.env if job.function else {})},
                start_new_session=True,
            )
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError), process.stdin:
            pickle.dump(self._installed, process.stdin)
        return process, ours


def _is_open(connection: socket.socket) -> bool:
    """Return whether the peer of an idle socket is still connected."""
    try:
        connection.recv(1, socket.MSG_DONTWAIT | socket.MSG_PEEK)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
