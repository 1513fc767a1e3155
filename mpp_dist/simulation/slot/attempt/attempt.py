"""One attempt at a trial: running its function or command once, checking what it showed, and reading it."""

import contextlib
import errno
import math
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from mpp_dist.evaluation import Outputs, Trial
from mpp_dist.simulation.job import DESIGN_FILE, LOG_FILE, LOST_MOUNT, Job, SimulationError, TimedOutError
from mpp_dist.simulation.readers.phrases import line_in_file
from mpp_dist.simulation.slot.attempt.shared_files import SharedFileWatch
from mpp_dist.simulation.slot.attempt.transcript import Transcript
from mpp_dist.simulation.slot.attempt.watch import AttemptWatch
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.log import SimulationLog
from mpp_dist.simulation.slot.restart.progress import TrialInterruptedError, TrialProgress
from mpp_dist.simulation.slot.restart.stamps import stamps_of
from mpp_dist.simulation.slot.runner_process import RunnerProcess
from mpp_dist.simulation.slot.store import AttemptEnding as AttemptEnding

MAX_REASON = 500
_CACHE_SECONDS = 5.0
_HOLD_SHARE = 0.02
"""A quick command's success is held back for no more than this share of its duration."""
_REMOVED = "the work directory was removed while the simulation ran"


