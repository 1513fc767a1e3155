"""The routes under /api that tell of the runs, their evaluations and their models.

Routes that only read are not async, so they get a thread.
"""

import asyncio
import dataclasses
import math
from collections.abc import Sequence
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from fastapi.responses import Response

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.arrays import StoredArray
from mpp_dist.results.export import to_records
from mpp_dist.results.points import by_point
from mpp_dist.results.result import Result
from mpp_dist.results.usage import timings
from mpp_dist.service.http.bodies import (
    MAX_DESIGN_BYTES,
    json_body,
    small_body,
)
from mpp_dist.service.http.schemas import (
    AsciiJson,
    Page,
    PageQuery,
    Question,
    Status,
    api_router,
)
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache

_DERIVATIVES_ON_A_PAGE = 2_000_000


def evaluation_in(result: Result, evaluation_id: int) -> Evaluation:
    for each in result.history.evaluations:
        if each.id == evaluation_id:
            return each
    raise Refusal(HTTPStatus.NOT_FOUND, f"{result.directory.name} has no evaluation {evaluation_id}")


def query_routes(runs: RunManager, models: ModelCache) -> APIRouter:
    router, cache = api_router(), runs.cache

    @router.get("/runs", response_model=list[Status])
    def list_runs() -> Response:
        """Every run, the one that changed last first."""
        return AsciiJson(runs.statuses())

    @router.get("/runs/{run_id}", response_model=Status)
    def status(run_id: str) -> Response:
        """How far a run is, and its failures by cause."""
        return AsciiJson(runs.status(cache.find(run_id)))

    @router.get("/runs/{run_id}/evaluations", response_model=Page)
    def evaluations(run_id: str, paging: Annotated[PageQuery, Query()]) -> Response:
        """A page of evaluations. To follow a run, ask from the offset at which the last page ended."""
        result = cache.result(cache.find(run_id))
        arrived, paging = result.history.evaluations, _fitting(paging, result.history.evaluations)
        page = by_point(result.study, arrived[paging.offset : paging.offset + paging.limit], gradients=True)
        rows = to_records(result.problem, page, timings(result.history) if paging.timing else None)
        return AsciiJson(
            {"total": len(arrived), **paging.model_dump(exclude={"timing"}), "evaluations": rows}
        )

    @router.get("/runs/{run_id}/evaluations/{evaluation_id}", response_model=Evaluation)
    def evaluation(run_id: str, evaluation_id: int) -> Response:
        """One evaluation, with its times, its worker and a failure's log."""
        return AsciiJson(_evaluation_json(evaluation_in(cache.result(cache.find(run_id)), evaluation_id)))

    @router.get("/runs/{run_id}/explain", response_model=dict[str, Any])
    async def explain(run_id: str) -> Response:
        """What drives each output, as `mpp explain --json` prints it."""
        return AsciiJson(await models.explain(await asyncio.to_thread(cache.result, cache.find(run_id))))

    @router.post("/runs/{run_id}/predict", response_model=dict[str, Any], openapi_extra=json_body(Question))
    async def predict(run_id: str, request: Request) -> Response:
        """The models' answer for a design, as `mpp predict --json` prints it."""
        result = await asyncio.to_thread(cache.result, cache.find(run_id))
        question = Question.model_validate_json(await small_body(request, MAX_DESIGN_BYTES), strict=True)
        return AsciiJson(await models.predict(result, question.design, question.like))

    return router


def _fitting(paging: PageQuery, arrived: Sequence[Evaluation]) -> PageQuery:
    """Return the query with a limit at which the page's gradients fit into the memory."""
    derivatives = 0
    for count, each in enumerate(arrived[paging.offset : paging.offset + paging.limit]):
        if derivatives > _DERIVATIVES_ON_A_PAGE:
            return paging.model_copy(update={"limit": count})
        derivatives += sum(math.prod(v.shape) for v in each.outputs.values() if isinstance(v, StoredArray))
    return paging


def _evaluation_json(evaluation: Evaluation) -> dict[str, Any]:
    """Return an evaluation's fields, without those that only a study with levels or copies has."""
    unused = {"raw", *(() if evaluation.fidelity else ("fidelity", "coarse"))}
    unused.update(() if evaluation.confirms else ["confirms"])
    return {key: value for key, value in dataclasses.asdict(evaluation).items() if key not in unused}
