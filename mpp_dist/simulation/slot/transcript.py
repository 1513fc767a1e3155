"""Checks what an attempt prints and logs against `require`, `forbid`, `retry_on` and `stall`."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from mpp_dist.formats.durations import format_duration
from mpp_dist.formats.encodings import without_colours
from mpp_dist.simulation.job import LOG_FILE, Phrase, SimulationError, TimedOutError
from mpp_dist.simulation.readers.error_messages import complaint_in
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.log import MAX_WHOLE_LOG_BYTES
from mpp_dist.simulation.slot.restart import Stamps, first_new_byte, stamps_of
from mpp_dist.simulation.slot.runner_process import RunnerProcess
from mpp_dist.system.logs import tail

_USUAL_LOGS = ("log", "log.*", "*.log", "*.err", "*.out")
_LOGS_SEARCHED = 3
_LAST_WORDS_SECONDS = 0.5
"""A simulation runs this long after a forbidden text, because the cause usually follows it."""
_OVERLAP_BYTES = 8192
"""This much of a growing file is searched again, for a text that was half written at the last look."""
_LONGEST_LINE = 200
_LONGEST_REPORT_PAUSE = 5.0
"""Each report lists the work directory and wakes the worker, which a thousand slots can't do every second."""
_THROTTLE_FACTOR = 20


class Transcript:
    """After a restart, `require` sees every part of the simulation, and the other lists only the last.

    What an earlier part printed as it was ended, such as MPI's notice of an abort, is no failure.
    """

    def __init__(
        self,
        runner: RunnerProcess,
        workdir: Path | None,
        before_restart: Stamps | None = None,
        printed_before: Collection[str] = (),
    ) -> None:
        self._before_restart = before_restart or {}
        self._printed_before = printed_before
        self._job, self._runner, self._workdir = runner.job, runner, workdir

    def check(self, exit_code: int | None) -> None:
        """Raise SimulationError unless the exit code and the logs are those of a successful attempt."""
        job = self._job
        crash = None if exit_code in (None, *job.exit_codes) else self._runner.describe_exit(exit_code or 0)
        for phrase in job.forbid:
            if (line := self._line_with(phrase)) is not None:
                raise self.forbidden(phrase, line)
        if crash:
            raise SimulationError(f"{crash}: {cause}" if (cause := self._cause()) else crash)
        for phrase in job.require:
            if not self._has_shown(phrase):
                where = f"is not in {phrase.file}" if phrase.file else "was not printed"
                absent = ", which was not written" if phrase.file and not self._files([phrase.file]) else ""
                raise SimulationError(
                    self.with_solver_error(f"required text {phrase.text!r} {where}{absent}")
                )
        if self._runner.log.was_cut and job.reads_log:
            raise SimulationError(f"too much was printed to read outputs from: {MAX_WHOLE_LOG_BYTES:,} bytes")

    def forbidden(self, phrase: Phrase, line: str) -> SimulationError:
        where = f"is in {phrase.file}" if phrase.file else "was printed"
        cause = self._cause()
        more = f" ({cause})" if cause and cause not in line and line not in cause else ""
        return SimulationError(f"forbidden text {phrase.text!r} {where}: {line}{more}")

    def first_new_byte(self, path: Path) -> int:
        """Return where the text starts that the last part of the simulation wrote to a file."""
        assert self._workdir is not None
        return first_new_byte(path, self._before_restart.get(str(path.relative_to(self._workdir))))

    def with_solver_error(self, failure: str) -> str:
        """Add the solver's own error message, if there is one, to a failure that we noticed."""
        cause = None if failure.startswith("parser failed") else self._cause()
        return f"{failure}; the solver said: {cause}" if cause else failure

    def outage(self, failure: str) -> str | None:
        """Return the line that shows one of the `retry_on` texts, given the attempt's `failure`."""
        for phrase in self._job.retry_on:
            if (line := self._line_with(phrase)) is not None:
                return line
            if phrase.file is None and phrase.text in failure and "required text" not in failure:
                return failure
        return None

    def warnings(self) -> dict[str, str]:
        """Name the entries of `forbid` that could not have failed this successful attempt."""
        for phrase in self._job.forbid:
            if phrase.file is None and not self._runner.log.tail():
                return {
                    "nothing to search": "nothing was printed, so `forbid` has nothing to search; if the "
                    f'command redirects the output, write {{ file = "NAME", text = "{phrase.text}" }}'
                }
        return {}

    def log_files(self) -> list[Path]:
        """Return the files to which the solver's messages may be redirected, the newest first."""
        job = self._job
        named = [phrase.file for phrase in (*job.require, *job.forbid) if phrase.file]
        inputs = {*job.case.copied, *job.case.linked, LOG_FILE} if job.case else {LOG_FILE}
        logs = (path for path in self._files([*named, *_USUAL_LOGS]) if path.name not in inputs)
        return sorted(logs, key=lambda path: -path.stat().st_mtime_ns)

    def _has_shown(self, phrase: Phrase) -> bool:
        if phrase.file is None and phrase.text in self._printed_before:
            return True
        return self._line_with(phrase, in_any_part=True) is not None

    def _line_with(self, phrase: Phrase, *, in_any_part: bool = False) -> str | None:
        if phrase.file is None:
            return self._runner.log.line_with(phrase.text)
        for path in self._files([phrase.file]):
            try:
                start = 0 if in_any_part else self.first_new_byte(path)
                line = line_in_file(path, phrase.text, self._runner.keep_alive, start=start)
            except OSError as error:
                raise SimulationError(f"unreadable file: {path.name}: {error.strerror}") from None
            if line is not None:
                return line
        return None

    def _cause(self) -> str | None:
        """Return the solver's error message, from what it printed or else from its newest log files."""
        if complaint := self._runner.log.complaint():
            return complaint
        with contextlib.suppress(OSError):
            for path in self.log_files()[:_LOGS_SEARCHED]:
                if complaint := complaint_in(path):
                    return f"{complaint} (in {path.name})"
        return None

    def _files(self, patterns: Iterable[str]) -> list[Path]:
        if self._workdir is None:
            return []
        return list({path: None for pattern in patterns for path in matching_files(self._workdir, pattern)})


