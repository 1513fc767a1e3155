"""The coordinator's handle on the search, which runs beside its loop so that no result waits for a model."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Pipe, wait
from queue import Empty, SimpleQueue

import psutil

from mpp_dist.cluster.events import FatalError
from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.formats.durations import format_duration
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.history import SearchInput
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.proposals.messages import FromSearch, Quit, SearchLost, ToSearch, Update
from mpp_dist.run.proposals.search_loop import SearchLoop, restore_search
from mpp_dist.simulation.packaging.programs import THREAD_VARIABLES
from mpp_dist.system.logs import Logger, tail
from mpp_dist.system.processes import ChildProcess, describe_exit
from mpp_dist.system.threads import daemon_thread

_ISOLATED_METHODS = ("guided",)
"""The methods that fit models, and so get a process of their own."""
_LAST_CHECKPOINT_PATIENCE = 0.3
"""The seconds that a stop waits for a checkpoint. Without one, a resume replays a little more."""

_Valid = Callable[[Design], bool] | None
_CHECK_EVERY = 1.0
_LEAST_WORK = 0.02
"""A process that uses fewer CPU seconds than this, over however many checks, has not moved."""

_log = Logger(__name__)
_STALLED = 60.0
_SILENT = 900.0
_LONGEST_GAP = 5.0
"""A longer gap between two checks means that the coordinator was suspended, and the search probably too."""


class Proposer:
    """Starts, feeds and watches the search. Only the thread that writes the journal may call it."""

    def __init__(self, recorder: Recorder, valid: _Valid, emit: Callable[[FromSearch], None]) -> None:
        self._recorder = recorder
        self._valid = valid
        self._emit = emit
        self._search: SearchProcess | _SearchThread | None = None
        self._demand = (0, 0)
        self._losses = 0

    def start(self) -> None:
        """Start a search from the journal, which must be synced and hold every step of an earlier search."""
        self._demand = (0, 0)
        if self._recorder.history.study.search.method not in _ISOLATED_METHODS:
            self._search = _SearchThread(self._recorder, self._valid, self._emit)
            return
        try:
            self._search = SearchProcess(self._recorder, self._valid, self._emit, earlier_losses=self._losses)
        except OSError as error:
            self._emit(SearchLost(f"could not start ({error})"))

    def update(
        self,
        evaluations: Sequence[Evaluation],
        inputs: Sequence[SearchInput],
        *,
        wanted: int | None,
        slots: int,
    ) -> None:
        """Send an `Update` if there is news. With None, the number of trials wanted stays as it was.

        While there is no search, nothing needs to be kept, because the next one reads the journal.
        """
        demand = (self._demand[0] if wanted is None else wanted, slots)
        if self._search is not None and (evaluations or inputs or demand != self._demand):
            self._demand = demand
            self._search.send(Update(evaluations, *demand, inputs))

    def check(self, now: float) -> None:
        """Emit `SearchLost` if the search has died or hangs. It comes after that search's last event."""
        if isinstance(self._search, SearchProcess) and (how := self._search.fault(now)):
            self._search = None
            self._losses += 1
            self._emit(SearchLost(how))

    def stop(self) -> None:
        """End the search, and cancel the proposal that it is working on. No event follows this call."""
        search, self._search = self._search, None
        if search is not None:
            search.close(_LAST_CHECKPOINT_PATIENCE)


class _SearchThread:
    """Runs a search that has no model. Its proposals are too quick to be worth a process."""

    def __init__(self, recorder: Recorder, valid: _Valid, emit: Callable[[FromSearch], None]) -> None:
        history, checkpoint = (
            recorder.history,
            read_checkpoint(recorder.directory, recorder.journal.checksums),
        )
        self._emit = emit
        self._closing = threading.Lock()
        self._closed = False
        self._loop = SearchLoop(restore_search(history, checkpoint, valid), history, self._pass_on)
        self._inbox: SimpleQueue[ToSearch] = SimpleQueue()
        self._thread = daemon_thread("mpp-search", self._main)
        self._thread.start()

    def send(self, message: ToSearch) -> None:
        self._inbox.put(message)

    def close(self, patience: float) -> None:
        self.send(Quit())
        self._thread.join(patience)
        with self._closing:
            self._closed = True

    def _pass_on(self, event: FromSearch) -> None:
        with self._closing:
            if not self._closed:
                self._emit(event)

    def _main(self) -> None:
        try:
            self._loop.serve(self._receive)
        except BaseException as error:
            self._pass_on(FatalError(error))

    def _receive(self, seconds: float) -> ToSearch | None:
        try:
            return self._inbox.get(timeout=seconds)
        except Empty:
            return None


