"""Lets a worker run tasks in its slots. None of the user's code runs in the worker's own process."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Outcome, Task, TaskId
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.packaging import programs
from mpp_dist.simulation.packaging.package import Package, UnfitHostError, install
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.store import AttemptEnding, Store
from mpp_dist.system.locale import python_environment
from mpp_dist.system.processes import PACKAGE_PARENT

__all__ = ["Simulator", "TaskDetails", "UnfitHostError"]

_BOOTSTRAP = (
    "import sys; sys.path.insert(0, sys.argv[1]); import mpp_dist; del sys.path[0]; "
    "from mpp_dist.simulation.slot import fork_server; fork_server.main(*map(int, sys.argv[2:]))"
)
_CLOSE_SECONDS = 15.0


@dataclass(frozen=True)
class TaskDetails:
    """What `mpp check` shows beyond the outcome."""

    origins: dict[str, tuple[float | list[float] | None, str]]
    """Each output has its number, if that was read from a file, and its source or why reading failed."""
    workdir: Path


@dataclass(eq=False)
class _SlotConnection:
    channel: Channel
    env: dict[str, str] | None = None
    """The slot's own variables, as they were last sent."""
    report: Message = field(default_factory=dict)
    reported_at: float = 0.0


Interruption = Callable[[bool], str | None]
"""Takes whether an attempt seems to have succeeded, and returns why it was interrupted, if it was."""