class Attempt:
    def __init__(
        self,
        job: Job,
        runner: RunnerProcess,
        worker: Channel,
        trial: Trial,
        workdir: Path,
        progress: TrialProgress,
        asks: bool,
    ) -> None:
        self._asks = asks
        self._job, self._runner, self._worker, self._trial, self._progress = (
            job,
            runner,
            worker,
            trial,
            progress,
        )
        self.workdir = workdir
        self.is_restart = bool(progress.restarts)
        self.spent_before = progress.note.spent
        self.seconds = 0.0
        self.is_misread = False
        """Whether it ended well and wrote its files, and failed only in reading them."""
        self.is_unread = False
        """Whether the simulation has finished, with no signal to cut it short, and reading has not."""
        self.outputs: Outputs = {}
        self.origins: Message = {}
        self._began = time.time()
        self._ran_to_end = self._was_filled = False
        self._exit_code: int | None = None
        self._returned: Outputs | None = None
        self._printed_before = self._find_printed_before()
        before_restart = progress.restarts[-1] if self.is_restart else None
        self.transcript = Transcript(job, runner, workdir, before_restart, self._printed_before)

    def run(self, shared_files: SharedFileWatch) -> SimulationError | None:
        """Run the attempt, and return its failure if it has one. None of its processes is left."""
        runner, progress = self._runner, self._progress
        runner.signalled = False
        try:
            runner.start()
            progress.begin()
            with _on_a_sound_mount(self.workdir), shared_files.watching(self.workdir, progress.warnings):
                self._run_with_log()
        except SimulationError as error:
            return error
        except FileNotFoundError:
            if not self.has_lost_workdir():
                raise
            return SimulationError(_REMOVED)
        finally:
            progress.count_time(stop=True)
            self.seconds = progress.note.spent - self.spent_before
        return None

    def has_lost_workdir(self) -> bool:
        """Return whether the work directory has been removed, or emptied as by a removal that failed."""
        return not (self.workdir / DESIGN_FILE if self._was_filled else self.workdir).exists()

    def raise_if_interrupted(self, *, ok: bool) -> None:
        """Raise if the simulation ended because its job is ending.

        That may look like a success, since some solvers answer SIGTERM with exit code 0 and half a result.
        """
        job, runner = self._job, self._runner
        if job.command or not ok:
            runner.hold_result(
                math.inf if job.restart or not ok else _HOLD_SHARE * (time.time() - self._began)
            )
        if self._asks and (reason := runner.ask_worker(ok)):
            raise TrialInterruptedError(reason)

    def ending(self, finished: float | None) -> AttemptEnding:
        job, log = self._job, self._runner.log
        printed = {text: log.line_with(text) is not None for text in job.printed_phrases}
        printed |= dict.fromkeys(self._printed_before, True)
        return AttemptEnding(
            finished,
            self._ran_to_end,
            self._exit_code,
            self._returned,
            log.printed > 0,
            printed,
            self._progress.restarts,
        )

    def _run_with_log(self) -> None:
        job, runner = self._job, self._runner
        path = self.workdir / LOG_FILE
        log = runner.log = SimulationLog(
            path, job.printed_phrases, whole=job.reads_log, append=self.is_restart
        )
        # A log that a restart will go on with, or that may be read again, is not cut.
        cut, replied = True, False
        try:
            reply = self._simulate()
            replied = True
            self._check_and_read(reply)
        except SimulationError as error:
            cut = not (self._ran_to_end and self._exit_code in (None, *job.exit_codes))
            if isinstance(error, TimedOutError) or not replied:
                runner.end()
            raise
        except BaseException:
            cut = job.restart is None and not self.is_unread
            runner.end()
            raise
        finally:
            # A function may hold on to what it started, such as a pool, so the runner is ended too.
            if runner.leftovers()():
                runner.end()
            self._note_printed()
            log.close(cut=cut)

    def _simulate(self) -> Message:
        job, runner, trial = self._job, self._runner, self._trial
        watch = AttemptWatch(job, runner, self.workdir, self.transcript, self._report)

        def look() -> None:
            self._progress.check()
            watch()

        self._began = time.time()
        if self._progress.note.attempts > 1:
            self._report("")
        request = {"do": "simulate", "id": trial.id, "design": trial.design, "workdir": str(self.workdir)}
        how = {"mark": self._progress.note.mark, "restart": self.is_restart}
        self._was_filled = True
        return runner.ask(request | how, job.timeout, spent=self.spent_before, watch=look)

    def _check_and_read(self, reply: Message) -> None:
        left = self._warn_of_leftovers()
        if "failure" in reply and "origins" not in reply:
            raise SimulationError(reply["failure"])
        self._ran_to_end, self._exit_code, self._returned = (
            not left,
            reply.get("exit_code"),
            reply.get("returned"),
        )
        try:
            self._read(reply, left)
        except SimulationError as error:
            may_be_late = self._job.spans_hosts and self._exit_code in self._job.exit_codes
            if not (may_be_late and self._runner.is_running) or isinstance(error, TimedOutError):
                raise
            # What a rank on another host has just written may not be visible here yet.
            self._runner.sleep(_CACHE_SECONDS)
            stamps_of(self.workdir, self._runner.keep_alive)  # Listing a folder makes NFS look at it again.
            self._read(reply, left)

    def _read(self, reply: Message, left: str) -> None:
        job, transcript, warnings = self._job, self.transcript, self._progress.warnings
        transcript.check(self._exit_code)
        if not (self.is_unread or "failure" in reply):
            self.raise_if_interrupted(ok=True)
            self.is_unread = not left and (job.command is not None or self._returned is not None)
        if "origins" not in reply:
            request = {"do": "read", "restarts": self._progress.restarts}
            reply = self._runner.ask(request, job.timeout, nearly_done=True)
        self.origins = reply.get("origins", {})
        warnings |= reply.get("warnings", {})
        if "failure" in reply:
            self.is_misread = not reply["failure"].startswith(("missing file", "empty log"))
            raise SimulationError(transcript.with_solver_error(reply["failure"] + left))
        warnings |= transcript.warnings()
        self.outputs, self._ran_to_end = reply["outputs"], True
        if job.function and self._returned is None:
            self._returned = self.outputs

    def _report(self, last_line: str) -> None:
        with contextlib.suppress(OSError):
            if self._job.command and not self.workdir.exists():
                raise SimulationError(_REMOVED)  # Its results could not be read, so it need not go on.
        self._note_printed()
        self._progress.count_time()
        note = self._progress.note
        counts = {"elapsed": note.elapsed, "attempt": note.attempts, "progress": note.progress}
        self._worker.offer({"report": {"started": self._began, "last_line": last_line, **counts}})

    def _note_printed(self) -> None:
        note = self._progress.note
        for phrase in self._job.require:
            if phrase.file is None and self._runner.log.line_with(phrase.text) is not None:
                note.printed = sorted({*note.printed, zlib.crc32(phrase.text.encode())})

    def _find_printed_before(self) -> set[str]:
        """Return the required texts that earlier parts printed. The log may be cut, and the note late."""
        found = set()
        for phrase in self._job.require if self.is_restart else ():
            if phrase.file is None:
                with contextlib.suppress(FileNotFoundError):
                    noted = zlib.crc32(phrase.text.encode()) in self._progress.note.printed
                    if noted or line_in_file(self.workdir / LOG_FILE, phrase.text, self._runner.keep_alive):
                        found.add(phrase.text)
        return found

    def _warn_of_leftovers(self) -> str:
        """Warn of processes that may still be writing the outputs. Return a remark for a failure's reason."""
        job, runner = self._job, self._runner
        if job.command:
            names = runner.end_leftovers()
        else:
            names = sorted(set(runner.leftovers()().values())) if job.readers or job.parser else []
        if not names:
            return ""
        left = f"the {'command' if job.command else 'function'} left {', '.join(names)} running"
        self._progress.warnings["process left running"] = (
            f"{left}, which we had to end, so the outputs may be read from half-written files; "
            "make it wait for the solver, with `wait` or the launcher's option for running in the foreground"
        )
        return f" ({left})"


@contextlib.contextmanager
def _on_a_sound_mount(workdir: Path) -> Iterator[None]:
    """Turn a failure into an OSError if the directory's mount was lost, even if it has come back since."""
    descriptor = os.open(workdir, os.O_RDONLY)
    try:
        yield
    except SimulationError:
        try:
            os.utime(descriptor)
        except OSError as error:
            # A simulation that has removed its own directory gives ESTALE too.
            if error.errno in LOST_MOUNT and (error.errno != errno.ESTALE or workdir.exists()):
                raise OSError(error.errno, error.strerror, str(workdir)) from None
        raise
    finally:
        os.close(descriptor)


def one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    text = "".join(character if character.isprintable() else "?" for character in text[: MAX_REASON + 1])
    return text if len(text) <= MAX_REASON else text[: MAX_REASON - 3] + "..."
