"""One slot's supervisor: it takes a trial through its attempts, and stores the outcome.

It runs none of the user's code. That is left to the runner, which it can end at any time.
"""

import contextlib
import errno
import os
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

from mpp_dist.evaluation import Outcome, Status, Trial
from mpp_dist.simulation.job import (
    DESIGN_FILE,
    LOST_MOUNT,
    InstalledJob,
    OutageError,
    SimulationError,
    TimedOutError,
)
from mpp_dist.simulation.slot.attempt.attempt import Attempt, AttemptEnding, one_line
from mpp_dist.simulation.slot.attempt.rereading import read_again
from mpp_dist.simulation.slot.attempt.shared_files import SharedFileWatch
from mpp_dist.simulation.slot.attempt.transcript import Transcript
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.restart.progress import TrialInterruptedError, TrialProgress
from mpp_dist.simulation.slot.runner_process import EndRequestedError, RunnerProcess, StoppedError
from mpp_dist.simulation.slot.store import Store
from mpp_dist.system import processes
from mpp_dist.system.ownership import remove_new_folder

_MAX_FAILED_RESTARTS = 3
_MAX_REMOVALS = 3
_EARLY_SECONDS = 60.0
"""A restart that fails within this time, or a tenth of the time before it, had no usable checkpoint."""
_MOUNT_SECONDS = 60.0
_MAX_LOST_MOUNTS = 5

T = TypeVar("T")
Remains = tuple[Path, AttemptEnding]
"""The work directory that an outcome came from, and how its simulation ended."""


