"""The routes under /api that start a run, steer it and correct it."""

import asyncio
from http import HTTPStatus
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Query, Request
from fastapi.responses import PlainTextResponse, Response

from mpp_dist.errors import StudyError
from mpp_dist.run.revisit.confirm import asked_samples, confirmed
from mpp_dist.run.steering.copies import copies_waiting, design_to_confirm
from mpp_dist.run.study_source import Flags
from mpp_dist.service.http.bodies import (
    ADD_BODY,
    ARCHIVE_BODY,
    STUDY_BODY,
    archive_from,
    designs_from,
    json_body,
    options_from,
    small_body,
)
from mpp_dist.service.http.schemas import (
    Addition,
    AsciiJson,
    Resumption,
    Sampling,
    Status,
    SteeredStatus,
    Stopping,
    Submission,
    api_router,
)
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.uploads.archives import Limits
from mpp_dist.service.uploads.installer import UploadInstaller
from mpp_dist.study.file import MAX_STUDY_BYTES

_CONFIRM = "/runs/{run_id}/evaluations/{evaluation_id}/confirm"


def steering_routes(runs: RunManager, installer: UploadInstaller) -> APIRouter:
    router, cache = api_router(), runs.cache

    @router.get("/limits")
    def upload_limits() -> Limits:
        """How large a submitted archive may be."""
        return installer.limits

    @router.post("/runs", status_code=201, response_model=Status, openapi_extra=ARCHIVE_BODY)
    async def submit(request: Request, options: Annotated[Submission, Query()]) -> Response:
        """Start a run from a study's folder, as a zip, tar or tar.gz archive."""
        async with archive_from(request, installer.limits, cache.folder) as (archive, fields):
            options = Submission.model_validate(options.model_dump() | fields)
            flags = Flags(budget=options.budget, seed=options.seed)
            directory = await installer.accept(archive, options.study, flags)
        answer = await asyncio.to_thread(runs.status, directory)
        return AsciiJson(answer, HTTPStatus.CREATED, {"Location": f"/api/runs/{directory.name}"})

    @router.post("/runs/{run_id}/stop", response_model=SteeredStatus, openapi_extra=json_body(Stopping))
    async def stop(run_id: str, request: Request, options: Annotated[Stopping, Query()]) -> Response:
        """Stop a run, drain it, or end one trial. A stopped or drained run stays so after a restart."""
        directory, options = cache.find(run_id), await options_from(request, options)
        if options.drain and options.trial is not None:
            raise StudyError("drain and trial exclude each other; give one")
        if options.drain:
            return AsciiJson(await runs.drain(directory))
        if options.trial is not None:
            return AsciiJson(await runs.stop_trial(directory, options.trial))
        await runs.stop(directory)
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/runs/{run_id}/resume", response_model=SteeredStatus, openapi_extra=json_body(Resumption))
    async def resume(run_id: str, request: Request, options: Annotated[Resumption, Query()]) -> Response:
        """Continue a run, or set its budget, also while it runs. Options go in the query or the body."""
        directory, options = cache.find(run_id), await options_from(request, options)
        if options.budget is not None and not options.retry_failed and runs.is_active(directory):
            return AsciiJson(await runs.set_budget(directory, options.budget))
        await asyncio.to_thread(runs.resume, directory, options.budget, retry_failed=options.retry_failed)
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/runs/{run_id}/add", response_model=SteeredStatus, openapi_extra=ADD_BODY)
    async def add(
        run_id: str, request: Request, like: int | None = None, fidelity: str | None = None
    ) -> Response:
        """Simulate these designs next, and raise the budget by their cost. A finished run starts again."""
        directory = cache.find(run_id)
        designs, given = await designs_from(request, Addition(like=like, fidelity=fidelity))
        return AsciiJson(await runs.add(directory, designs, **given.model_dump(exclude={"designs"})))

    @router.get("/runs/{run_id}/study", response_class=PlainTextResponse)
    def study(run_id: str) -> Response:
        """The run's study file."""
        return PlainTextResponse(runs.study_file(cache.find(run_id)).read_bytes())

    @router.put("/runs/{run_id}/study", response_model=SteeredStatus, openapi_extra=STUDY_BODY)
    async def replace_study(run_id: str, request: Request) -> Response:
        """Replace the study file, which the next reread or resume uses."""
        directory = cache.find(run_id)
        await asyncio.to_thread(runs.replace_study, directory, await small_body(request, MAX_STUDY_BYTES))
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/runs/{run_id}/reread", response_model=dict[str, Any])
    async def reread(run_id: str) -> Response:
        """Read the kept work directories again. The answer is that of `mpp reread --json`."""
        return AsciiJson(await runs.reread(cache.find(run_id)))

    @router.post("/runs/{run_id}/evaluations/{evaluation_id}/rerun", response_model=dict[str, Any])
    async def rerun(run_id: str, evaluation_id: Annotated[int, fastapi.Path(ge=0)]) -> Response:
        """Simulate one design again on the service's host, and answer as `mpp rerun --json` does."""
        return AsciiJson(await runs.rerun(cache.find(run_id), evaluation_id))

    @router.post(_CONFIRM, response_model=SteeredStatus, openapi_extra=json_body(Sampling))
    async def confirm(
        run_id: str, evaluation_id: int, request: Request, options: Annotated[Sampling, Query()]
    ) -> Response:
        """Simulate scattered copies or repeats of a design next. Asking again for as many adds none."""
        directory, options = cache.find(run_id), await options_from(request, options)
        history = (await asyncio.to_thread(cache.result, directory)).history
        samples = options.samples or asked_samples(history, evaluation_id)
        return AsciiJson(await runs.confirm(directory, evaluation_id, samples))

    @router.get(_CONFIRM, response_model=dict[str, Any])
    def confirmation(run_id: str, evaluation_id: int) -> Response:
        """How many samples are `waiting`. Once none is, also what `mpp confirm --json` prints."""
        result = cache.result(cache.find(run_id))
        first = design_to_confirm(result.history, evaluation_id).id
        if waiting := copies_waiting(result.history, first):
            return AsciiJson({"id": first, "waiting": waiting})
        return AsciiJson(confirmed(result, first).summary() | {"waiting": 0})

    return router
