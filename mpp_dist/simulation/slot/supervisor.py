"""One slot's supervisor: it takes a trial through its attempts, and stores the outcome.

It runs none of the user's code. That is left to the runner, which it can end at any time.
"""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Outcome, Outputs, Trial
from mpp_dist.simulation.job import LOG_FILE, InstalledJob, OutageError, SimulationError
from mpp_dist.simulation.slot.channel import Channel, Message
from mpp_dist.simulation.slot.log import SimulationLog
from mpp_dist.simulation.slot.runner_process import RunnerProcess, StoppedError, TimedOutError
from mpp_dist.simulation.slot.shared_files import SharedFileWatch
from mpp_dist.simulation.slot.store import Store
from mpp_dist.simulation.slot.transcript import Transcript
from mpp_dist.system import processes
from mpp_dist.system.ownership import remove_new_folder

MAX_REASON = 500


class SlotSupervisor:
    def __init__(self, installed: InstalledJob, worker: Channel) -> None:
        self._installed = installed
        self._job = installed.job
        self._store = Store(Path(installed.scratch))
        self._worker = worker
        self._runner = RunnerProcess(installed, worker)
        self._shared_files = SharedFileWatch(self._store.work)
        self._workdir = Path()
        self._origins: Message = {}
        self._warnings: dict[str, str] = {}

    def serve(self) -> None:
        """Answer the worker's requests until it goes."""
        processes.adopt_orphans()
        try:
            while True:
                request = self._runner.next_request()
                try:
                    reply = self._run(**request) if request else self._verify()
                except OutageError as error:
                    reply = {"outage": _one_line(error)}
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
            self._runner.hold_failure()
            # An outage is no fault of this host, and the first trial will wait for its end.
            if Transcript(self._job, self._runner, None).outage(str(error)) is None:
                return {"unfit": _one_line(error), "log": self._runner.log.tail()}
        return {}

    def _run(self, id: int, design: dict[str, Any]) -> Message:
        trial = Trial(id, design)
        self._origins, self._warnings = {}, {}
        with self._store.claim(id, wait=lambda: self._runner.sleep(0.05)):
            if (outcome := self._store.outcome_of(trial)) is None:
                self._workdir = self._store.new_workdir(id)
                try:
                    outcome = replace(self._simulate(trial), warnings=self._warnings)
                    self._store.write(trial, outcome)
                except BaseException:
                    # The trial will run again, and may then replace this directory.
                    self._runner.end()
                    with contextlib.suppress(OSError):
                        self._store.mark_removable(id, self._workdir)
                    raise
                self._apply_keep(id, outcome)
        return {"outcome": asdict(outcome), "origins": self._origins, "workdir": str(self._workdir)}

    def _apply_keep(self, id: int, outcome: Outcome) -> None:
        """Keep, mark or remove the work directory now, so that a later change of `keep` can't affect it."""
        keep = self._job.keep
        if keep == "none" or (keep == "failed" and outcome.status == "ok"):
            remove_new_folder(self._workdir)
        elif keep == "front":
            with contextlib.suppress(OSError):  # Without its record, the directory merely stays.
                self._store.mark_removable(id, self._workdir)

    def _simulate(self, trial: Trial) -> Outcome:
        runner, worker = self._runner, self._installed.worker
        started: float | None = None
        for attempt in range(self._job.retries + 1):
            if attempt:
                runner.sleep(self._job.retry_delay or 0)
                remove_new_folder(self._workdir)
                self._workdir = self._store.new_workdir(trial.id)
            runner.signalled = False
            transcript = Transcript(self._job, runner, self._workdir)
            try:
                runner.start()
                started = started or time.time()
                with self._logging(), self._shared_files.watching(self._workdir, self._warnings):
                    outputs = self._attempt(trial, transcript)
                return Outcome("ok", outputs, started=started, finished=time.time(), worker=worker)
            except SimulationError as error:
                failure, finished = error, time.time()
            runner.hold_failure()
            if self._store.is_full():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._store.scratch))
            if (line := transcript.outage(str(failure))) is not None:
                raise OutageError(line)
        return Outcome(
            "timeout" if isinstance(failure, TimedOutError) else "failed",
            reason=_one_line(failure),
            log=runner.log.tail() or None,
            started=started or finished,
            finished=finished,
            worker=worker,
        )

    @contextlib.contextmanager
    def _logging(self) -> Iterator[None]:
        """Give an attempt its log, and leave none of its processes behind."""
        job, runner = self._job, self._runner
        log = runner.log = SimulationLog(self._workdir / LOG_FILE, job.printed_phrases, whole=job.reads_log)
        try:
            yield
        except (TimedOutError, StoppedError):
            runner.end()
            raise
        finally:
            # A function may hold on to what it started, such as a pool, so the runner is ended too.
            if runner.leftovers()():
                runner.end()
            log.close()

    def _attempt(self, trial: Trial, transcript: Transcript) -> Outputs:
        job, runner = self._job, self._runner
        request = {"do": "simulate", "id": trial.id, "design": trial.design, "workdir": str(self._workdir)}
        reply = runner.ask(request, job.timeout)
        left = self._warn_of_leftovers()
        if "failure" in reply and "origins" not in reply:
            raise SimulationError(reply["failure"])
        transcript.check(reply.get("exit_code"))
        if "origins" not in reply:
            reply = runner.ask({"do": "read"}, job.timeout, nearly_done=True)
        self._origins = reply.get("origins", {})
        self._warnings |= reply.get("warnings", {})
        if "failure" in reply:
            raise SimulationError(transcript.with_solver_error(reply["failure"] + left))
        self._warnings |= transcript.warnings()
        outputs: Outputs = reply["outputs"]
        return outputs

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
        self._warnings["process left running"] = (
            f"{left}, which we had to end, so the outputs may be read from half-written files; "
            "make it wait for the solver, with `wait` or the launcher's option for running in the foreground"
        )
        return f" ({left})"


def _one_line(error: Exception) -> str:
    text = " ".join(str(error).split())
    text = "".join(character if character.isprintable() else "?" for character in text[: MAX_REASON + 1])
    return text if len(text) <= MAX_REASON else text[: MAX_REASON - 3] + "..."
