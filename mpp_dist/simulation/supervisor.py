"""One slot's supervisor: it times the runner, keeps the log, ends process trees and stores the outcome.

It runs nothing of the user's and waits in one `select`, so no simulation can keep it from doing so.
"""

import contextlib
import errno
import math
import os
import shutil
import signal
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Outcome, Outputs, Trial
from mpp_dist.simulation import processes
from mpp_dist.simulation.channel import Channel, Message
from mpp_dist.simulation.job import LOG_FILE, Setup, SimulationError
from mpp_dist.simulation.log import MAX_WHOLE_LOG_BYTES, Log
from mpp_dist.simulation.runner import Runner
from mpp_dist.simulation.store import Store, remove_tree

MAX_REASON = 500

_LINGER = 0.5
"""Seconds for what is about to end by itself: a `tee` after its command, the reading of outputs."""
_TIME_TO_LEAVE = 1.0
_DOUBT = 0.1
_DOUBT_AFTER_SIGNAL = 2.0
"""Seconds for which a failure is held back. A batch system signals a job's processes one by one, and a
solver that it reached before us has not failed."""
_FULL_DISK_BYTES = 1 << 20


class _TimedOutError(SimulationError):
    pass


class _StoppedError(Exception):
    """The worker has gone, or this process was signalled. The trial has no outcome."""


@dataclass
class _Child:
    """The runner, seen from outside."""

    pid: int
    channel: Channel
    printed: int
    """The pipe from its stdout and stderr."""
    open_ends: list[Any]
    exit_code: int | None = None
    has_children: bool = False
    residents: set[int] = field(default_factory=set)
    """Itself and what the user's imports started. These stay from trial to trial."""