class _Periodic:
    """Calls `work` every so many seconds, or less often if that would take a twentieth of the time.

    With `rising_to`, each pause is a second longer than the last, up to that many seconds.
    """

    def __init__(self, seconds: float, work: Callable[[], None], now: float, rising_to: float = 0) -> None:
        self._seconds, self._work, self._longest = seconds, work, max(seconds, rising_to)
        self._due = now + seconds

    def __call__(self, now: float) -> None:
        if now >= self._due:
            began = time.monotonic()
            self._work()
            self._seconds = min(self._seconds + 1, self._longest)
            self._due = now + max(self._seconds, min(60, _THROTTLE_FACTOR * (time.monotonic() - began)))


class AttemptWatch:
    """Raises SimulationError when it is called, if the attempt should end. `report` gets the latest line."""

    def __init__(
        self, runner: RunnerProcess, workdir: Path, transcript: Transcript, report: Callable[[str], None]
    ) -> None:
        job = runner.job
        self._job, self._runner, self._workdir = job, runner, workdir
        self._transcript, self._report = transcript, report
        self._active_at = now = runner.clock()
        self._printed = self._printed_at_report = 0
        self._files: int | None = None
        self._searched: dict[tuple[Phrase, Path], int] = {}
        self._forbidden: tuple[Phrase, str, float] | None = None
        self._log_sizes: dict[Path, int] = {}
        self._line = ""
        self._looks = [_Periodic(1.0, self._report_line, now, rising_to=_LONGEST_REPORT_PAUSE)]
        if any(phrase.file for phrase in job.forbid):
            self._looks.append(_Periodic(0.5, self._search_files, now))
        if job.stall:
            self._looks.append(_Periodic(min(job.stall / 10, 60), self._check_for_stall, now))

    def __call__(self) -> None:
        now, log = self._runner.clock(), self._runner.log
        if log.printed != self._printed:
            self._printed, self._active_at = log.printed, now
            for phrase in self._job.forbid:
                if phrase.file is None and (line := log.line_with(phrase.text)) is not None:
                    self._note_forbidden(phrase, line)
        for look in self._looks:
            look(now)
        if self._forbidden and now >= self._forbidden[2]:
            phrase, line, _ = self._forbidden
            # The rest of a printed line may have arrived since.
            whole = None if phrase.file else log.line_with(phrase.text)
            raise self._transcript.forbidden(phrase, whole or line)

    def _note_forbidden(self, phrase: Phrase, line: str) -> None:
        self._forbidden = self._forbidden or (phrase, line, self._runner.clock() + _LAST_WORDS_SECONDS)

    def _search_files(self) -> None:
        for phrase in self._job.forbid:
            for path in matching_files(self._workdir, phrase.file) if phrase.file else ():
                # What can't be read now is searched when the simulation has ended.
                with contextlib.suppress(OSError):
                    self._search(phrase, path)

    def _search(self, phrase: Phrase, path: Path) -> None:
        size, searched = path.stat().st_size, self._searched.get((phrase, path), 0)
        if size != searched:
            start = max(
                self._transcript.first_new_byte(path), searched - _OVERLAP_BYTES if size > searched else 0
            )
            self._searched[phrase, path] = size
            if (line := line_in_file(path, phrase.text, self._runner.keep_alive, start=start)) is not None:
                self._note_forbidden(phrase, line)

    def _check_for_stall(self) -> None:
        stall, clock = self._job.stall or 0.0, self._runner.clock
        if clock() - self._active_at < stall / 20:
            return  # It is printing, so its files need not be listed.
        # Rewriting a checkpoint is a sign of life, even at the same size. Touching an empty file is not.
        stamps = stamps_of(self._workdir, self._runner.keep_alive)
        files = hash(frozenset((name, *(stamp if stamp[0] else ())) for name, stamp in stamps.items()))
        if files != self._files:
            self._files, self._active_at = files, clock()
        elif clock() - self._active_at >= stall:
            raise TimedOutError(f"stalled: nothing was printed and no file grew for {format_duration(stall)}")

    def _report_line(self) -> None:
        printed, self._printed_at_report = self._printed != self._printed_at_report, self._printed
        text = self._runner.log.tail() if printed else self._latest_logged()
        if lines := without_colours(text).strip().splitlines():
            self._line = "".join(c if c.isprintable() else " " for c in lines[-1].strip()[:_LONGEST_LINE])
        self._report(self._line)

    def _latest_logged(self) -> str:
        """Return the end of the newest log file that has grown, for a command that redirects its output."""
        with contextlib.suppress(OSError):
            sizes = {path: path.stat().st_size for path in self._transcript.log_files()}
            grown = [path for path, size in sizes.items() if size != self._log_sizes.get(path, 0)]
            self._log_sizes = sizes
            if grown and "\0" not in (text := tail(grown[0], 4096)):
                return text
        return ""
