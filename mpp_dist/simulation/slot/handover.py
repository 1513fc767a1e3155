"""Counts a task's attempts across slots and hosts, and decides whether `restart` may continue the last one.

The slot that simulates a task holds a lease on it, whose note says how far the task has come. The next
slot waits until that lease is released or has gone silent, and then until the work directory is quiet.
"""

import contextlib
import hashlib
import json
import os
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Outcome, Task, TaskId
from mpp_dist.simulation.job import LOG_FILE, InstalledJob
from mpp_dist.simulation.slot.restart import Stamps, add_checksums, series_stamps, stamps_of
from mpp_dist.simulation.slot.store import AttemptEnding, Store
from mpp_dist.system import lease, locks, ownership, processes
from mpp_dist.system.atomic import replace_file

MARK_VARIABLE = "MPP_RESTART_MARK"
"""The processes of a simulation that may be restarted inherit this, so that survivors can be found."""

_FIRST_BEAT = 1.0
"""Without `restart`, a task takes its lease only after this long, so quick ones cost the disk nothing."""
_LONGEST_BEAT = 5.0
_POLL = 0.25
_QUIET_HERE = 1.1
_QUIET_ELSEWHERE = 5.0
_QUIET_AFTER_SILENCE = 10.0
"""The seconds in which no file may change: after an attempt that ran wholly among the processes that we can
list, after one that ended in order somewhere else, and after one whose slot went silent."""
_NFS_CACHE_SECONDS = 65.0
"""NFS may go on for a minute denying that a file exists, or hiding what another host has written to it."""


class TaskInterruptedError(Exception):
    """The task has no outcome, though its slot is well. The message says why."""


@dataclass
class HandoverNote:
    """What one slot tells the next about a task."""

    design: str = ""
    setup: str = ""
    """A hash of the case, the command and the cores. A directory that was made with others is not reused."""
    attempts: int = 0
    retries: int = 0
    failed_restarts: int = 0
    removals: int = 0
    progress: int = 0
    elapsed: float = 0.0
    finished: bool = False
    workdir: str = ""
    continuable: bool = False
    spent: float = 0.0
    """The seconds that have gone into this work directory, which count towards the timeout."""
    mark: str = ""
    files: str = ""
    """A hash of the directory's files at the last restart."""
    printed: list[int] = field(default_factory=list)
    """The checksums of the required texts that have been printed in this directory."""
    quiet: float = 0.0
    may_have_survivors: bool = False
    """Whether processes on other hosts may have outlived the attempt."""

    def sealed(self) -> dict[str, Any]:
        return asdict(self) | {"checksum": _hash(asdict(self))}

    @classmethod
    def unseal(cls, record: dict[str, Any]) -> "HandoverNote":
        """Return the note in a lease's record, or a blank one if it is damaged. Old ones have no checksum."""
        note = cls(**{each.name: record[each.name] for each in fields(cls) if each.name in record})
        return note if record.get("checksum") in (None, note.sealed()["checksum"]) else cls()


