"""Reports on the service's runs, and steers them. The API and the pages are thin layers over this."""

import asyncio
import contextlib
import dataclasses
import json
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.journal.file import JOURNAL
from mpp_dist.journal.lock import is_locked
from mpp_dist.results.running import RunningSimulation, read_running
from mpp_dist.run.resuming import failed_designs, resumed_study
from mpp_dist.run.steering import api
from mpp_dist.run.steering.api import Receipt
from mpp_dist.run.steering.copies import copies_waiting, design_to_confirm
from mpp_dist.run.stopping import request_stop
from mpp_dist.run.study_source import Flags, from_run
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.run_cache import RunCache, was_drained
from mpp_dist.service.runs.run_requests import RunRequest, read_request
from mpp_dist.service.runs.run_supervisor import STOP_SECONDS, RunSupervisor
from mpp_dist.study import load_study
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.logs import tail
from mpp_dist.system.ownership import drafting
from mpp_dist.system.processes import ChildProcess, describe_exit

_COUNTS: tuple[str, ...] = ("budget", "spent", "evaluations", "imported", "pending", "queued", "failed")
_COUNTS += ("feasible", "front_size", "slots", "screened", "core_hours")
_TIMEOUT = 60.0
_THREADS = 16


class RunManager:
    """Its steering commands return the run's status, with the run's acknowledgement under `receipt`."""

    def __init__(self, cache: RunCache, supervisor: RunSupervisor) -> None:
        self.cache, self._supervisor = cache, supervisor
        # A frozen run keeps a command waiting, which must not take the threads that answer everything else.
        self._threads = ThreadPoolExecutor(_THREADS, "mpp-steering")
        self._is_rerunning = False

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
        needs_room = not (history.pending or history.added or is_changed) or (
            retry_failed and failed_designs(history)
        )
        is_spent = study.budget <= history.budget.committed
        if needs_room and is_spent and (result.state == "finished" or retry_failed):
            raise Refusal(
                HTTPStatus.CONFLICT,
                f"{directory.name} has spent its budget; give one above {history.budget.committed} to go on",
            )
        with self._supervisor.holding(directory):
            if study.budget != history.study.budget:
                api.set_budget(directory, study.budget)
            self._supervisor.enqueue(directory, RunRequest(history.begin["time"], None, retry_failed))

    async def add(
        self,
        directory: Path,
        designs: list[dict[str, Any]] | bytes,
        like: int | None = None,
        *,
        fidelity: str | None = None,
        uncorrected: bool = False,
    ) -> dict[str, Any]:
        """Queue designs, which may be the content of a table as `[start]` reads it."""

        add_to_run = partial(
            api.add,
            directory,
            like=like,
            fidelity=fidelity,
            uncorrected=uncorrected,
            timeout=_TIMEOUT,
            import_valid=False,
        )

        def add() -> Receipt:
            if not isinstance(designs, bytes):
                return add_to_run(designs)
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder, "the table")).write_bytes(designs)
                try:
                    return add_to_run(file)
                except StudyError as error:
                    raise StudyError(str(error).replace(f"{folder}/", "")) from None

        return await self._send(directory, add, gives_work=True)

    async def confirm(self, directory: Path, trial: int, samples: int) -> dict[str, Any]:
        """Queue a design's samples. A run that has ended is started for them, and proposes nothing."""

        def confirm() -> Receipt:
            if "files" not in self.cache.result(directory).history.begin and not is_locked(directory):
                fault = f"{directory.name} was started by mpp.optimize; use mpp.confirm with its function"
                raise Refusal(HTTPStatus.CONFLICT, fault)
            receipt = api.request_copies(directory, trial, samples, timeout=_TIMEOUT)
            history, request = self.cache.result(directory).history, read_request(directory)
            # A run that the service is about to start, or to start again after a crash, takes them anyway.
            will_start = request is not None and (
                request.after == history.begin["time"] or history.end_code in (None, "terminated")
            )
            if not (receipt.running or will_start) and copies_waiting(
                history, design_to_confirm(history, trial).id
            ):
                self._supervisor.start_again(directory, RunRequest(history.begin["time"], only_added=True))
            return receipt

        return await self._send(directory, confirm)

    async def set_budget(self, directory: Path, budget: int) -> dict[str, Any]:
        return await self._send(
            directory, lambda: api.set_budget(directory, budget, timeout=_TIMEOUT), gives_work=True
        )

    async def stop_trial(self, directory: Path, trial: int) -> dict[str, Any]:
        return await self._send(directory, lambda: api.stop(directory, trial=trial, timeout=_TIMEOUT))

    async def drain(self, directory: Path) -> dict[str, Any]:
        answer = await self._send(directory, lambda: api.stop(directory, drain=True, timeout=_TIMEOUT))
        if not answer["receipt"]["running"] and self._supervisor.pending_status(directory):
            # A run that waits for a coordinator has nothing to finish.
            await self.stop(directory)
            receipt = answer["receipt"] | {"message": "stopped while it waited to start"}
            return await asyncio.to_thread(self.status, directory) | {"receipt": receipt}
        return answer

    def study_file(self, directory: Path) -> Path:
        """Return the uploaded study. That of a run made with `mpp run` is the user's own, and not ours."""
        self.cache.result(directory)
        file = from_run(directory, Flags()).file
        if not file.is_relative_to(directory / "study") or not file.is_file():
            raise Refusal(HTTPStatus.CONFLICT, f"{directory.name} has no uploaded study; edit its own file")
        return file

    def replace_study(self, directory: Path, content: bytes) -> None:
        """Replace the study file for the next reread or resume, unless a resume would refuse it."""
        file, history = self.study_file(directory), self.cache.result(directory).history
        with drafting(file) as draft:
            draft.write_bytes(content)
            try:
                study = load_study(draft)
            except StudyError as error:
                raise StudyError(str(error).replace(str(draft), file.name)) from None
        if history.trials:
            resumed_study(history, study.replace(seed=history.study.seed), directory)
        replace_file(file, content)

    async def reread(self, directory: Path) -> dict[str, Any]:
        async with self._held(directory):
            return await _run_command(["reread", str(directory)])

    async def rerun(self, directory: Path, trial: int) -> dict[str, Any]:
        """Simulate one design again on the service's host. It takes no slot, so only one runs at a time."""
        if self._is_rerunning:
            raise Refusal(
                HTTPStatus.CONFLICT, "the service is rerunning a design already; try again after it"
            )
        self._is_rerunning = True
        try:
            return await _run_command(["rerun", str(directory), str(trial)])
        finally:
            self._is_rerunning = False

    async def _send(
        self, directory: Path, command: Callable[[], Receipt], *, gives_work: bool = False
    ) -> dict[str, Any]:
        def send() -> dict[str, Any]:
            with self._supervisor.holding(directory):
                before = self.cache.result(directory)
                is_ours = self._supervisor.pending_status(directory) is not None
                # A run that a user stopped, or that failed, stays so until someone resumes it.
                may_start = gives_work and before.state == "finished" and "files" in before.history.begin
                may_start |= gives_work and before.state == "running" and is_ours
                receipt = command()
                if may_start and not receipt.running:
                    after = self.cache.result(directory).history
                    if not after.is_spent and not was_drained(after):
                        self._supervisor.start_again(directory, RunRequest(after.begin["time"]))
            self.cache.forget_summary(directory)
            return self.status(directory) | {"receipt": dataclasses.asdict(receipt)}

        return await asyncio.wrap_future(self._threads.submit(send))

    @contextlib.asynccontextmanager
    async def _held(self, directory: Path) -> AsyncIterator[None]:
        with contextlib.ExitStack() as stack:
            await asyncio.wrap_future(
                self._threads.submit(stack.enter_context, self._supervisor.holding(directory))
            )
            yield
        self.cache.forget_summary(directory)


async def _run_command(arguments: Sequence[str]) -> dict[str, Any]:
    """Return a command's JSON. It has a process of its own, because the service must not run users' code."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        child = ChildProcess("mpp_dist", [*arguments, "--json"], output=output, errors=errors.fileno())
        try:
            while (code := child.process.poll()) is None:
                await asyncio.sleep(0.05)
        finally:
            child.end()
        output.seek(0)
        with contextlib.suppress(ValueError):
            return dict(json.load(output))
        said = tail(errors, 4000).strip()
    detail = (
        f"\n{said}".partition("\nerror: ")[2]
        or f"`mpp {arguments[0]}` ended with {describe_exit(code)}\n{said}"
    )
    raise Refusal(HTTPStatus.UNPROCESSABLE_ENTITY if code == 2 else HTTPStatus.CONFLICT, detail.strip())