class Simulator:
    """Runs tasks from any number of threads. Slots are made on demand, and reused.

    Raises UnfitHostError if this host lacks the study's files or the command's programs.
    """

    def __init__(self, package: Package, store: Store, *, worker: str) -> None:
        self._installed = install(package, store, worker)
        self._unexpanded = replace(self._installed.job, env=package.job.env)
        self._store = store
        self._lock = threading.Lock()
        self._fork_server: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._slots: set[_SlotConnection] = set()
        self._idle: list[_SlotConnection] = []
        self._running: dict[_SlotConnection, TaskId] = {}
        self._closed = False

    def verify(self, env: Mapping[str, str] | None = None) -> None:
        """Load the user's function and parser in one slot. Raises UnfitHostError if that fails."""
        reply = self._request({"do": "verify"}, env)
        if "unfit" in reply:
            error = UnfitHostError(reply["unfit"])
            error.log = reply["log"]
            raise error

    def run(
        self, task: Task, *, env: Mapping[str, str] | None = None, interruption: Interruption | None = None
    ) -> Outcome:
        """Simulate a task, unless the store has its outcome. The outcome is in the store on return.

        `env` has the slot's variables, such as its hosts and GPUs. `interruption` is called in this thread
        after each attempt, before anything is stored, retried or removed.

        Raises InterruptedError if the slot was closed or signalled or `interruption` gave a reason,
        OutageError for a `retry_on` text, and OSError if our own files can't be written. None of these is
        an outcome.
        """
        try:
            return self.explain(task, env=env, interruption=interruption)[0]
        except InterruptedError:
            if outcome := self._store.outcome_of(task):
                return outcome
            raise

    def explain(
        self,
        task: Task,
        *,
        env: Mapping[str, str] | None = None,
        interruption: Interruption | None = None,
        workdir: Path | None = None,
    ) -> tuple[Outcome, TaskDetails]:
        """Simulate a task as `run` does, and also return how the outputs were found.

        A `workdir` is an empty folder to use instead of one in the store. The job must then have no
        `retries` and no `restart`, and keep all.
        """
        request = {"do": "run", "task": task.as_row(), "asks": interruption is not None}
        reply = self._request(request | {"workdir": workdir and str(workdir)}, env, interruption)
        if "interrupted" in reply:
            raise InterruptedError(reply["interrupted"])
        if "outage" in reply:
            raise OutageError(reply["outage"])
        return Outcome.from_table(reply["outcome"]), TaskDetails(reply["origins"], Path(reply["workdir"]))

    def reread(self, workdir: Path, ending: AttemptEnding) -> Message:
        """Judge a kept work directory again. Return `outputs`, a `failure`, or why it is `unreadable`."""
        return self._request({"do": "reread", "workdir": str(workdir), "ending": asdict(ending)}, None)

    def running(self) -> dict[TaskId, dict[str, Any]]:
        """Describe each running task in plain data, by its id.

        `started` is when its present attempt began, `attempt` counts retries and restarts from 1, and
        `elapsed` is the seconds of all attempts. `last_line` is the latest that it printed or logged.
        `progress` counts the interrupted attempts that changed a file and were continued by `restart`.
        """
        now = time.monotonic()
        with self._lock:
            return {
                id: slot.report | {"elapsed": slot.report["elapsed"] + now - slot.reported_at}
                for slot, id in self._running.items()
            }

    def end(self, task_id: TaskId, reason: str) -> bool:
        """Make a running task fail with this reason, without retries. Return whether it was running here."""
        with self._lock:
            slots = [slot for slot, id in self._running.items() if id == task_id]
            for slot in slots:
                slot.channel.send({"end": reason})
        return bool(slots)

    def close(self) -> None:
        """End every slot's processes, and wait until they have gone."""
        with self._lock:
            self._closed = True
            fork_server = self._fork_server
            # Unlike a close, a shutdown reaches the peer even while a thread reads or a fork holds a copy.
            slot_sockets = [slot.channel.socket for slot in self._slots]
            for connection in slot_sockets + ([fork_server[1]] if fork_server else []):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_WR)
            while self._idle:
                self._drop(self._idle.pop())
        if fork_server:
            with contextlib.suppress(subprocess.TimeoutExpired):
                fork_server[0].wait(_CLOSE_SECONDS)
            fork_server[1].close()

    def _request(
        self, request: Message, env: Mapping[str, str] | None, interruption: Interruption | None = None
    ) -> Message:
        env = dict(env or {})
        slot = self._take_slot(env)
        try:
            if env != slot.env:
                cores = int(env.get("MPP_CORES", self._unexpanded.cores))
                request["slot"] = {"env": programs.environment(self._unexpanded, env), "cores": cores}
                slot.env = env
            slot.channel.send(request)
            if request["do"] == "run":
                first = {"started": time.time(), "elapsed": 0.0, "attempt": 1, "last_line": "", "progress": 0}
                self._note_report(slot, request["task"][0], first)
            while (reply := slot.channel.receive()).keys() & {"report", "ask"}:
                if "report" in reply:
                    self._note_report(slot, request["task"][0], reply["report"])
                elif interruption:
                    answer = {"interrupted": interruption(reply["ask"])}
                    with self._lock:
                        slot.channel.send(answer)
        except BaseException as error:
            with self._lock:
                self._drop(slot)
            if isinstance(error, EOFError):
                why = "the simulator was closed" if self._closed else "its supervisor was ended from outside"
                raise InterruptedError(f"the simulation was interrupted: {why}") from None
            raise
        with self._lock:
            self._running.pop(slot, None)
            if self._closed:
                self._drop(slot)
            else:
                self._idle.append(slot)
        if "os_error" in reply:
            raise OSError(*reply["os_error"])
        return reply

    def _note_report(self, slot: _SlotConnection, task_id: TaskId, report: Message) -> None:
        with self._lock:
            self._running[slot] = task_id
            slot.report, slot.reported_at = report, time.monotonic()

    def _take_slot(self, env: dict[str, str]) -> _SlotConnection:
        with self._lock:
            if self._closed:
                raise InterruptedError("the simulation was interrupted: the simulator was closed")
            while self._idle:
                # A slot that had the same variables need not import the user's code again.
                slot = next((each for each in reversed(self._idle) if each.env == env), self._idle[-1])
                self._idle.remove(slot)
                if _is_open(slot.channel.socket):
                    return slot
                self._drop(slot)
            if self._fork_server is None or not _is_open(self._fork_server[1]):
                self._fork_server = self._start_fork_server()
            ours, theirs = socket.socketpair()
            # If the fork server has just died, the slot's socket closes, which `_request` reports.
            with theirs, contextlib.suppress(ConnectionError):
                socket.send_fds(self._fork_server[1], [b"+"], [theirs.fileno()])
            self._slots.add(slot := _SlotConnection(Channel(ours)))
            return slot

    def _drop(self, slot: _SlotConnection) -> None:
        self._slots.discard(slot)
        self._running.pop(slot, None)
        slot.channel.socket.close()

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
