"""Checks what one attempt printed and wrote to log files against `require`, `forbid` and `retry_on`."""

import contextlib
from collections.abc import Collection, Iterable
from pathlib import Path

from mpp_dist.simulation.job import LOG_FILE, Job, Phrase, SimulationError
from mpp_dist.simulation.readers.error_messages import complaint_in
from mpp_dist.simulation.readers.phrases import line_in_file, matching_files
from mpp_dist.simulation.slot.log import MAX_WHOLE_LOG_BYTES
from mpp_dist.simulation.slot.restart.stamps import Stamps, first_new_byte
from mpp_dist.simulation.slot.runner_process import RunnerProcess

USUAL_LOGS = ("log", "log.*", "*.log", "*.err", "*.out")
"""A solver's messages are likely to be in these files when the command redirects them."""
_LOGS_SEARCHED = 3


class Transcript:
    """After a restart, `require` sees every part of the simulation, and the other lists only the last.

    What an earlier part printed as it was ended, such as MPI's notice of an abort, is no failure.
    """

    def __init__(
        self,
        job: Job,
        runner: RunnerProcess,
        workdir: Path | None,
        before_restart: Stamps | None = None,
        printed_before: Collection[str] = (),
    ) -> None:
        self._before_restart = before_restart or {}
        self._printed_before = printed_before
        self._job = job
        self._runner = runner
        self._workdir = workdir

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
        job = self._job
        if complaint := self._runner.log.complaint():
            return complaint
        named = [phrase.file for phrase in (*job.require, *job.forbid) if phrase.file]
        inputs = {*job.case.copied, *job.case.linked, LOG_FILE} if job.case else {LOG_FILE}
        with contextlib.suppress(OSError):
            logs = [path for path in self._files([*named, *USUAL_LOGS]) if path.name not in inputs]
            for path in sorted(logs, key=lambda path: -path.stat().st_mtime_ns)[:_LOGS_SEARCHED]:
                if complaint := complaint_in(path):
                    return f"{complaint} (in {path.name})"
        return None

    def _files(self, patterns: Iterable[str]) -> list[Path]:
        if self._workdir is None:
            return []
        return list({path: None for pattern in patterns for path in matching_files(self._workdir, pattern)})