class Supervisor:
    def __init__(self, setup: Setup, worker: Channel) -> None:
        self._setup = setup
        self._job = setup.job
        self._store = Store(Path(setup.scratch))
        self._worker = worker
        self._worker_gone = False
        self._signals = processes.Signals()
        self._child: _Child | None = None
        self._log = Log()
        self._signalled = False
        self._account: Message = {}

    def serve(self) -> None:
        """Answer the worker's requests until it goes."""
        processes.adopt_orphans()
        try:
            while True:
                request = self._next_request()
                try:
                    reply = self._run(**request) if request else self._verify()
                except OSError as error:
                    self._end_runner()
                    reply = {"os_error": [error.errno, error.strerror or str(error), error.filename]}
                self._worker.send(reply)
        except (_StoppedError, EOFError):
            pass
        finally:
            self._end_runner()

    def _next_request(self) -> Message:
        while self._signals.stop is None:
            if self._signals in processes.readable([self._worker, self._signals]):
                self._reap()
            else:
                try:
                    return self._worker.receive()
                except EOFError:
                    self._dismiss_runner()
                    raise
        raise _StoppedError

    def _verify(self) -> Message:
        try:
            self._start_runner()
        except SimulationError as error:
            self._end_runner()
            self._doubt()
            return {"unfit": _one_line(error), "log": self._log.tail()}
        return {}

    def _run(self, id: int, design: dict[str, Any], explain: bool) -> Message:
        trial = Trial(id, design)
        self._account = {}
        with self._store.claim(id, wait=lambda: self._sleep(0.05)):
            outcome = self._store.outcome_of(trial)
            if outcome is None:
                outcome = self._simulate(trial, explain)
                keep = self._job.keep
                wanted = keep in ("all", "front") or (keep == "failed" and outcome.status != "ok")
                if wanted and outcome.status == "ok":
                    self._store.mark_kept(id)
                self._store.write(trial, outcome)
                if not wanted:
                    remove_tree(self._store.workdir(id))
        return {"outcome": asdict(outcome), "account": self._account}

    def _simulate(self, trial: Trial, explain: bool) -> Outcome:
        started: float | None = None
        for _ in range(self._job.retries + 1):
            self._signalled = False
            self._store.discard([trial.id])
            self._store.workdir(trial.id).mkdir()
            try:
                self._start_runner()
                started = started or time.time()
                with self._logging(trial):
                    outputs = self._attempt(trial, explain)
                return Outcome("ok", outputs, None, None, started, time.time(), self._setup.worker)
            except SimulationError as error:
                failure, finished = error, time.time()
            if self._child and not self._child.residents:
                self._end_runner()
            self._doubt()
            if shutil.disk_usage(self._store.scratch).free < _FULL_DISK_BYTES:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._store.scratch))
        return Outcome(
            "timeout" if isinstance(failure, _TimedOutError) else "failed",
            reason=_one_line(failure),
            log=self._log.tail() or None,
            started=started or finished,
            finished=finished,
            worker=self._setup.worker,
        )

    @contextlib.contextmanager
    def _logging(self, trial: Trial) -> Iterator[None]:
        """Give an attempt its log, and leave none of its processes behind."""
        job = self._job
        whole = any(reader.file is None for reader in job.readers.values())
        log = self._log = Log(self._store.workdir(trial.id) / LOG_FILE, job.require + job.forbid, whole=whole)
        try:
            yield
        except (_TimedOutError, _StoppedError):
            self._end_runner()
            raise
        finally:
            # A function may hold on to what it started, such as a pool, so the runner goes with it.
            if self._strays()():
                self._end_runner()
            log.close()

    def _attempt(self, trial: Trial, explain: bool) -> Outputs:
        job = self._job
        ran = self._ask({"do": "simulate", "id": trial.id, "design": trial.design}, job.timeout)
        self._account = {"left_running": self._end_strays() if job.command else []}
        self._judge(ran)
        if "outputs" not in ran:
            ran = self._ask({"do": "read", "explain": explain}, job.timeout, nearly_done=True)
        self._account |= ran.get("account", {})
        if "failure" in ran:
            left = ", ".join(self._account["left_running"])
            raise SimulationError(ran["failure"] + (f" (the command left {left} running)" if left else ""))
        outputs: Outputs = ran["outputs"]
        return outputs

    def _judge(self, ran: Message) -> None:
        """Raise unless the simulation ended and printed as a successful one does."""
        if "failure" in ran:
            raise SimulationError(ran["failure"])
        code = ran.get("exit_code")
        crash = self._describe_exit(code) if code is not None and code not in self._job.exit_codes else None
        for phrase in self._job.forbid:
            if (line := self._log.line_with(phrase)) is not None:
                raise SimulationError(f"forbidden text {phrase!r} was printed: {line}")
        if crash:
            complaint = self._log.complaint()
            raise SimulationError(f"{crash}: {complaint}" if complaint else crash)
        for phrase in self._job.require:
            if self._log.line_with(phrase) is None:
                raise SimulationError(f"required text {phrase!r} was not printed")
        if self._log.was_cut and any(reader.file is None for reader in self._job.readers.values()):
            raise SimulationError(f"too much was printed to read outputs from: {MAX_WHOLE_LOG_BYTES:,} bytes")

    def _describe_exit(self, code: int) -> str:
        # A shell reports a child that signal N killed as 128 + N.
        number = -code if code < 0 else code - 128 if 128 < code < 160 else None
        self._signalled = number in (*processes.STOP_SIGNALS, signal.SIGKILL)
        if number is None:
            return f"exit code {code}"
        seen = f", exit code {code}" if code > 0 else ""
        hint = "; it may have run out of memory" if number == signal.SIGKILL else ""
        return f"killed by {processes.signal_name(number)}{seen}{hint}"

    def _start_runner(self) -> None:
        if self._child and self._child.exit_code is None:
            return
        self._end_runner()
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
        child = self._child = _Child(pid, channel, reader, [channel, reader])
        # What imports print is apart from any trial's log: `require` must not depend on which came first.
        self._log = Log()
        try:
            loaded = self._ask({"do": "load"}, self._job.load_timeout)
        except SimulationError as error:
            raise SimulationError(f"import failed: {error}") from None
        if "failure" in loaded:
            raise SimulationError(loaded["failure"])
        child.residents = set(processes.Descendants()()) if child.has_children else {pid}

    def _ask(self, request: Message, timeout: float | None, *, nearly_done: bool = False) -> Message:
        """Have the runner do one step. A `nearly_done` trial gets a moment more when the worker goes."""
        child = self._child
        assert child is not None
        child.channel.send(request)
        deadline = time.monotonic() + (timeout or math.inf)
        leave = math.inf
        while True:
            reply = self._wait(min(deadline, leave) - time.monotonic())
            if self._signals.stop is not None:
                raise _StoppedError
            if reply is not None:
                self._read_printed()
                child.has_children = reply["has_children"]
                if "os_error" in reply:
                    raise OSError(*reply["os_error"])
                return reply
            if self._worker_gone:
                leave = min(leave, time.monotonic() + (_LINGER if nearly_done else 0))
                if time.monotonic() >= leave:
                    raise _StoppedError
            if child.exit_code is not None:
                self._end_runner()
                how = self._describe_exit(child.exit_code)
                raise SimulationError(how if child.exit_code < 0 else f"the Python process ended: {how}")
            if time.monotonic() >= deadline:
                doing = " while reading the outputs" if nearly_done else ""
                raise _TimedOutError(f"timeout after {timeout:g} s{doing}")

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
            self._log.write(data)

    def _sleep(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._signals.stop is None and not self._worker_gone:
            if time.monotonic() >= deadline:
                return
            self._wait(deadline - time.monotonic())
        raise _StoppedError

    def _doubt(self) -> None:
        """Raise if a signal for the whole job arrives just after a failure."""
        deadline = time.monotonic() + (_DOUBT_AFTER_SIGNAL if self._signalled else _DOUBT)
        while self._signals.stop is None and time.monotonic() < deadline:
            if self._signals in processes.readable([self._signals], 0.02):
                self._reap()
        if self._signals.stop is not None:
            raise _StoppedError

    def _strays(self) -> Callable[[], dict[int, str]]:
        """Finds what the trial has started."""
        child = self._child
        return processes.Descendants(child.residents) if child and child.has_children else dict

    def _end_strays(self) -> list[str]:
        """End what a command left running, before its files are read, and return their names."""
        find = self._strays()
        deadline = time.monotonic() + _LINGER
        while (strays := find()) and time.monotonic() < deadline:
            self._wait(0.02)
        if strays:
            processes.end(find, self._wait)
        self._read_printed()
        return sorted(set(strays.values()))

    def _dismiss_runner(self) -> None:
        """Let an idle runner close what the user's modules hold open."""
        self._worker_gone = True
        self._log = Log()
        if child := self._child:
            child.channel.send({"do": "leave"})
            deadline = time.monotonic() + _TIME_TO_LEAVE
            while child.exit_code is None and time.monotonic() < deadline:
                self._wait(0.01)

    def _end_runner(self) -> None:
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


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    text = "".join(character if character.isprintable() else "?" for character in text[: MAX_REASON + 1])
    return text if len(text) <= MAX_REASON else text[: MAX_REASON - 3] + "..."
