"""Sends steering commands to the service's runs, and starts a finished run again if it got more to do."""

import asyncio
import contextlib
import dataclasses
import json
import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from pathlib import Path
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.run.resuming import resumed_study
from mpp_dist.run.steering import api
from mpp_dist.run.steering.api import Receipt
from mpp_dist.run.study_source import Flags, from_run
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.run_cache import was_drained
from mpp_dist.service.runs.run_requests import RunRequest
from mpp_dist.service.runs.run_supervisor import RunSupervisor
from mpp_dist.study import load_study
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.logs import tail
from mpp_dist.system.ownership import drafting
from mpp_dist.system.processes import ChildProcess, describe_exit

_TIMEOUT = 60.0
_THREADS = 16


class RunSteering:
    """Its commands return the run's status, with the run's acknowledgement under `receipt`."""

    def __init__(self, runs: RunManager, supervisor: RunSupervisor) -> None:
        self._runs, self._cache, self._supervisor = runs, runs.cache, supervisor
        # A frozen run keeps a command waiting, which must not take the threads that answer everything else.
        self._threads = ThreadPoolExecutor(_THREADS, "mpp-steering")
        self._is_rerunning = False

    async def add(
        self, directory: Path, designs: list[dict[str, Any]] | bytes, like: int | None
    ) -> dict[str, Any]:
        """Queue designs, which may be the content of a table as `[start]` reads it."""

        def add() -> Receipt:
            if not isinstance(designs, bytes):
                return api.add(directory, designs, like=like, timeout=_TIMEOUT, import_valid=False)
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder, "the table")).write_bytes(designs)
                try:
                    return api.add(directory, file, like=like, timeout=_TIMEOUT, import_valid=False)
                except StudyError as error:
                    raise StudyError(str(error).replace(f"{folder}/", "")) from None

        return await self._send(directory, add, gives_work=True)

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
            await self._runs.stop(directory)
            receipt = answer["receipt"] | {"message": "stopped while it waited to start"}
            return await asyncio.to_thread(self._runs.status, directory) | {"receipt": receipt}
        return answer

    def study_file(self, directory: Path) -> Path:
        """Return the uploaded study. That of a run made with `mpp run` is the user's own, and not ours."""
        self._cache.result(directory)
        file = from_run(directory, Flags()).file
        if not file.is_relative_to(directory / "study") or not file.is_file():
            raise Refusal(HTTPStatus.CONFLICT, f"{directory.name} has no uploaded study; edit its own file")
        return file

    def replace_study(self, directory: Path, content: bytes) -> None:
        """Replace the study file for the next reread or resume, unless a resume would refuse it."""
        file, history = self.study_file(directory), self._cache.result(directory).history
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
                before = self._cache.result(directory)
                is_ours = self._supervisor.pending_status(directory) is not None
                # A run that a user stopped, or that failed, stays so until someone resumes it.
                may_start = gives_work and before.state == "finished" and "files" in before.history.begin
                may_start |= gives_work and before.state == "running" and is_ours
                receipt = command()
                if may_start and not receipt.running:
                    after = self._cache.result(directory).history
                    if receipt.budget > after.spent and not was_drained(after):
                        self._supervisor.start_again(directory, RunRequest(after.begin["time"]))
            self._cache.forget_summary(directory)
            return self._runs.status(directory) | {"receipt": dataclasses.asdict(receipt)}

        return await asyncio.wrap_future(self._threads.submit(send))

    @contextlib.asynccontextmanager
    async def _held(self, directory: Path) -> AsyncIterator[None]:
        with contextlib.ExitStack() as stack:
            await asyncio.wrap_future(
                self._threads.submit(stack.enter_context, self._supervisor.holding(directory))
            )
            yield
        self._cache.forget_summary(directory)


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
