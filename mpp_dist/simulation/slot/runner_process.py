"""Lets a supervisor start its slot's runner, give it steps with a timeout, and end it.

All waiting happens in one `select`, so no simulation can keep the supervisor from noticing a stop.
"""

import contextlib
import math
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mpp_dist.simulation.job import InstalledJob, Job, SimulationError, TimedOutError
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.log import SimulationLog
from mpp_dist.simulation.slot.runner import Runner
from mpp_dist.system import processes

_FINISH_SECONDS = 0.5
"""Work that is about to end gets this long, such as a `tee` after its command or the reading of outputs."""
_EXIT_SECONDS = 1.0
_ANSWER_SECONDS = 90.0
_WAKE_SECONDS = 0.5
"""A wait that takes far longer than this shows that the job was suspended, which a timeout doesn't count."""
_HOLD_SECONDS = 0.1
_HOLD_SECONDS_AFTER_SIGNAL = 2.0
"""An attempt is judged only after this delay. A batch system signals a job's processes one by one, and a
solver that got the signal before we did has neither failed nor finished."""


class EndRequestedError(Exception):
    """The user has asked for this task to be ended as failed. The message is the evaluation's reason."""


class StoppedError(Exception):
    """The worker has gone, or this process was signalled. The task has no outcome."""


@dataclass
class _ForkedRunner:
    pid: int
    channel: Channel
    output_pipe: int
    """The runner's stdout and stderr arrive on this descriptor."""
    open_streams: list[Any]
    exit_code: int | None = None
    has_children: bool = False
    permanent_pids: set[int] = field(default_factory=set)
    """The runner and the processes that the user's imports started stay from task to task."""


