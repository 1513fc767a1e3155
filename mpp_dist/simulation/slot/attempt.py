"""One attempt at a task: running it, checking what it showed, and reading its outputs, now or later."""

import contextlib
import errno
import math
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from mpp_dist.evaluation import Outputs
from mpp_dist.simulation.job import DESIGN_FILE, LOG_FILE, Job, SimulationError, TimedOutError
from mpp_dist.simulation.readers.phrases import line_in_file
from mpp_dist.simulation.slot.channel import Message
from mpp_dist.simulation.slot.handover import TaskInterruptedError, TaskLease
from mpp_dist.simulation.slot.log import SimulationLog, was_cut
from mpp_dist.simulation.slot.restart import first_new_byte, stamps_of
from mpp_dist.simulation.slot.runner_process import RunnerProcess
from mpp_dist.simulation.slot.store import LOST_MOUNT, AttemptEnding, shared_files_detail
from mpp_dist.simulation.slot.transcript import AttemptWatch, Transcript

MAX_REASON = 500
_CACHE_SECONDS = 5.0
_HOLD_SHARE = 0.02
"""A quick command's success is held back for no more than this share of its duration."""
_REMOVED = "the work directory was removed while the simulation ran"


class Attempt:
    """With `asks`, the worker has a say in whether the attempt was interrupted."""

    def __init__(self, runner: RunnerProcess, lease: TaskLease, workdir: Path, *, asks: bool) -> None:
        self._job, self._runner, self._lease, self._asks = runner.job, runner, lease, asks
        self.workdir = workdir
        self.is_restart = bool(lease.restarts)
        self._spent_before = lease.note.spent
        self.is_unread = False
        """Whether the simulation has finished, with no signal to cut it short, and is not yet judged."""
        self.outputs: Outputs = {}
        self.origins: Message = {}
        self.ending = AttemptEnding(None, ran_to_end=False, restarts=lease.restarts)
        self._began = time.time()
        self._was_filled = self._is_misread = False
        self._printed_before = self._find_printed_before()
        before_restart = lease.restarts[-1] if self.is_restart else None
        self.transcript = Transcript(runner, workdir, before_restart, self._printed_before)

    def run(self) -> SimulationError | None:
        """Run the attempt, and return its failure if it has one. None of its processes is left."""
        self._runner.signalled = False
        try:
            self._runner.start()
            self._lease.begin()
            with _on_a_sound_mount(self.workdir):
                self._run_with_log()
        except SimulationError as error:
            return error
        except FileNotFoundError:
            if not self.has_lost_workdir():
                raise
            return SimulationError(_REMOVED)
        finally:
            self._lease.count_time(stop=True)
        return None

    def read_unread(self, ending: AttemptEnding) -> bool:
        """Read what a slot that was stopped has left, instead of running. Return whether that succeeded."""
        self.ending, self.is_unread = ending, True
        reply = read_again(self._runner, self.workdir, ending)
        if "outputs" in reply:
            self.outputs, self._lease.warnings = reply["outputs"], reply["warnings"]
            self._lease.started = time.time() - self._spent_before
        self.is_unread = "outputs" in reply
        return self.is_unread

    def had_no_checkpoint(self, failure: SimulationError) -> bool:
        """Return whether this was a restart that failed within a minute, or a tenth of the time before it."""
        early = self._lease.note.spent - self._spent_before < max(60, self._spent_before / 10)
        return self.is_restart and early and not (self._is_misread or isinstance(failure, TimedOutError))

    def has_lost_workdir(self) -> bool:
        """Return whether the work directory has been removed, or emptied as by a removal that failed."""
        return not (self.workdir / DESIGN_FILE if self._was_filled else self.workdir).exists()

    def raise_if_interrupted(self, *, ok: bool) -> None:
        """Raise if the simulation ended because its job is ending.

        That may look like a success, since some solvers answer SIGTERM with exit code 0 and half a result.
        """
        job, runner = self._job, self._runner
        if job.command or not ok:
            limit = _HOLD_SHARE * (time.time() - self._began)
            runner.hold_result(limit if ok and not job.restart else math.inf)
        if self._asks and (reason := runner.ask_worker(ok)):
            raise TaskInterruptedError(reason)

    def _run_with_log(self) -> None:
        job, runner = self._job, self._runner
        # This is the file system's own time, since a file server's clock may differ from this host's.
        began, path = self.workdir.stat().st_mtime_ns, self.workdir / LOG_FILE
        runner.log = SimulationLog(path, job.printed_phrases, whole=job.reads_log, append=self.is_restart)
        # A log that a restart will go on with, or that may be read again, is not cut.
        cut, replied = True, False
        try:
            reply = self._simulate()
            replied = True
            self._check_and_read(reply)
        except SimulationError as error:
            cut = not (self.ending.ran_to_end and self.ending.exit_code in (None, *job.exit_codes))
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
            runner.log.close(cut=cut)
            if name := self._lease.store.stray_file(began):
                self._lease.warnings["shared files"] = shared_files_detail(f"a simulation wrote ../{name}")

    def _simulate(self) -> Message:
        lease = self._lease
        watch = AttemptWatch(self._runner, self.workdir, self.transcript, self._report)

        def look() -> None:
            lease.check()
            watch()

        self._began = time.time()
        if lease.note.attempts > 1:
            self._report("")
        request = {"do": "simulate", "task": lease.task.as_row()}
        how = {"workdir": str(self.workdir), "mark": lease.note.mark, "restart": self.is_restart}
        self._was_filled = True
        return self._runner.ask(request | how, self._job.timeout, spent=self._spent_before, watch=look)

    def _check_and_read(self, reply: Message) -> None:
        left, ending = self._warn_of_leftovers(), self.ending
        if "failure" in reply and "origins" not in reply:
            raise SimulationError(reply["failure"])
        ending.ran_to_end = not left
        ending.exit_code, ending.returned = reply.get("exit_code"), reply.get("returned")
        try:
            self._read(reply, left)
        except SimulationError as error:
            may_be_late = self._job.spans_hosts and ending.exit_code in self._job.exit_codes
            if not (may_be_late and self._runner.is_running) or isinstance(error, TimedOutError):
                raise
            # What a rank on another host has just written may not be visible here yet.
            self._runner.sleep(_CACHE_SECONDS)
            stamps_of(self.workdir, self._runner.keep_alive)  # Listing a folder makes NFS look at it again.
            self._read(reply, left)

    def _read(self, reply: Message, left: str) -> None:
        job, transcript, warnings = self._job, self.transcript, self._lease.warnings
        transcript.check(self.ending.exit_code)
        if not (self.is_unread or "failure" in reply):
            self.raise_if_interrupted(ok=True)
            self.is_unread = not left and (job.command is not None or self.ending.returned is not None)
        if "origins" not in reply:
            request = {"do": "read", "restarts": self._lease.restarts}
            reply = self._runner.ask(request, job.timeout, nearly_done=True)
        self.origins = reply.get("origins", {})
        warnings |= reply.get("warnings", {})
        if "failure" in reply:
            self._is_misread = not reply["failure"].startswith(("missing file", "empty log"))
            raise SimulationError(transcript.with_solver_error(reply["failure"] + left))
        warnings |= transcript.warnings()
        self.outputs, self.ending.ran_to_end = reply["outputs"], True
        if job.function and self.ending.returned is None:
            self.ending.returned = self.outputs

    def _report(self, last_line: str) -> None:
        with contextlib.suppress(OSError):
            if self._job.command and not self.workdir.exists():
                raise SimulationError(_REMOVED)  # Its results could not be read, so it need not go on.
        self._note_printed()
        self._lease.count_time()
        note = self._lease.note
        counts = {"elapsed": note.elapsed, "attempt": note.attempts, "progress": note.progress}
        self._runner.worker.offer({"report": {"started": self._began, "last_line": last_line, **counts}})

    def _note_printed(self) -> None:
        note, log = self._lease.note, self._runner.log
        printed = {text: log.line_with(text) is not None for text in self._job.printed_phrases}
        self.ending.printed = printed | dict.fromkeys(self._printed_before, True)
        self.ending.has_log = log.printed > 0
        shown = (each.text for each in self._job.require if not each.file and printed[each.text])
        note.printed = sorted({*note.printed, *(zlib.crc32(text.encode()) for text in shown)})

    def _find_printed_before(self) -> set[str]:
        """Return the required texts that earlier parts printed. The log may be cut, and the note late."""
        found = set()
        for phrase in self._job.require if self.is_restart else ():
            if phrase.file is None:
                with contextlib.suppress(FileNotFoundError):
                    noted = zlib.crc32(phrase.text.encode()) in self._lease.note.printed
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
        self._lease.warnings["process left running"] = (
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


def read_again(runner: RunnerProcess, workdir: Path, ending: AttemptEnding) -> Message:
    """Judge a work directory again. Return `outputs`, a `failure`, or why it is `unreadable`."""
    job, path = runner.job, workdir / LOG_FILE
    before_restart = ending.restarts[-1] if ending.restarts else {}
    try:
        runner.start()
        runner.log = _replayed(runner, path, before_restart.get(LOG_FILE))
        printed = {text for text, seen in ending.printed.items() if seen}
        if ending.restarts and path.exists():
            printed |= {each.text for each in job.require if not each.file and line_in_file(path, each.text)}
        if gap := _gap_in_log(job, runner.log, path, ending, printed):
            return {"unreadable": gap}
    except SimulationError as error:
        return {"unreadable": one_line(error)}
    transcript = Transcript(runner, workdir, before_restart, printed)
    warnings: dict[str, str] = {}
    try:
        transcript.check(ending.exit_code)
        request = {"workdir": str(workdir), "returned": ending.returned, "restarts": ending.restarts}
        reply = runner.ask({"do": "reread", **request}, job.timeout, nearly_done=True)
        warnings = reply.get("warnings", {})
        if "failure" in reply:
            raise SimulationError(transcript.with_solver_error(reply["failure"]))
    except TimedOutError as error:
        runner.end()
        return {"unreadable": one_line(error)}
    except SimulationError as error:
        return {"failure": one_line(error), "log": runner.log.tail(), "warnings": warnings}
    return {"outputs": reply["outputs"], "warnings": warnings | transcript.warnings()}


def _replayed(runner: RunnerProcess, path: Path, before_restart: list[int] | None) -> SimulationLog:
    """Return a log that has been given what the simulation's last part printed."""
    log = SimulationLog(None, runner.job.printed_phrases)
    if path.exists():
        with path.open("rb") as file:
            file.seek(first_new_byte(path, before_restart))
            while data := file.read(1 << 16):
                log.write(data)
                runner.check_for_stop()
    return log


def _gap_in_log(
    job: Job, log: SimulationLog, path: Path, ending: AttemptEnding, printed: set[str]
) -> str | None:
    """Return why the log that was kept can't answer what the study now asks of it, if it can't."""
    if was_cut(path):
        state = f"{LOG_FILE} was cut to its start and its end"
    elif ending.has_log and not path.exists():
        state = f"{LOG_FILE} has been removed"
    else:
        return None
    if job.reads_log:
        return f"{state}, and an output is read from it"
    for phrase in (*job.require, *job.forbid):
        if phrase.file is None and log.line_with(phrase.text) is None:
            known = phrase in job.require and phrase.text in printed
            if not known and ending.printed.get(phrase.text) is not False:
                return f"{state}, so it can't be searched for {phrase.text!r}"
    return None
