"""Keeping one coordinator alive for each run that has an order."""

import contextlib
import math
import subprocess
import threading
import time
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.errors import MppError
from mpp_dist.journal.directory import LOG
from mpp_dist.journal.file import JOURNAL
from mpp_dist.journal.history import Ending, end_record
from mpp_dist.journal.lock import is_locked, locked
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.stopping import STOP_FILE, STOPPED_ON_REQUEST
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.clusters import Cluster
from mpp_dist.service.runs.run_cache import Digest, Shelf
from mpp_dist.service.runs.run_requests import ORDER_FILE, Order, place_order, read_order, withdraw_order
from mpp_dist.system.child_process import Child, describe_exit
from mpp_dist.system.ownership import remove_control_file
from mpp_dist.terminal import say

NOT_STARTED = "not started yet"
MAX_CRASHES = 5
"""In a row, with no simulation finished in between."""
STOP_SECONDS = 30.0

_TICK = 0.1
_FIRST_PAUSE = 0.25
_RETRY_PAUSE = 2.0
_SHUTDOWN_SECONDS = 6.0
"""A container has 10 s in all."""
_NOBODYS_DECISION = (NOT_STARTED, "stopped by SIGTERM", "stopped by SIGHUP")


class Charge(NamedTuple):
    """What the service is doing about a run, which its journal can't show while no coordinator has it."""

    state: str
    reason: str | None
    budget: int | None

    def as_status(self) -> dict[str, Any]:
        return {"state": self.state, "reason": self.reason} | ({"budget": self.budget} if self.budget else {})


@dataclass
class _Job:
    directory: Path
    charge: Charge
    child: Child | None = None
    log_start: int = 0
    spent: int = 0
    crashes: int = 0
    not_before: float = 0.0
    kill_at: float = math.inf

    def show(self, state: str, reason: str | None = None) -> None:
        self.charge = self.charge._replace(state=state, reason=reason)