class SlotSupervisor:
    def __init__(self, installed: InstalledJob, worker: Channel) -> None:
        self._installed = installed
        self._job = installed.job
        self._store = Store(Path(installed.scratch), Path(installed.shared) if installed.shared else None)
        self._worker = worker
        self._runner = RunnerProcess(installed, worker)
        self._shared_files = SharedFileWatch(self._store.work)
        self._attempt: Attempt | None = None
        """The latest attempt of the present request."""
        self._given_workdir: Path | None = None

    def serve(self) -> None:
        """Answer the worker's requests until it goes."""
        steps: dict[str, Callable[..., Message]] = {
            "verify": self._verify,
            "run": self._run,
            "reread": self._reread,
        }
        processes.adopt_orphans()
        try:
            while True:
                request = self._runner.next_request()
                if slot := request.pop("slot", None):
                    self._job = replace(self._job, **slot)
                    self._installed = replace(self._installed, job=self._job)
                    self._runner.configure(self._installed)
                try:
                    reply = steps[request.pop("do")](**request)
                except OutageError as error:
                    reply = {"outage": one_line(error)}
                except TrialInterruptedError as error:
                    reply = {"interrupted": str(error)}
                except OSError as error:
                    self._runner.end()
                    reply = {"os_error": [error.errno, error.strerror or str(error), error.filename]}
                self._worker.send(reply)
        except (StoppedError, EOFError):
            pass
        finally:
            self._runner.end()

    def _verify(self) -> Message:
        try:
            self._runner.start()
        except SimulationError as error:
            self._runner.hold_result()
            # An outage is no fault of this host, and the first trial will wait for its end.
            if Transcript(self._job, self._runner, None).outage(str(error)) is None:
                return {"unfit": one_line(error), "log": self._runner.log.tail()}
        return {}

    def _reread(self, workdir: str, ending: Message) -> Message:
        return read_again(self._job, self._runner, Path(workdir), AttemptEnding(**ending))

    def _run(self, id: int, design: dict[str, Any], asks: bool, workdir: str | None) -> Message:
        trial, runner = Trial(id, design), self._runner
        self._given_workdir = Path(workdir) if workdir else None
        progress: TrialProgress | None = None

        def claim_and_finish() -> Outcome:
            nonlocal progress
            if progress:
                progress.release(finished=False)  # It could not while the disk was away.
            self._attempt = None
            progress = TrialProgress(self._installed, self._store, trial, runner.clock, runner.sleep)
            with self._store.claim(id, wait=progress.wait_for_lock):
                return self._store.outcome_of(trial) or self._finish(trial, progress, asks)

        try:
            outcome = self._outlasting_lost_mounts(claim_and_finish)
        except EndRequestedError as request:
            # It was waiting, perhaps for another slot, which alone may store the trial's outcome.
            outcome = Outcome(
                "failed", reason=one_line(request), finished=time.time(), worker=self._installed.worker
            )
        return {"outcome": asdict(outcome), **self._details()}

    def _outlasting_lost_mounts(self, work: Callable[[], T]) -> T:
        """Call `work`, and call it again if the store's mount went away meanwhile and soon came back."""
        for _ in range(_MAX_LOST_MOUNTS):
            try:
                return work()
            except OSError as error:
                if error.errno not in LOST_MOUNT and self._store.is_reachable():
                    raise
                deadline = self._runner.clock() + _MOUNT_SECONDS
                while not self._store.is_reachable():
                    if self._runner.clock() > deadline:
                        raise
                    self._runner.sleep(0.5)
        return work()

    def _details(self) -> Message:
        attempt = self._attempt
        return {
            "origins": attempt.origins if attempt else {},
            "workdir": str(attempt.workdir if attempt else ""),
        }

    def _finish(self, trial: Trial, progress: TrialProgress, asks: bool) -> Outcome:
        """Bring a trial to a stored outcome, or else leave it so that the next slot can go on with it."""
        runner, outcome, left = self._runner, None, None
        runner.heartbeat = progress.beat
        try:
            if (outcome := progress.take_over()) is None:
                result, left = self._read_unread(progress) or (
                    self._simulate(trial, progress, asks),
                    self._remains(),
                )
                self._outlasting_lost_mounts(lambda: self._store_outcome(trial, result, left, progress))
                outcome = result
        except BaseException as error:
            runner.end()
            # A full disk may have cut any of its files short.
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                progress.note.continuable = False
            elif (attempt := self._attempt) and attempt.is_unread:
                with contextlib.suppress(OSError, TrialInterruptedError):
                    progress.leave_unread(attempt.workdir, asdict(attempt.ending(None)))
            # The trial may run again, and then replace this directory.
            if self._attempt and not progress.is_lost:
                with contextlib.suppress(OSError):
                    self._store.mark_removable(trial.id, self._attempt.workdir)
            raise
        finally:
            runner.heartbeat = lambda: None
            progress.release(finished=outcome is not None)
        if left:
            self._apply_keep(trial.id, left[0], outcome)
        return outcome

    def _read_unread(self, progress: TrialProgress) -> tuple[Outcome, Remains] | None:
        """Return the success of a simulation whose slot was stopped while reading it, if there is one."""
        if unread := progress.take_unread():
            workdir, ending = unread[0], AttemptEnding(**unread[1])
            reply = read_again(self._job, self._runner, workdir, ending)
            if "outputs" in reply:
                finished = time.time()
                progress.started, progress.warnings = finished - progress.note.spent, reply["warnings"]
                outcome = replace(self._outcome(progress, None, finished), outputs=reply["outputs"])
                return outcome, (workdir, ending)
        return None

    def _store_outcome(
        self, trial: Trial, outcome: Outcome, left: Remains | None, progress: TrialProgress
    ) -> None:
        progress.confirm()
        if left and self._is_kept(outcome):
            self._store.write_ending(left[0], asdict(left[1]) | {"finished": outcome.finished})
        self._store.write(trial, outcome)

    def _is_kept(self, outcome: Outcome) -> bool:
        return self._job.keep != "none" and not (self._job.keep == "failed" and outcome.status == "ok")

    def _apply_keep(self, id: int, workdir: Path, outcome: Outcome) -> None:
        """Keep, mark or remove the work directory now, so that a later change of `keep` can't affect it."""
        if not self._is_kept(outcome):
            remove_new_folder(workdir)
        elif self._job.keep == "front":
            with contextlib.suppress(OSError):  # Without its record, the directory merely stays.
                self._store.mark_removable(id, workdir)

    def _remains(self) -> Remains | None:
        return (self._attempt.workdir, self._attempt.ending(None)) if self._attempt else None

    def _simulate(self, trial: Trial, progress: TrialProgress, asks: bool) -> Outcome:
        job, runner, note = self._job, self._runner, progress.note
        try:
            while True:
                workdir = self._given_workdir or progress.next_workdir()
                attempt = self._attempt = Attempt(job, runner, self._worker, trial, workdir, progress, asks)
                failure = attempt.run(self._shared_files)
                finished = time.time()
                if failure is None:
                    return self._outcome(progress, None, finished)
                attempt.raise_if_interrupted(ok=False)
                attempt.is_unread = False
                self._raise_unless_the_designs_fault(attempt, failure, progress)
                # A simulation may remove the files itself, and then does so every time.
                may_repeat = note.removals < (1 if workdir.exists() else _MAX_REMOVALS)
                if attempt.has_lost_workdir() and may_repeat and not self._given_workdir:
                    note.removals += 1
                    progress.warnings["work directory removed"] = (
                        f"the simulation ran again, because {workdir} or its {DESIGN_FILE} was removed while "
                        "it ran; remove only the directories of finished trials, or set simulation.keep"
                    )
                elif _restart_was_unusable(attempt, failure) and note.failed_restarts < _MAX_FAILED_RESTARTS:
                    note.failed_restarts += 1
                    progress.warnings["restart failed"] = (
                        f"the trial started afresh, because `restart` soon ended with: {one_line(failure)}; "
                        "that is to be expected only if the interruption came before or during a checkpoint"
                    )
                elif note.retries < job.retries:
                    note.retries += 1
                    progress.abandon_workdir()
                    runner.sleep(job.retry_delay or 0)
                else:
                    return self._outcome(progress, failure, finished)
                progress.abandon_workdir()
                remove_new_folder(workdir)
        except EndRequestedError as request:
            return self._outcome(progress, request, time.time())

    def _raise_unless_the_designs_fault(
        self, attempt: Attempt, failure: SimulationError, progress: TrialProgress
    ) -> None:
        if attempt.has_lost_workdir() and not self._store.is_reachable():
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), str(self._store.scratch))
        if self._store.is_full():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._store.scratch))
        if (line := attempt.transcript.outage(str(failure))) is not None:
            # A restart that finds no licence still has its checkpoint when the outage is over.
            progress.note.continuable = bool(progress.restarts)
            raise OutageError(line)

    def _outcome(self, progress: TrialProgress, failure: Exception | None, finished: float) -> Outcome:
        attempt, note = self._attempt, progress.note
        outcome = Outcome(
            "ok",
            attempt.outputs if attempt and not failure else {},
            started=progress.started or finished,
            finished=finished,
            worker=self._installed.worker,
            warnings=self._installed.warnings | progress.warnings,
            attempts=note.attempts if note.attempts > 1 else None,
            elapsed=round(note.elapsed, 3) if note.attempts > 1 else None,
        )
        if failure is None:
            return outcome
        status: Status = "timeout" if isinstance(failure, TimedOutError) else "failed"
        log = self._runner.log.tail() if attempt else None
        return replace(outcome, status=status, reason=one_line(failure), log=log or None)


def _restart_was_unusable(attempt: Attempt, failure: SimulationError) -> bool:
    early = attempt.seconds < max(_EARLY_SECONDS, attempt.spent_before / 10)
    return attempt.is_restart and early and not (attempt.is_misread or isinstance(failure, TimedOutError))
