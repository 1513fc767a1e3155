"""The routes under /api that steer a run, and those that ask its models."""

import asyncio
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request
from fastapi.responses import PlainTextResponse, Response

from mpp_dist.errors import StudyError
from mpp_dist.service.http.api import AsciiJson
from mpp_dist.service.http.bodies import options_from, small_body
from mpp_dist.service.http.schema import (
    Addition,
    Error,
    Question,
    Resumption,
    SteeredStatus,
    Stopping,
    json_body,
)
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.service.runs.steering import RunSteering
from mpp_dist.study.file import MAX_STUDY_BYTES

_MAX_DESIGN_BYTES = 20_000_000
_TEXT = {"schema": {"type": "string"}}
_ADD_BODY = {"requestBody": {"content": json_body(Addition)["requestBody"]["content"] | {"text/csv": _TEXT}}}
_STUDY_BODY = {"requestBody": {"required": True, "content": {"application/toml": _TEXT}}}


def steering_routes(runs: RunManager, steering: RunSteering, models: ModelCache) -> APIRouter:
    router = APIRouter(
        prefix="/api/runs/{run_id}", responses={"4XX": {"model": Error, "description": "Refused"}}
    )
    cache = runs.cache

    @router.post("/stop", response_model=SteeredStatus, openapi_extra=json_body(Stopping))
    async def stop(run_id: str, request: Request, options: Annotated[Stopping, Query()]) -> Response:
        """Stop a run, drain it, or end one trial. A stopped or drained run stays so after a restart."""
        directory, options = cache.find(run_id), await options_from(request, options)
        if options.drain and options.trial is not None:
            raise StudyError("drain and trial exclude each other; give one")
        if options.drain:
            return AsciiJson(await steering.drain(directory))
        if options.trial is not None:
            return AsciiJson(await steering.stop_trial(directory, options.trial))
        await runs.stop(directory)
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/resume", response_model=SteeredStatus, openapi_extra=json_body(Resumption))
    async def resume(run_id: str, request: Request, options: Annotated[Resumption, Query()]) -> Response:
        """Continue a run, or set its budget, also while it runs. Options go in the query or the body."""
        directory, options = cache.find(run_id), await options_from(request, options)
        if options.budget is not None and not options.retry_failed and runs.is_active(directory):
            return AsciiJson(await steering.set_budget(directory, options.budget))
        await asyncio.to_thread(runs.resume, directory, options.budget, retry_failed=options.retry_failed)
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/add", response_model=SteeredStatus, openapi_extra=_ADD_BODY)
    async def add(run_id: str, request: Request, like: int | None = None) -> Response:
        """Simulate these designs next, and raise the budget by their number. A finished run starts again."""
        directory = cache.find(run_id)
        return AsciiJson(await steering.add(directory, *await designs_from(request, like)))

    @router.get("/study", response_class=PlainTextResponse)
    def study(run_id: str) -> Response:
        """The run's study file."""
        return PlainTextResponse(steering.study_file(cache.find(run_id)).read_bytes())

    @router.put("/study", response_model=SteeredStatus, openapi_extra=_STUDY_BODY)
    async def replace_study(run_id: str, request: Request) -> Response:
        """Replace the study file, which the next reread or resume uses."""
        directory = cache.find(run_id)
        await asyncio.to_thread(steering.replace_study, directory, await small_body(request, MAX_STUDY_BYTES))
        return AsciiJson(await asyncio.to_thread(runs.status, directory))

    @router.post("/reread", response_model=dict[str, Any])
    async def reread(run_id: str) -> Response:
        """Read the kept work directories again. The answer is that of `mpp reread --json`."""
        return AsciiJson(await steering.reread(cache.find(run_id)))

    @router.post("/evaluations/{evaluation_id}/rerun", response_model=dict[str, Any])
    async def rerun(run_id: str, evaluation_id: Annotated[int, Path(ge=0)]) -> Response:
        """Simulate one design again on the service's host, and answer as `mpp rerun --json` does."""
        return AsciiJson(await steering.rerun(cache.find(run_id), evaluation_id))

    @router.get("/explain", response_model=dict[str, Any])
    async def explain(run_id: str) -> Response:
        """What drives each output, as `mpp explain --json` prints it."""
        return AsciiJson(await models.explain(await asyncio.to_thread(cache.result, cache.find(run_id))))

    @router.post("/predict", response_model=dict[str, Any], openapi_extra=json_body(Question))
    async def predict(run_id: str, request: Request) -> Response:
        """The models' answer for a design, as `mpp predict --json` prints it."""
        result = await asyncio.to_thread(cache.result, cache.find(run_id))
        question = Question.model_validate_json(await small_body(request, _MAX_DESIGN_BYTES), strict=True)
        return AsciiJson(await models.predict(result, question.design, question.like))

    return router


async def designs_from(request: Request, like: int | None) -> tuple[list[dict[str, Any]] | bytes, int | None]:
    """Return the designs of an `Addition` and its `like`. Any other body is taken for a table."""
    body = await small_body(request, _MAX_DESIGN_BYTES)
    if not body.lstrip().startswith(b"{"):
        return body if body.strip() else [], like
    addition = Addition.model_validate_json(body, strict=True)
    return addition.designs, like if addition.like is None else addition.like
