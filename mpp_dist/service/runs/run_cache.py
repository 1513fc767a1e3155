"""The runs in the service's folder, as its readers see them. All of it is a cache of their journals."""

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
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.records import EndCode
from mpp_dist.report import report_json, revision
from mpp_dist.results.incremental_reader import IncrementalReader
from mpp_dist.results.result import Result
from mpp_dist.service.refusal import Refusal

_HELD_EVALUATIONS = 200_000
"""Beyond this many in memory, runs that have ended keep only their digests, the least recently used first."""
_REST_SHARE = 5
"""While a run goes on, a view of it is kept for this many times as long as it took to make."""
_LONGEST_REST = 10.0

T = TypeVar("T")


class RunSummary(NamedTuple):
    summary: dict[str, Any]
    began: float
    """The time of the latest `begin` record."""
    end_code: EndCode | None


class ReportData(NamedTuple):
    revision: str
    gzipped: bytes


class _CachedView(Generic[T]):
    """Something made from a run, made again only when the run has changed. So is the error that it gave."""

    def __init__(self, directory: Path, make: Callable[[str], T], *, rests: bool) -> None:
        self._directory, self._make, self._rests = directory, make, rests
        self._lock = threading.Lock()
        self._revision: str | None = None
        self._rest_until = -math.inf
        self._value: T | None = None
        self._fault = ""

    def get(self) -> T:
        with self._lock:
            try:
                current, live = revision(self._directory), is_locked(self._directory)
            except OSError as error:
                raise Refusal(
                    HTTPStatus.CONFLICT, f"can't read the run's journal: {error.strerror}"
                ) from None
            if current != self._revision and not (live and time.monotonic() < self._rest_until):
                self._remake(current, rest=live and self._rests)
            if self._value is None:
                raise Refusal(HTTPStatus.CONFLICT, self._fault)
            return self._value

    def _remake(self, current: str, *, rest: bool) -> None:
        began = time.thread_time()
        self._revision, self._value, self._rest_until = current, None, -math.inf
        try:
            self._value = self._make(current)
        except Exception as error:
            # Whatever is in one directory, the others must stay readable.
            self._fault = str(error) if isinstance(error, MppError) else f"can't read the run: {error!r}"
            self._fault = self._fault.replace(f"{self._directory.parent}/", "")
            if isinstance(error.__cause__ or error, OSError | MemoryError):
                self._revision = None  # It may pass without any change to the journal.
            return
        if rest:
            cost = time.thread_time() - began
            self._rest_until = time.monotonic() + min(_REST_SHARE * cost, _LONGEST_REST)


class _Contents:
    """What grows with a run."""

    def __init__(self, directory: Path) -> None:
        reader = IncrementalReader(directory)
        self.size = 0
        self.result = _CachedView(directory, lambda _: reader.read(), rests=False)
        self.report: _CachedView[ReportData] | None = None
        self.status: dict[str, Any] = {}


class RunCache:
    """Safe from any thread. A run that can't be read raises Refusal."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        self._digests: dict[Path, _CachedView[RunSummary]] = {}
        self._contents: dict[Path, _Contents] = {}
        """In order of their last use."""

    def directories(self) -> list[Path]:
        """Every run, the one that changed last first."""
        changed = {}
        for path in self.folder.iterdir():
            with contextlib.suppress(OSError):
                if self._is_run(path.name):
                    changed[path] = (path / JOURNAL).stat().st_mtime
        with self._lock:
            self._digests = {path: view for path, view in self._digests.items() if path in changed}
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
        contents = self._use(directory)
        result = contents.result.get()
        contents.size = len(result.history.evaluations) + 100
        return result

    def digest(self, directory: Path) -> RunSummary:
        def make(_: str) -> RunSummary:
            result = self.result(directory)
            return RunSummary(result.summary(), result.history.begin["time"], result.history.end_code)

        with self._lock:
            view = self._digests.setdefault(directory, _CachedView(directory, make, rests=True))
        return view.get()

    def report(self, directory: Path, status: dict[str, Any]) -> ReportData:
        """What the live page draws, with its summary corrected by `status`."""

        def make(current: str) -> ReportData:
            data = report_json(self.result(directory), status).encode()
            return ReportData(f"{current}-{zlib.crc32(ascii(status).encode()):x}", gzip.compress(data, 1))

        contents = self._use(directory)
        with self._lock:
            if contents.report is None or contents.status != status:
                contents.report, contents.status = _CachedView(directory, make, rests=True), status
            view = contents.report
        return view.get()

    def _use(self, directory: Path) -> _Contents:
        with self._lock:
            contents = self._contents.pop(directory, None) or _Contents(directory)
            excess = contents.size + sum(each.size for each in self._contents.values()) - _HELD_EVALUATIONS
            for other in list(self._contents):
                if excess > 0 and not is_locked(other):
                    excess -= self._contents.pop(other).size
            self._contents[directory] = contents
        return contents
