"""A slot's runner as its supervisor sees it: starting it, giving it steps with a timeout, and ending it.

All waiting happens in one `select`, so no simulation can keep the supervisor from noticing a stop.
"""

import contextlib
import math
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpp_dist.simulation.job import Setup, SimulationError
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.log import Log
from mpp_dist.simulation.slot.runner import Runner
from mpp_dist.system import processes

_LINGER = 0.5
"""Seconds for what is about to end by itself: a `tee` after its command, the reading of outputs."""
_TIME_TO_LEAVE = 1.0
_HOLD = 0.1
_HOLD_AFTER_SIGNAL = 2.0
"""Seconds for which a failure is held back. A batch system signals a job's processes one by one, and a
solver that it reached before us has not failed."""


class TimedOutError(SimulationError):
    pass


class StoppedError(Exception):
    """The worker has gone, or this process was signalled. The trial has no outcome."""


@dataclass
class _Fork:
    pid: int
    channel: Channel
    printed: int
    """The pipe from its stdout and stderr."""
    open_ends: list[Any]
    exit_code: int | None = None
    has_children: bool = False
    residents: set[int] = field(default_factory=set)
    """Itself and what the user's imports started. These stay from trial to trial."""


class RunnerProcess:
    """Its methods raise StoppedError when the `worker` goes, or a signal asks this process to stop."""

    def __init__(self, setup: Setup, worker: Channel) -> None:
        self._setup = setup
        self._job = setup.job
        self._worker = worker
        self._worker_gone = False
        self._signals = processes.Signals()
        self._child: _Fork | None = None
        self.log = Log()
        """Receives what the runner and its descendants print."""
        self.signalled = False
        """Whether the latest exit that was described came from a signal that batch systems send."""

    def next_request(self) -> Message:
        """Wait for the worker's next request. Raises EOFError when the worker has gone."""
        while self._signals.stop is None:
            if self._signals in processes.readable([self._worker, self._signals]):
                self._reap()
            else:
                try:
                    return self._worker.receive()
                except EOFError:
                    self._dismiss()
                    raise
        raise StoppedError

    def describe_exit(self, code: int) -> str:
        # A shell reports a child that signal N killed as 128 + N.
        number = -code if code < 0 else code - 128 if 128 < code < 160 else None
        self.signalled = number in (*processes.STOP_SIGNALS, signal.SIGKILL)
        if number is None:
            return f"exit code {code}"
        seen = f", exit code {code}" if code > 0 else ""
        hint = "; it may have run out of memory" if number == signal.SIGKILL else ""
        return f"killed by {processes.signal_name(number)}{seen}{hint}"

    def start(self) -> None:
        """Fork a runner and have it import the user's code, unless one is running."""
        if self._child and self._child.exit_code is None:
            return
        self.end()
        ours, theirs = socket.socketpair()
        reader, writer = os.pipe()

        def main() -> None:
            self._signals.close()
            self._worker.socket.close()
            ours.close()
            os.dup2(writer, 1)
            os.dup2(writer, 2)
            os.close(reader)
            os.close(writer)
            Runner(self._setup, Channel(theirs)).serve()

        try:
            pid = processes.fork(main)
        finally:
            theirs.close()
            os.close(writer)
        os.set_blocking(reader, False)
        channel = Channel(ours)
        child = self._child = _Fork(pid, channel, reader, [channel, reader])
        # What imports print is apart from any trial's log: `require` must not depend on which came first.
        self.log = Log(None, self._job.printed_phrases)
        try:
            loaded = self.ask({"do": "load"}, self._job.load_timeout)
        except SimulationError as error:
            loaded = {"failure": f"import failed: {error}"}
        if "failure" in loaded:
            self.end()
            raise SimulationError(loaded["failure"])
        child.residents = set(processes.Descendants()()) if child.has_children else {pid}

    def ask(self, request: Message, timeout: float | None, *, nearly_done: bool = False) -> Message:
        """Have the runner do one step. A `nearly_done` trial gets a moment more when the worker goes."""
        child = self._child
        assert child is not None
        child.channel.send(request)
        deadline = time.monotonic() + (timeout or math.inf)
        leave = math.inf
        while True:
            reply = self._wait(min(deadline, leave) - time.monotonic())
            self.check_for_stop()
            if reply is not None:
                self._read_printed()
                child.has_children = reply["has_children"]
                if "os_error" in reply:
                    raise OSError(*reply["os_error"])
                return reply
            if self._worker_gone:
                leave = min(leave, time.monotonic() + (_LINGER if nearly_done else 0))
                if time.monotonic() >= leave:
                    raise StoppedError
            if child.exit_code is not None:
                self.end()
                how = self.describe_exit(child.exit_code)
                raise SimulationError(how if child.exit_code < 0 else f"the Python process ended: {how}")
            if time.monotonic() >= deadline:
                doing = " while reading the outputs" if nearly_done else ""
                raise TimedOutError(f"timeout after {timeout:g} s{doing}")

    def _wait(self, seconds: float) -> Message | None:
        """Handle whatever happens next, and return the runner's reply if that was it."""
        child = self._child
        watched = [self._signals, *([] if self._worker_gone else [self._worker])]
        ready = processes.readable(watched + (child.open_ends if child else []), max(0, min(seconds, 60)))
        if self._signals in ready:
            self._reap()
        # The worker sends nothing during a request, so this is the end of its socket.
        self._worker_gone |= self._worker in ready
        if child and child.printed in ready:
            self._read_printed()
        if child and child.channel in ready:
            try:
                return child.channel.read()
            except EOFError:
                child.open_ends.remove(child.channel)
        return None

    def _reap(self) -> None:
        self._signals.clear()
        ended = processes.reap()
        if self._child and self._child.pid in ended:
            self._child.exit_code = ended[self._child.pid]

    def _read_printed(self) -> None:
        """One read empties the pipe, and returns even while something prints without end."""
        child = self._child
        if child and child.printed in child.open_ends:
            try:
                data = os.read(child.printed, 1 << 16)
            except BlockingIOError:
                return
            if not data:
                child.open_ends.remove(child.printed)
            self.log.write(data)

    def sleep(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._signals.stop is None and not self._worker_gone:
            if time.monotonic() >= deadline:
                return
            self._wait(deadline - time.monotonic())
        raise StoppedError

    def check_for_stop(self) -> None:
        if self._signals.stop is not None:
            raise StoppedError

    def hold_failure(self) -> None:
        """Raise if a signal for the whole job arrives just after a failure."""
        deadline = time.monotonic() + (_HOLD_AFTER_SIGNAL if self.signalled else _HOLD)
        while self._signals.stop is None and time.monotonic() < deadline:
            if self._signals in processes.readable([self._signals], 0.02):
                self._reap()
        self.check_for_stop()

    def strays(self) -> Callable[[], dict[int, str]]:
        """Return a function that finds the processes that the trial has started."""
        child = self._child
        return processes.Descendants(child.residents) if child and child.has_children else dict

    def end_strays(self) -> list[str]:
        """End what a command left running, before its files are read, and return their names."""
        find = self.strays()
        deadline = time.monotonic() + _LINGER
        while (strays := find()) and time.monotonic() < deadline:
            self._wait(0.02)
        if strays:
            processes.end(find, self._wait)
        self._read_printed()
        return sorted(set(strays.values()))

    def _dismiss(self) -> None:
        """Let an idle runner close what the user's modules hold open."""
        self._worker_gone = True
        self.log = Log()
        if child := self._child:
            child.channel.send({"do": "leave"})
            deadline = time.monotonic() + _TIME_TO_LEAVE
            while child.exit_code is None and time.monotonic() < deadline:
                self._wait(0.01)

    def end(self) -> None:
        """End every descendant. A log that can't be written must not prevent that."""
        if (child := self._child) is None:
            return

        def pause(seconds: float) -> None:
            with contextlib.suppress(OSError):
                self._wait(seconds)

        processes.end(processes.Descendants(), pause)
        pause(0)
        self._child = None
        child.channel.socket.close()
        os.close(child.printed)