class SearchProcess:
    """Starts a search that restores itself from the journal, which must be synced.

    No method waits for the process: one thread writes to it, and another reads. `valid` is never sent. The
    process asks about each design, and the reading thread calls it here, where its state and its locks are.
    """

    def __init__(
        self,
        recorder: Recorder,
        valid: Callable[[Design], bool] | None,
        emit: Callable[[FromSearch], None],
        *,
        earlier_losses: int,
    ) -> None:
        self._valid = valid
        self._emit = emit
        self._closing = threading.Lock()
        self._closed = self._spoke = self._in_valid = False
        self._checked_at, self._cpu_seconds = time.monotonic(), 0.0
        self._hangs = HangDetector(self._checked_at, earlier=earlier_losses)
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        (self._messages, far_messages), (self._questions, far_questions) = Pipe(), Pipe()
        with far_messages, far_questions:
            descriptors = [far_messages.fileno(), far_questions.fileno()]
            arguments = [*map(str, descriptors), str(os.getpid())]
            self._child = ChildProcess(__package__, arguments, output=self._output, descriptors=descriptors)
        checksums = recorder.journal.checksums
        self._outbox: SimpleQueue[object] = SimpleQueue()
        self._outbox.put(
            {
                # Threads for linear algebra would spin on the cores that the local slots need.
                "environment": dict.fromkeys(THREAD_VARIABLES, "1"),
                "path": [os.path.abspath(entry) for entry in sys.path],  # noqa: PTH100
                "directory": os.fsencode(recorder.directory.absolute()),
                "lines": len(checksums),
                "crc": checksums[-1],
                "has_valid": valid is not None,
            }
        )
        self._writer = daemon_thread("mpp-search-writer", self._write)
        self._reader = daemon_thread("mpp-search-reader", self._read)
        self._writer.start()
        self._reader.start()

    def send(self, message: ToSearch) -> None:
        self._outbox.put(message)

    def fault(self, now: float) -> str | None:
        """Return how the process was lost, or None if it is well. A lost one is closed."""
        how = self._hang(now) if self._reader.is_alive() else ""
        if how is None:
            return None
        # A process that has closed its sockets is all but gone, and its own exit code names the cause.
        code, output = self._end(patience=0 if how else 1)
        how = how or f"ended with {describe_exit(code)}"
        _log.info("the search %s%s", how, f", and printed:\n{output}" if output else "")
        return f"{how} ({output.splitlines()[-1]:.300})" if output and code > 0 else how

    def close(self, patience: float) -> None:
        """End the process, after at most `patience` seconds in which it may send a last checkpoint."""
        self.send(Quit())
        self._reader.join(patience)
        self._end(patience=0)

    def _hang(self, now: float) -> str | None:
        if now - self._checked_at < _CHECK_EVERY:
            return None
        self._checked_at = now
        spoke, self._spoke, worked = self._spoke, False, self._in_valid
        with contextlib.suppress(psutil.Error):
            used = sum(psutil.Process(self._child.process.pid).cpu_times()[:2])
            if used - self._cpu_seconds >= _LEAST_WORK:
                self._cpu_seconds, worked = used, True
        how = self._hangs.check(now, spoke=spoke, worked=worked)
        return f"{how}, in a call of `valid`" if how and self._in_valid else how

    def _end(self, *, patience: float) -> tuple[int, str]:
        """Kill the process, and return its exit code and its last output. No event follows this call."""
        with self._closing:
            self._closed = True
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.process.wait(patience)
        code = self._child.end()
        self._outbox.put(None)
        for thread in (self._writer, self._reader):
            thread.join(0.0 if thread is self._reader and self._in_valid else 1.0)
        if not self._writer.is_alive() and not self._reader.is_alive():
            self._messages.close()
            self._questions.close()
        with self._output:
            return code, tail(self._output, 4000).strip()

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while (message := self._outbox.get()) is not None:
                self._messages.send(message)

    def _read(self) -> None:
        sources = [self._messages, self._questions]
        with contextlib.suppress(EOFError, OSError):
            while not self._closed:
                # Messages go first, so that none is left unread when both sockets close.
                if self._valid is None or self._messages in wait(sources):
                    self._pass_on(self._messages.recv())
                elif (verdict := self._call_valid(self._questions.recv())) is not None:
                    self._questions.send(verdict)
                self._spoke = True

    def _call_valid(self, design: Design) -> bool | None:
        """Return the verdict of `valid`. If it raises, the run stops and the search gets no answer."""
        assert self._valid is not None
        self._in_valid = True
        try:
            return _is_valid(self._valid, design)
        except BaseException as error:
            self._pass_on(FatalError(error))
            return None
        finally:
            self._in_valid = False

    def _pass_on(self, event: FromSearch) -> None:
        with self._closing:
            if not self._closed:
                self._emit(event)


def _is_valid(valid: Callable[[Design], bool], design: Design) -> bool:
    try:
        return bool(valid(dict(design)))
    except MppError:
        raise
    except Exception as error:
        raise StudyError(f"`valid` raised {error!r} for {design}; make it return True or False") from error


class HangDetector:
    """Watches one process. Each of the `earlier` losses doubles its patience, in case they were only slow."""

    def __init__(self, now: float, *, earlier: int = 0) -> None:
        self._patience = 2 ** min(earlier, 4)
        self._checked_at = now
        self._silent = self._stalled = 0.0

    def check(self, now: float, *, spoke: bool, worked: bool) -> str | None:
        """Return how the search hangs, or None. The flags say what it has done since the last check."""
        passed, self._checked_at = min(now - self._checked_at, _LONGEST_GAP), now
        self._silent = 0.0 if spoke else self._silent + passed
        self._stalled = 0.0 if spoke or worked else self._stalled + passed
        if self._stalled >= (limit := self._patience * _STALLED):
            return f"stood still for {format_duration(limit)}"
        if self._silent >= (limit := self._patience * _SILENT):
            return f"gave no answer for {format_duration(limit)}"
        return None
