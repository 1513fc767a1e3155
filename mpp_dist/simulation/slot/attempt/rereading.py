"""Judges a kept work directory again, by the same steps as at the end of an attempt."""

from pathlib import Path

from mpp_dist.simulation.job import LOG_FILE, Job, SimulationError, TimedOutError
from mpp_dist.simulation.readers.phrases import line_in_file
from mpp_dist.simulation.slot.attempt.attempt import AttemptEnding, one_line
from mpp_dist.simulation.slot.attempt.transcript import Transcript
from mpp_dist.simulation.slot.channel import Message
from mpp_dist.simulation.slot.log import SimulationLog, was_cut
from mpp_dist.simulation.slot.restart.stamps import first_new_byte
from mpp_dist.simulation.slot.runner_process import RunnerProcess

_CHUNK = 1 << 16


def read_again(job: Job, runner: RunnerProcess, workdir: Path, ending: AttemptEnding) -> Message:
    """Return `outputs`, or the `failure` that the simulation now counts as, or why it is `unreadable`."""
    path = workdir / LOG_FILE
    before_restart = ending.restarts[-1] if ending.restarts else {}
    try:
        runner.start()
        runner.log = _replayed(job, runner, path, before_restart.get(LOG_FILE))
        printed = {text for text, seen in ending.printed.items() if seen}
        if ending.restarts and path.exists():
            printed |= {each.text for each in job.require if not each.file and line_in_file(path, each.text)}
        if gap := _gap_in_log(job, runner.log, path, ending, printed):
            return {"unreadable": gap}
    except SimulationError as error:
        return {"unreadable": one_line(error)}
    transcript = Transcript(job, runner, workdir, before_restart, printed)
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


def _replayed(job: Job, runner: RunnerProcess, path: Path, before_restart: list[int] | None) -> SimulationLog:
    """Return a log that has been given what the simulation's last part printed."""
    log = SimulationLog(None, job.printed_phrases)
    if path.exists():
        with path.open("rb") as file:
            file.seek(first_new_byte(path, before_restart))
            while data := file.read(_CHUNK):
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