class Keeper:
    """Orders on disk are the truth, and one thread makes the processes follow them."""

    def __init__(self, shelf: Shelf, cluster: Cluster, *, most: int) -> None:
        self._shelf, self._cluster, self._most = shelf, cluster, most
        self._full = f"waiting for its turn: the service runs at most {most} at a time"
        self._lock = threading.Lock()
        self._jobs: dict[Path, _Job] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._main, name="mpp-keeper", daemon=True)

    def start(self) -> None:
        """Those that were running go first, and the queue keeps its order."""
        found = []
        for directory in self._shelf.directories():
            with contextlib.suppress(OSError):
                if order := read_order(directory):
                    placed = (directory / ORDER_FILE).stat().st_mtime_ns
                    was_queued = (directory / JOURNAL).stat().st_mtime_ns <= placed
                    found.append((was_queued, placed, directory, order))
        for *_, directory, order in sorted(found):
            self._add(directory, order)
        self._thread.start()

    def take(self, directory: Path, order: Order, *, draft: Path | None = None) -> None:
        """Have the run started. A `draft` becomes the directory, with its order already inside."""
        with self._lock:
            if directory in self._jobs or is_locked(directory):
                raise Refusal(HTTPStatus.CONFLICT, f"{directory.name} is running or queued; stop it first")
            place_order(draft or directory, order)
            if draft is not None:
                draft.rename(directory)
            self._add(directory, order)

    def withdraw(self, directory: Path) -> None:
        """Have the run stopped. It has stopped when `charge` is None."""
        with self._lock:
            withdraw_order(directory)

    def charge(self, directory: Path) -> Charge | None:
        job = self._jobs.get(directory)
        return job.charge if job else None

    def close(self) -> None:
        """Stop every coordinator. Orders stay, so the next start goes on from here."""
        deadline = time.monotonic() + _SHUTDOWN_SECONDS
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_SHUTDOWN_SECONDS / 3)
        children = [job.child for job in list(self._jobs.values()) if job.child]
        for child in children:
            child.process.terminate()
        for child in children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.process.wait(max(0.0, deadline - time.monotonic()))
            child.end()

    def _add(self, directory: Path, order: Order) -> None:
        job = _Job(directory, Charge("running", None, order.budget))
        if len(self._jobs) >= self._most:
            job.show("queued", self._full)
        self._jobs[directory] = job

    def _main(self) -> None:
        while not self._closing.wait(_TICK):
            jobs = list(self._jobs.values())
            if self._cluster.has_died():
                for job in jobs:
                    if job.child is not None:
                        _reap(job)
            for job in jobs:
                if self._closing.is_set():
                    return
                try:
                    self._tend(job)
                except Exception as error:
                    self._put_off(job, error)

    def _tend(self, job: _Job) -> None:
        order = read_order(job.directory)
        code = None
        if job.child is not None:
            if job.child.process.poll() is None and (order is not None or self._urge(job)):
                return
            code = _reap(job)
            job.not_before = 0.0
        elif order is not None and time.monotonic() < job.not_before:
            return
        if is_locked(job.directory):
            # A plain command has it. What that leaves undone is still ours.
            if order is None:
                self._drop(job)
        elif order is None:
            self._drop(job, ending=("stopped", STOPPED_ON_REQUEST))
        else:
            self._follow(job, order, self._shelf.digest(job.directory), code)

    def _urge(self, job: _Job) -> bool:
        """Ask a coordinator to stop. Returns whether to go on waiting for it."""
        job.kill_at = min(job.kill_at, time.monotonic() + STOP_SECONDS)
        try:
            # Again each time, because a coordinator that is just starting removes an old request.
            (job.directory / STOP_FILE).touch()
        except OSError:
            # The directory is gone, or the disk is full.
            assert job.child is not None
            job.child.process.terminate()
        return time.monotonic() < job.kill_at

    def _follow(self, job: _Job, order: Order, digest: Digest, code: int | None) -> None:
        """Decide about a run with an order and no coordinator. `code` is of one that has just exited."""
        summary, obeyed = digest.summary, digest.began != order.after
        lost_its_cluster = code is not None and summary["state"] == "failed" and self._cluster.fault()
        if obeyed and _is_settled(digest) and not lost_its_cluster:
            say(f"{job.directory.name}: {summary['state']}: {summary['reason']}")
            return self._drop(job)
        if obeyed:
            order = Order(digest.began, summary["budget"])
            with self._lock:
                if read_order(job.directory) is None:
                    return None
                place_order(job.directory, order)
        if code in (1, 2) and not obeyed and (error := _last_error(job)):
            return self._drop(job, ending=("failed", error))
        if code is not None and not lost_its_cluster:
            return self._count_crash(job, code, summary["spent"])
        if sum(other.child is not None for other in list(self._jobs.values())) >= self._most:
            return job.show("queued", self._full)
        if fault := self._cluster.fault():
            job.not_before = time.monotonic() + _RETRY_PAUSE
            return job.show("queued", fault)
        job.spent = summary["spent"]
        return self._launch(job, order)

    def _count_crash(self, job: _Job, code: int, spent: int) -> None:
        job.crashes = 1 if spent > job.spent else job.crashes + 1
        how = _last_error(job) or describe_exit(code)
        if job.crashes >= MAX_CRASHES:
            reason = f"its coordinator died {MAX_CRASHES} times in a row ({how}); see {LOG}, then resume it"
            self._drop(job, ending=("failed", reason))
        else:
            job.not_before = time.monotonic() + _FIRST_PAUSE * 2 ** (job.crashes - 1)
            job.show("running", f"its coordinator died ({how}), and is started again")
            say(f"{job.directory.name}: {job.charge.reason}")

    def _launch(self, job: _Job, order: Order) -> None:
        arguments = ["resume", str(job.directory)]
        arguments += ["--budget", str(order.budget)] if order.budget else []
        arguments += ["--retry-failed"] if order.retry_failed else []
        with (job.directory / LOG).open("ab") as log, self._cluster.access() as access:
            job.log_start = log.tell()
            job.child = Child(
                "mpp_dist", arguments + access.flags, output=log, descriptors=access.descriptors
            )
        job.show("running")
        say(f"{job.directory.name}: started")

    def _drop(self, job: _Job, ending: tuple[Ending, str] | None = None) -> None:
        """Be done with a run. An `ending` that no coordinator recorded is written for it."""
        if ending is not None and job.directory.is_dir():
            if ending[0] == "failed" or not _is_settled(self._shelf.digest(job.directory)):
                with locked(job.directory), contextlib.closing((recorder := Recorder(job.directory)).journal):
                    recorder.record(end_record(*ending, time=time.time()))
                    recorder.journal.sync()
            remove_control_file(job.directory / STOP_FILE)
            say(f"{job.directory.name}: {ending[0]}: {ending[1]}")
        with self._lock:
            withdraw_order(job.directory)
            del self._jobs[job.directory]

    def _put_off(self, job: _Job, error: Exception) -> None:
        """A full disk or a damaged journal may be put right, and must not hold up the other runs."""
        reason = str(error) if isinstance(error, MppError | OSError) else repr(error)
        if reason != job.charge.reason:
            say(f"{job.directory.name}: {reason}")
        job.show("queued", reason)
        job.not_before = time.monotonic() + _RETRY_PAUSE
        with self._lock, contextlib.suppress(OSError):
            if job.child is None and read_order(job.directory) is None:
                del self._jobs[job.directory]


def _is_settled(digest: Digest) -> bool:
    """Whether the run ended by itself or by a user's wish, and not by a crash or a shutdown."""
    return digest.summary["state"] != "crashed" and digest.summary["reason"] not in _NOBODYS_DECISION


def _reap(job: _Job) -> int:
    assert job.child is not None
    code, job.child = job.child.end(), None
    return code


def _last_error(job: _Job) -> str:
    """The error that the latest coordinator printed, if any."""
    _, found, error = ("\n" + log_tail(job.directory, start=job.log_start)).rpartition("\nerror: ")
    return error.strip()[:2000] if found else ""


def log_tail(directory: Path, *, start: int = 0) -> str:
    try:
        with (directory / LOG).open("rb") as file:
            file.seek(max(start, file.seek(0, 2) - 65_536))
            return file.read().decode(errors="replace")
    except FileNotFoundError:
        return ""
