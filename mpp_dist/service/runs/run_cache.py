"""Caches the results, summaries and reports that are read from the journals in the service's folder."""

import contextlib
import gzip
import math
import threading
import time
import zlib
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from mpp_dist.errors import MppError
from mpp_dist.journal.file import JOURNAL
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.records import EndCode
from mpp_dist.report import report_json, revision
from mpp_dist.results.result import Result, RunReader
from mpp_dist.service.refusal import Refusal

_HELD_EVALUATIONS = 200_000
"""Beyond this many in memory, ended runs are dropped, least recently used first. Their summaries stay."""
_THROTTLE_FACTOR = 5
"""While a run goes on, a throttled view is reused for this many times as long as it took to compute."""
_MAX_THROTTLE_SECONDS = 10.0

T = TypeVar("T")


class RunSummary(NamedTuple):
    status: dict[str, Any]
    began: float
    """The time of the latest `begin` record."""
    end_code: EndCode | None
    was_drained: bool
    finished: int = 0
    """How many trials and tasks of stages have finished."""


def was_drained(history: History) -> bool:
    """Return whether the latest execution was told to drain, however it ended after that."""
    began = history.begin["time"]
    return any(record["type"] == "drain" and record["time"] >= began for record in history.commands.values())


class ReportData(NamedTuple):
    revision: str
    gzipped: bytes


class _CachedView(Generic[T]):
    """Caches a value computed from a run, or the error that computing it gave, until the run changes."""

    def __init__(self, directory: Path, make: Callable[[str], T], *, throttled: bool) -> None:
        self._directory, self._make, self._throttled = directory, make, throttled
        self._lock = threading.Lock()
        self._revision: str | None = None
        self._reuse_until = -math.inf
        self._value: T | None = None
        self._error = ""

    def get(self) -> T:
        with self._lock:
            try:
                current, live = revision(self._directory), is_locked(self._directory)
            except OSError as error:
                raise Refusal(
                    HTTPStatus.CONFLICT, f"can't read the run's journal: {error.strerror}"
                ) from None
            if current != self._revision and not (live and time.monotonic() < self._reuse_until):
                self._remake(current, throttle=live and self._throttled)
            if self._value is None:
                raise Refusal(HTTPStatus.CONFLICT, self._error)
            return self._value

    def _remake(self, current: str, *, throttle: bool) -> None:
        began = time.thread_time()
        self._revision, self._value, self._reuse_until = current, None, -math.inf
        try:
            self._value = self._make(current)
        except Exception as error:
            # Any error is caught, so that one damaged run leaves the others readable.
            self._error = str(error) if isinstance(error, MppError) else f"can't read the run: {error!r}"
            self._error = self._error.replace(f"{self._directory.parent}/", "")
            if isinstance(error.__cause__ or error, OSError | MemoryError):
                self._revision = None  # Such an error may clear while the journal is unchanged.
            return
        if throttle:
            cost = time.thread_time() - began
            self._reuse_until = time.monotonic() + min(_THROTTLE_FACTOR * cost, _MAX_THROTTLE_SECONDS)


class _LoadedRun:
    """Holds the cached views whose size grows with the run, so that they can be dropped together."""

    def __init__(self, directory: Path) -> None:
        reader = RunReader(directory)
        self.size = 0
        self.result = _CachedView(directory, lambda _: reader.read(), throttled=False)
        self.report: _CachedView[ReportData] | None = None
        self.status: dict[str, Any] = {}


class RunCache:
    """Reads runs for any number of threads. Its methods raise Refusal for a run that can't be read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        self._summaries: dict[Path, _CachedView[RunSummary]] = {}
        self._loaded: dict[Path, _LoadedRun] = {}
        """The most recently used run comes last."""

    def directories(self) -> list[Path]:
        """Return every run's directory, the most recently changed first."""
        changed = {}
        for path in self.folder.iterdir():
            with contextlib.suppress(OSError):
                if self._is_run(path.name):
                    changed[path] = (path / JOURNAL).stat().st_mtime
        with self._lock:
            self._summaries = {path: view for path, view in self._summaries.items() if path in changed}
        return sorted(changed, key=lambda path: (-changed[path], path))

    def find(self, run_id: str) -> Path:
        with contextlib.suppress(OSError):
            if self._is_run(run_id):
                return self.folder / run_id
        raise Refusal(
            HTTPStatus.NOT_FOUND, f"there is no run {run_id[:100]!r}; take an id from the list of runs"
        )

    def _is_run(self, name: str) -> bool:
        plain = name.isprintable() and "/" not in name and name[:1] not in ("", ".")
        return plain and (self.folder / name / JOURNAL).is_file()

    def result(self, directory: Path) -> Result:
        loaded = self._touch(directory)
        result = loaded.result.get()
        loaded.size = len(result.history.evaluations) + 100
        return result

    def summary(self, directory: Path) -> RunSummary:
        def make(_: str) -> RunSummary:
            result = self.result(directory)
            history = result.history
            ending, finished = (
                (history.end_code, was_drained(history)),
                history.result_count + len(history.tasks),
            )
            return RunSummary(result.summary(), history.begin["time"], *ending, finished)

        with self._lock:
            view = self._summaries.setdefault(directory, _CachedView(directory, make, throttled=True))
        return view.get()

    def forget_summary(self, directory: Path) -> None:
        """Make the next summary a fresh one, so that whoever has changed the run sees the change."""
        with self._lock:
            self._summaries.pop(directory, None)

    def report(self, directory: Path, status: dict[str, Any]) -> ReportData:
        """Return the data that the live page draws, with `status` overriding its summary."""

        def make(current: str) -> ReportData:
            data = report_json(self.result(directory), status).encode()
            return ReportData(f"{current}-{zlib.crc32(ascii(status).encode()):x}", gzip.compress(data, 1))

        loaded = self._touch(directory)
        with self._lock:
            if loaded.report is None or loaded.status != status:
                loaded.report, loaded.status = _CachedView(directory, make, throttled=True), status
            view = loaded.report
        return view.get()

    def _touch(self, directory: Path) -> _LoadedRun:
        with self._lock:
            loaded = self._loaded.pop(directory, None) or _LoadedRun(directory)
            excess = loaded.size + sum(each.size for each in self._loaded.values()) - _HELD_EVALUATIONS
            for other in list(self._loaded):
                if excess > 0 and not is_locked(other):
                    excess -= self._loaded.pop(other).size
            self._loaded[directory] = loaded
        return loaded