class RunnerProcess:
    """Controls a runner. Methods raise StoppedError if the `worker` goes or this process is told to stop."""

    def __init__(self, installed: InstalledJob, worker: Channel) -> None:
        self.installed, self.job, self.worker = installed, installed.job, worker
        self._worker_gone = False
        self._signals = processes.Signals()
        self._fork: _ForkedRunner | None = None
        self._orders: Message = {}
        """What the worker has sent during this request."""
        self._awake = 0.0
        self._looked_at = time.monotonic()
        self.heartbeat: Callable[[], None] = lambda: None
        """This is called at least twice a second during a request. It must not raise."""
        self.log = SimulationLog()
        """This log receives what the runner and its descendants print."""
        self.signalled = False
        """This is true if the exit that was last described came from a signal that batch systems send."""

    def next_request(self) -> Message:
        """Wait for the worker's next request. Raises EOFError when the worker has gone."""
        self._orders = {}
        while self._signals.stop is None:
            if not self.worker.unread and self._signals in processes.readable([self.worker, self._signals]):
                self._reap()
                continue
            try:
                message = self.worker.receive()
            except EOFError:
                self._worker_gone = True
                self._ask_to_exit()
                raise
            # Anything else was meant for the last request, and came too late.
            if "do" in message:
                return message
        raise StoppedError

    def configure(self, job: Job) -> None:
        """Use another environment. It needs a new runner, as libraries such as CUDA read theirs only once."""
        if job != self.job:
            self._ask_to_exit()
            self.end()
            self.installed, self.job = replace(self.installed, job=job), job

    def clock(self) -> float:
        """Return a time in seconds that stands still while this process is suspended."""
        now = time.monotonic()
        self._awake += min(now - self._looked_at, 2 * _WAKE_SECONDS)
        self._looked_at = now
        return self._awake

    def describe_exit(self, code: int) -> str:
        # A shell reports a process that signal N killed as 128 + N.
        number = -code if code < 0 else code - 128 if 128 < code < 160 else None
        self.signalled = number in (*processes.STOP_SIGNALS, signal.SIGKILL)
        if number is None:
            return f"exit code {code}"
        seen = f", exit code {code}" if code > 0 else ""
        hint = "; it may have run out of memory" if number == signal.SIGKILL else ""
        return f"killed by {processes.signal_name(number)}{seen}{hint}"

    @property
    def is_running(self) -> bool:
        return self._fork is not None and self._fork.exit_code is None

    def start(self) -> None:
        """Fork a runner and have it import the user's code, unless one is running."""
        if self.is_running:
            return
        self.end()
        ours, theirs = socket.socketpair()
        reader, writer = os.pipe()

        def main() -> None:
            self._signals.close()
            self.worker.socket.close()
            ours.close()
            os.dup2(writer, 1)
            os.dup2(writer, 2)
            os.close(reader)
            os.close(writer)
            Runner(self.installed, Channel(theirs)).serve()

        try:
            pid = processes.fork(main)
        finally:
            theirs.close()
            os.close(writer)
        os.set_blocking(reader, False)
        channel = Channel(ours)
        fork = self._fork = _ForkedRunner(pid, channel, reader, [channel, reader])
        # Imports get a log of their own, so that `require` works the same for a runner's first task.
        self.log = SimulationLog(None, self.job.printed_phrases)
        try:
            loaded = self.ask({"do": "load"}, self.job.load_timeout)
        except SimulationError as error:
            loaded = {"failure": f"import failed: {error}"}
        if "failure" in loaded:
            self.end()
            raise SimulationError(loaded["failure"])
        fork.permanent_pids = set(processes.Descendants()()) if fork.has_children else {pid}

    def ask(
        self,
        request: Message,
        timeout: float | None,
        *,
        spent: float = 0.0,
        watch: Callable[[], None] = lambda: None,
        nearly_done: bool = False,
    ) -> Message:
        """Have the runner do one step, of whose `timeout` some may be `spent`. `watch` may raise to end it.

        When the worker goes, a `nearly_done` task gets a moment more, and so does one that SIGTERM would
        not end. It gets no signal meanwhile, so a result that it gives is whole.
        """
        fork = self._fork
        assert fork is not None
        fork.channel.send(request)
        deadline = self.clock() + (timeout or math.inf) - spent
        leave = math.inf
        while True:
            reply = self._wait(0.02 if self._worker_gone else deadline - self.clock())
            self.check_for_stop()
            if reply is not None:
                self._read_output()
                fork.has_children = reply["has_children"]
                if "os_error" in reply:
                    raise OSError(*reply["os_error"])
                return reply
            if self._worker_gone:
                leave = min(leave, time.monotonic() + (_FINISH_SECONDS if nearly_done else processes.GRACE))
                if time.monotonic() >= leave or not (nearly_done or self._may_finish(fork)):
                    raise StoppedError
            if fork.exit_code is not None:
                self.end()
                how = self.describe_exit(fork.exit_code)
                raise SimulationError(how if fork.exit_code < 0 else f"the Python process ended: {how}")
            self._check_for_end()
            watch()
            if self.clock() >= deadline:
                doing = " while reading the outputs" if nearly_done else ""
                doing = ", counting the time before its restart" if spent else doing
                raise TimedOutError(f"timeout after {timeout:g} s{doing}")

    def _may_finish(self, fork: _ForkedRunner) -> bool:
        """Return whether the command has just ended, or a process of the task would ignore SIGTERM."""
        pids = processes.Descendants(fork.permanent_pids if self.job.command else ())()
        return not pids or any(map(processes.ignores_sigterm, pids))

    def ask_worker(self, ok: bool) -> str | None:
        """Return the worker's reason to count an attempt that has ended as interrupted, if it has one.

        With no answer, only a success on a single host is trusted, since `mpirun` can exit with 0 after
        losing a node.
        """
        trusted = ok and not self.job.spans_hosts
        deadline = self.clock() + (_ANSWER_SECONDS if trusted else math.inf)
        self.worker.send({"ask": ok})
        while "interrupted" not in self._orders:
            if self._signals.stop is not None or self._worker_gone or self.clock() >= deadline:
                if trusted:
                    return None
                raise StoppedError
            self._wait(_WAKE_SECONDS)
        reason: str | None = self._orders.pop("interrupted")
        return reason

    def _wait(self, seconds: float) -> Message | None:
        """Handle whatever happens next, and return the runner's reply if that was it."""
        fork = self._fork
        watched = [self._signals, *([] if self._worker_gone else [self.worker])]
        seconds = max(0, min(seconds, _WAKE_SECONDS))
        ready = processes.readable(watched + (fork.open_streams if fork else []), seconds)
        self.clock()
        self.heartbeat()
        if self._signals in ready:
            self._reap()
        try:
            if self.worker in ready:
                self._orders |= self.worker.read() or {}
            while self.worker.unread:
                self._orders |= self.worker.unread.popleft()
        except EOFError:
            self._worker_gone = True
        if fork and fork.output_pipe in ready:
            self._read_output()
        if fork and fork.channel in ready:
            try:
                return fork.channel.read()
            except EOFError:
                fork.open_streams.remove(fork.channel)
        return None

    def _reap(self) -> None:
        self._signals.clear()
        ended = processes.reap()
        if self._fork and self._fork.pid in ended:
            self._fork.exit_code = ended[self._fork.pid]

    def _read_output(self) -> None:
        """Read the pipe once. That empties it, and returns even while something prints without end."""
        fork = self._fork
        if fork and fork.output_pipe in fork.open_streams:
            try:
                data = os.read(fork.output_pipe, 1 << 16)
            except BlockingIOError:
                return
            if not data:
                fork.open_streams.remove(fork.output_pipe)
            self.log.write(data)

    def sleep(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._signals.stop is None and not self._worker_gone:
            self._check_for_end()
            if time.monotonic() >= deadline:
                return
            self._wait(deadline - time.monotonic())
        raise StoppedError

    def check_for_stop(self) -> None:
        if self._signals.stop is not None:
            raise StoppedError

    def keep_alive(self) -> None:
        """Do during long work what is otherwise done while waiting."""
        self.check_for_stop()
        self.heartbeat()

    def _check_for_end(self) -> None:
        if "end" in self._orders:
            raise EndRequestedError(self._orders["end"])

    def hold_result(self, at_most: float = math.inf) -> None:
        """Wait briefly after an attempt, and raise StoppedError if a signal for the whole job arrives."""
        seconds = _HOLD_SECONDS_AFTER_SIGNAL if self.signalled else _HOLD_SECONDS
        deadline = time.monotonic() + min(seconds, at_most)
        while self._signals.stop is None and time.monotonic() < deadline:
            if self._signals in processes.readable([self._signals], min(0.02, at_most)):
                self._reap()
        self.check_for_stop()

    def leftovers(self) -> Callable[[], dict[int, str]]:
        """Return a function that finds the processes that the task has started."""
        fork = self._fork
        return processes.Descendants(fork.permanent_pids) if fork and fork.has_children else dict

    def end_leftovers(self) -> list[str]:
        """End what a command left running, before its files are read, and return their names."""
        find = self.leftovers()
        deadline = time.monotonic() + _FINISH_SECONDS
        while (leftovers := find()) and time.monotonic() < deadline:
            self._wait(0.02)
        if leftovers:
            processes.end(find, self._wait, self._grace)
        self._read_output()
        return sorted(set(leftovers.values()))

    @property
    def _grace(self) -> float:
        elsewhere = self.job.spans_hosts or self.job.env.get("MPP_LAUNCHER") == "srun"
        return processes.GRACE_ACROSS_HOSTS if elsewhere else processes.GRACE

    def _ask_to_exit(self) -> None:
        """Let an idle runner close what the user's modules hold open."""
        self.log = SimulationLog()
        if fork := self._fork:
            fork.channel.send({"do": "leave"})
            deadline = time.monotonic() + _EXIT_SECONDS
            while fork.exit_code is None and time.monotonic() < deadline:
                self._wait(0.01)

    def end(self) -> None:
        """End every descendant. A log that can't be written must not prevent that."""
        if (fork := self._fork) is None:
            return

        def pause(seconds: float) -> None:
            with contextlib.suppress(OSError):
                self._wait(seconds)

        processes.end(processes.Descendants(), pause, self._grace)
        pause(0)
        self._fork = None
        fork.channel.socket.close()
        os.close(fork.output_pipe)