class TaskLease:
    """One slot's turn at a task. `clock` and `sleep` are the supervisor's, so `sleep` may raise."""

    def __init__(
        self,
        installed: InstalledJob,
        store: Store,
        task: Task,
        clock: Callable[[], float],
        sleep: Callable[[float], None],
    ) -> None:
        self._job = job = installed.job
        self.store, self.task, self._clock, self._sleep = store, task, clock, sleep
        self._folder = store.attempts(task.id)
        self._setup = _hash([Path(installed.snapshot).name, job.command, job.stdin, job.cores])
        self._lease: lease.Lease | None = None
        self._holder: lease.Holder | None = None
        self._arrived = self._silent_since = clock()
        self._next_beat = self._arrived + _FIRST_BEAT
        self._counted_until: float | None = None
        self.is_lost = self._has_simulated = self._is_released = False
        self.note = HandoverNote(_hash(task.signature))
        self.restarts: list[Stamps] = []
        """The work directory's stamps at each of its restarts."""
        self.warnings: dict[str, str] = {}
        self.started: float | None = None
        """When this slot's first attempt began, in seconds since the epoch."""

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Lock the task's byte of the store's lock file, unless the lease overrules another slot's lock.

        An NFSv3 server keeps a dead host's locks, so a silent holder counts only if it is seen to live.
        """
        with self.store.lock_file.open("ab", buffering=0) as file:
            while locks.is_byte_refused(file, _lock_offset(self.task.id)):
                self._sleep(0.05)
                holder = self._watch_holder()
                if self._is_silent() and not (holder and not holder.released and holder.is_seen_to_live):
                    break
            yield

    def take_over(self) -> Outcome | None:
        """Wait until no other slot simulates the task. Return its outcome if one finishes it meanwhile."""
        holder = self._watch_holder()
        if holder is None:
            if self._job.restart:
                self._take(None)
            return None
        self._next_beat = float("inf")
        while not (holder.released or holder.has_died or self._is_silent()):
            holder = self._await_holder()
        if (note := HandoverNote.unseal(holder.record)).design == self.note.design:
            self.note = note
            if outcome := self._stored_outcome():
                return outcome
            self.note.finished = False
            if not lease.is_visible(holder.record["process"]):
                self.note.quiet = max(self.note.quiet, _QUIET_ELSEWHERE)
            if not (holder.released or holder.has_died):
                self.note.quiet, self.note.may_have_survivors = _QUIET_AFTER_SILENCE, True
        self._take(holder)
        # The last holder may have stored one just before its lease was revoked.
        return self.store.outcome_of(self.task)

    @property
    def workdir(self) -> Path:
        return self.store.work / self.note.workdir

    def leave_unread(self, ending: AttemptEnding) -> None:
        """Tell the next slot that the simulation has finished, and only its outputs remain to be read."""
        if self._lease is None:
            self._take(None)
        self.confirm()
        record = [ownership.fingerprint(self.workdir), asdict(ending)]
        replace_file(self._file("unread"), json.dumps(record).encode())

    def take_unread(self) -> AttemptEnding | None:
        """Return what another slot gave to `leave_unread`, if nothing has changed since."""
        if self.note.setup == self._setup:
            with contextlib.suppress(FileNotFoundError, ValueError):
                recorded, ending = json.loads(self._file("unread").read_bytes())
                if recorded == ownership.fingerprint(self.workdir):
                    return AttemptEnding(**ending)
        return None

    def next_workdir(self) -> Path:
        """Return the directory for the next attempt. It is an old one if `restarts` is then not empty."""
        note, may_replace = self.note, True
        if note.continuable and self._job.restart and note.setup == self._setup:
            workdir = self.workdir
            if (stamps := self._settled(workdir)) is None:
                may_replace = False
                self.warnings["restart not possible"] = (
                    f"something still wrote to {workdir} after its simulation was interrupted, so the trial "
                    "started afresh; look for solver processes that outlive their job"
                )
            elif stamps:
                self._note_restart(workdir, stamps)
                return workdir
        workdir = self.store.new_workdir(self.task.id, replace=may_replace)
        note.workdir, note.setup, note.mark = workdir.name, self._setup, os.urandom(8).hex()
        note.continuable, note.spent, note.files, note.printed = False, 0.0, "", []
        self.restarts = []
        return workdir

    def begin(self) -> None:
        """Start an attempt's clock. If the attempt is interrupted from now on, it may be continued."""
        self.started = self.started or time.time()
        self.note.attempts += 1
        self.note.continuable = self._job.restart is not None
        self.note.quiet = _QUIET_ELSEWHERE if self._job.spans_hosts else _QUIET_HERE
        self.note.may_have_survivors = self._job.spans_hosts
        self._counted_until = self._clock()
        self.confirm()
        self._has_simulated = True

    def count_time(self, *, stop: bool = False) -> None:
        if self._counted_until is not None:
            now = self._clock()
            self.note.elapsed += now - self._counted_until
            self.note.spent += now - self._counted_until
            self._counted_until = None if stop else now

    def abandon_workdir(self) -> None:
        """Make sure that no slot continues in the work directory, before it is removed."""
        self.note.continuable = False
        self.confirm()

    def beat(self) -> None:
        """Renew the lease if that is due. A disk that fails is left for the simulation's files to report."""
        if (now := self._clock()) < self._next_beat or self.is_lost:
            return
        # If this slot is killed, the time since its last beat is not counted, so early beats are closer.
        self._next_beat = now + min(_LONGEST_BEAT, max(0.5, (now - self._arrived) / 10))
        with contextlib.suppress(OSError, TaskInterruptedError):
            if self._lease is None:
                self._take(None)
            self.confirm()

    def check(self) -> None:
        """Raise TrialInterruptedError if a beat has shown that another slot has taken the task over."""
        if self.is_lost:
            raise TaskInterruptedError("another slot has taken the trial over")

    def confirm(self) -> None:
        """Renew the lease now. Raises TrialInterruptedError if another slot has taken the task over."""
        self.count_time()
        try:
            if self._lease:
                self._lease.renew(self.note.sealed())
        except lease.LeaseLostError:
            self.is_lost = True
        self.check()

    def release(self, *, finished: bool) -> None:
        """Hand the task on, unless that has been done. None of its processes may be left."""
        if self._is_released:
            return
        self.count_time(stop=True)
        self.note.finished, self._next_beat = finished, float("inf")
        with contextlib.suppress(OSError, TaskInterruptedError):
            if self._lease is None and not finished and self.note.attempts and not self.is_lost:
                self._take(None)
            try:
                if self._lease:
                    self._lease.release(self.note.sealed())
            except lease.LeaseLostError:
                if not finished:
                    self._stop_successor()
            self._is_released = True

    def _stop_successor(self) -> None:
        """Revoke the lease of a slot that has restarted in our directory, where two solvers have now run."""
        later = lease.latest_holder(self._folder)
        if not (self._has_simulated and self._lease and later and later.number > self._lease.number):
            return
        note = HandoverNote.unseal(later.record)
        if note.mark and note.mark == self.note.mark and not note.finished:
            note.continuable, note.mark = False, ""
            if taken := lease.Lease.take(self._folder, later, note.sealed()):
                taken.release(note.sealed())

    def _take(self, after: lease.Holder | None) -> None:
        self._lease = lease.Lease.take(self._folder, after, self.note.sealed())
        self.is_lost = self._lease is None
        self._next_beat = self._clock() + _FIRST_BEAT
        self.check()

    def _await_holder(self) -> lease.Holder:
        self._sleep(_POLL)
        if (holder := self._watch_holder()) is None:
            raise TaskInterruptedError("another slot has finished the trial")
        return holder

    def _watch_holder(self) -> lease.Holder | None:
        if (latest := lease.latest_holder(self._folder)) != self._holder:
            self._holder, self._silent_since = latest, self._clock()
        return latest

    def _is_silent(self) -> bool:
        return self._clock() - self._silent_since > lease.SECONDS

    def _file(self, kind: str) -> Path:
        """Return the place for a fact about the present work directory that is too large for the note."""
        return self._folder / f"{self.note.mark}-{kind}.json"

    def _stored_outcome(self) -> Outcome | None:
        deadline = self._clock() + (_NFS_CACHE_SECONDS if self.note.finished else 0)
        while (outcome := self.store.outcome_of(self.task)) is None and self._clock() < deadline:
            self._await_holder()
        return outcome

    def _settled(self, workdir: Path) -> Stamps | None:
        """Wait until nothing writes to a directory, and return its stamps. Return None if that goes on."""
        may_be_hidden = self.note.may_have_survivors and self.store.is_on_nfs()
        quiet = _NFS_CACHE_SECONDS if may_be_hidden else self.note.quiet
        deadline = self._clock() + 3 * quiet + _QUIET_AFTER_SILENCE
        stamps = stamps_of(workdir, self.beat, uncached=True)
        while stamps and self._clock() < deadline:
            survivors = processes.any_with_variable(MARK_VARIABLE, self.note.mark)
            self._sleep(quiet)
            before, stamps = stamps, stamps_of(workdir, self.beat, uncached=True)
            if stamps == before and not survivors:
                return stamps
        # A directory on a disk that is away looks empty too, and its checkpoint must not be given up.
        self.confirm()
        return None if stamps else {}

    def _note_restart(self, workdir: Path, stamps: Stamps) -> None:
        job, note = self._job, self.note
        files = _hash(sorted((n, s[0], s[1] // 10**9) for n, s in stamps.items() if n != LOG_FILE))
        note.progress += files != note.files
        note.files = files
        watched = [phrase.file for phrase in (*job.forbid, *job.retry_on)]
        watched += [reader.file for reader in job.readers.values()]
        add_checksums(stamps, workdir, [*filter(None, watched), LOG_FILE])
        earlier: list[Stamps] = []
        with contextlib.suppress(FileNotFoundError):
            earlier = json.loads(self._file("restarts").read_bytes())
        self.restarts = [*earlier, stamps]
        kept = json.dumps([*earlier, series_stamps(stamps)]).encode()
        replace_file(self._file("restarts"), kept)


def _lock_offset(task_id: TaskId) -> int:
    """Return the task's byte of the lock file. Two tasks that got the same would merely run in turn."""
    return task_id if isinstance(task_id, int) else zlib.crc32(task_id.encode()) >> 1


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
