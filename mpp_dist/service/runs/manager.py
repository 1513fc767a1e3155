"""Reports on, stops and resumes the service's runs. The API and the pages are thin layers over this."""

import asyncio
import contextlib
import time
from http import HTTPStatus
from pathlib import Path
from typing import Any

from mpp_dist.journal.file import JOURNAL
from mpp_dist.journal.lock import is_locked
from mpp_dist.results.running import RunningSimulation, read_running
from mpp_dist.run.resuming import failed_designs, resumed_study
from mpp_dist.run.steering.api import set_budget
from mpp_dist.run.stopping import request_stop
from mpp_dist.run.study_source import Flags, from_run
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.run_cache import RunCache
from mpp_dist.service.runs.run_requests import RunRequest
from mpp_dist.service.runs.run_supervisor import STOP_SECONDS, RunSupervisor

_COUNTS = (
    "budget",
    "spent",
    "evaluations",
    "imported",
    "pending",
    "queued",
    "failed",
    "feasible",
    "front_size",
    "slots",
)


class RunManager:
    def __init__(self, cache: RunCache, supervisor: RunSupervisor) -> None:
        self.cache, self._supervisor = cache, supervisor

    def statuses(self) -> list[dict[str, Any]]:
        return [self.status(directory) for directory in self.cache.directories()]

    def status(self, directory: Path) -> dict[str, Any]:
        """Return what `mpp status --json` prints, with the id. An unreadable run has the state `damaged`."""
        # The supervisor is asked before and after reading, in case the run starts or ends meanwhile.
        before = self._supervisor.pending_status(directory)
        status: dict[str, Any] = {"id": directory.name}
        try:
            status |= self.cache.summary(directory).status
        except Refusal as refusal:
            status |= {"name": directory.name, "state": "damaged", "reason": str(refusal), "failures": []}
            status |= dict.fromkeys(_COUNTS, 0) | {"warnings": [], "running": [], "draining": False}
        if status["state"] == "running":
            status["running"] = self._running(directory)
        pending_status = self._supervisor.pending_status(directory) or before
        if pending_status is not None and status["state"] not in ("running", "damaged"):
            status |= pending_status.as_status()
        status["updated"] = None
        with contextlib.suppress(OSError):
            status["updated"] = (directory / JOURNAL).stat().st_mtime
        return status

    def _running(self, directory: Path) -> list[RunningSimulation]:
        """These change while the journal does not, so a cached summary has old ones."""
        with contextlib.suppress(Refusal):
            if reported := read_running(directory):
                pending = self.cache.result(directory).history.pending
                return [each for each in reported if each["id"] in pending]
        return []

    def status_override(self, directory: Path) -> dict[str, Any]:
        """Return the real status of a run that awaits its coordinator and so reads as stopped, else {}."""
        pending_status = self._supervisor.pending_status(directory)
        if pending_status and self.cache.result(directory).state != "running":
            return pending_status.as_status()
        return {}

    async def stop(self, directory: Path) -> None:
        """Stop the run if it is running, whoever started it, and return when it has stopped."""
        await asyncio.to_thread(self._supervisor.withdraw, directory)
        deadline = time.monotonic() + 2 * STOP_SECONDS
        while self._supervisor.pending_status(directory) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        await asyncio.to_thread(request_stop, directory, patience=STOP_SECONDS)

    def is_active(self, directory: Path) -> bool:
        return bool(self._supervisor.pending_status(directory)) or is_locked(directory)

    def resume(self, directory: Path, budget: int | None, *, retry_failed: bool) -> None:
        """Queue the run. What its coordinator would refuse is refused here, so that the caller is told."""
        if self.is_active(directory):
            raise Refusal(HTTPStatus.CONFLICT, f"{directory.name} is running or queued; stop it first")
        result = self.cache.result(directory)
        history = result.history
        study = from_run(directory, Flags(budget=budget)).study
        if budget is None:
            study = study.replace(budget=history.steered_budget(study.budget))
        is_changed = study.problem.as_table() != history.study.problem.as_table()
        if history.trials:
            study = resumed_study(history, study, directory)
        # A changed problem is worth a resume by itself, which judges every evaluation again.
        needs_room = not (history.pending or is_changed) or (retry_failed and failed_designs(history))
        is_spent = study.budget <= len(history.trials)
        if needs_room and is_spent and (result.state == "finished" or retry_failed):
            raise Refusal(
                HTTPStatus.CONFLICT,
                f"{directory.name} has spent its budget; give one above {len(history.trials)} to go on",
            )
        with self._supervisor.holding(directory):
            if study.budget != history.study.budget:
                set_budget(directory, study.budget)
            self._supervisor.enqueue(directory, RunRequest(history.begin["time"], None, retry_failed))
