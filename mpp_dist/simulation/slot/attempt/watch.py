"""Watches a running attempt for a forbidden text, for a stall, and for its latest line."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

from mpp_dist.formats.colours import without_colours
from mpp_dist.formats.durations import format_duration
from mpp_dist.simulation.job import LOG_FILE, Job, Phrase, TimedOutError
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.attempt.transcript import USUAL_LOGS, Transcript
from mpp_dist.simulation.slot.restart.stamps import stamps_of
from mpp_dist.simulation.slot.runner_process import RunnerProcess
from mpp_dist.system.logs import tail

_LAST_WORDS_SECONDS = 0.5
"""A simulation runs this long after a forbidden text, because the cause usually follows it."""
_OVERLAP_BYTES = 8192
"""This much of a growing file is searched again, for a text that was half written at the last look."""
_LONGEST_LINE = 200
_LONGEST_REPORT_PAUSE = 5.0
"""Each report lists the work directory and wakes the worker, which a thousand slots can't do every second."""
_THROTTLE_FACTOR = 20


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
        self,
        job: Job,
        runner: RunnerProcess,
        workdir: Path,
        transcript: Transcript,
        report: Callable[[str], None],
    ) -> None:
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
        job, grown = self._job, []
        named = [phrase.file for phrase in (*job.require, *job.forbid) if phrase.file]
        inputs = {*job.case.copied, *job.case.linked, LOG_FILE} if job.case else {LOG_FILE}
        with contextlib.suppress(OSError):
            for path in {
                p for pattern in (*named, *USUAL_LOGS) for p in matching_files(self._workdir, pattern)
            }:
                status = path.stat()
                if path.name not in inputs and status.st_size != self._log_sizes.get(path, 0):
                    self._log_sizes[path] = status.st_size
                    grown.append((status.st_mtime_ns, path))
            if grown and "\0" not in (text := tail(max(grown)[1], 4096)):
                return text
        return ""
