"""The routes under /api that start and read runs. Those that read are not async, so they get a thread."""

import asyncio
import dataclasses
import json
from collections.abc import Iterator
from http import HTTPStatus
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.directory import LOG
from mpp_dist.journal.file import JOURNAL
from mpp_dist.results.export import to_csv, to_records
from mpp_dist.run.study_source import Flags
from mpp_dist.service.http.bodies import upload
from mpp_dist.service.http.schema import Error, Page, PageQuery, Row, Status, Submission
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.uploads.installer import UploadInstaller
from mpp_dist.service.uploads.limits import Limits
from mpp_dist.system.logs import tail

_CHUNK = 1 << 20
_LOG_BYTES = 1 << 16
_FILE = {"type": "string", "format": "binary"}
_ARCHIVE_BODY = {
    "required": True,
    "content": {
        **{f"application/{kind}": {"schema": _FILE} for kind in ("zip", "gzip", "x-tar", "octet-stream")},
        "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}}},
    },
}


class AsciiJson(JSONResponse):
    def render(self, content: Any) -> bytes:
        # A solver's log may hold lone surrogates, which JSON can escape but UTF-8 can't encode.
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def api_routes(runs: RunManager, installer: UploadInstaller) -> APIRouter:
    router = APIRouter(prefix="/api", responses={"4XX": {"model": Error, "description": "Refused"}})
    cache = runs.cache

    @router.get("/limits")
    def upload_limits() -> Limits:
        """How large a submitted archive may be."""
        return installer.limits

    @router.get("/runs", response_model=list[Status])
    def list_runs() -> Response:
        """Every run, the one that changed last first."""
        return AsciiJson(runs.statuses())

    @router.post(
        "/runs", status_code=201, response_model=Status, openapi_extra={"requestBody": _ARCHIVE_BODY}
    )
    async def submit(request: Request, options: Annotated[Submission, Query()]) -> Response:
        """Start a run from a study's folder, as a zip, tar or tar.gz archive."""
        async with upload(request, installer.limits, cache.folder) as (archive, fields):
            options = Submission.model_validate(options.model_dump() | fields)
            flags = Flags(budget=options.budget, seed=options.seed)
            directory = await installer.accept(archive, options.study, flags)
        answer = await asyncio.to_thread(runs.status, directory)
        return AsciiJson(answer, HTTPStatus.CREATED, {"Location": f"/api/runs/{directory.name}"})

    @router.get("/runs/{run_id}", response_model=Status)
    def status(run_id: str) -> Response:
        """How far a run is, and its failures by cause."""
        return AsciiJson(runs.status(cache.find(run_id)))

    @router.get("/runs/{run_id}/front", response_model=list[Row])
    def front(run_id: str, format: Literal["json", "csv"] = "json") -> Response:
        """Every feasible non-dominated evaluation, as `mpp export` writes them."""
        result = cache.result(cache.find(run_id))
        if format == "csv":
            return Response(to_csv(result.problem, result.front), media_type="text/csv")
        return AsciiJson(to_records(result.problem, result.front))

    @router.get("/runs/{run_id}/evaluations", response_model=Page)
    def evaluations(run_id: str, paging: Annotated[PageQuery, Query()]) -> Response:
        """A page of evaluations. To follow a run, ask from the offset at which the last page ended."""
        result = cache.result(cache.find(run_id))
        arrived = result.history.evaluations
        rows = to_records(result.problem, arrived[paging.offset : paging.offset + paging.limit])
        return AsciiJson({"total": len(arrived), **paging.model_dump(), "evaluations": rows})

    @router.get("/runs/{run_id}/evaluations/{evaluation_id}", response_model=Evaluation)
    def evaluation(run_id: str, evaluation_id: int) -> Response:
        """One evaluation, with its times, its worker and a failure's log."""
        for each in cache.result(cache.find(run_id)).history.evaluations:
            if each.id == evaluation_id:
                return AsciiJson({k: v for k, v in dataclasses.asdict(each).items() if k != "raw"})
        raise Refusal(HTTPStatus.NOT_FOUND, f"{run_id} has no evaluation {evaluation_id}")

    @router.get("/runs/{run_id}/journal", response_class=PlainTextResponse)
    def journal(run_id: str) -> Response:
        """The run's journal. Saved as DIR/journal.jsonl, it serves every command that only reads a run."""
        path = cache.find(run_id) / JOURNAL

        def chunks() -> Iterator[bytes]:
            with path.open("rb") as file:
                # The first short read ends the stream, or a slow client might never catch up with a fast run.
                while len(chunk := file.read(_CHUNK)) == _CHUNK:
                    yield chunk
                yield chunk

        return StreamingResponse(chunks(), media_type="text/plain")

    @router.get("/runs/{run_id}/log", response_class=PlainTextResponse)
    def log(run_id: str) -> str:
        """The end of what the run's coordinators printed."""
        path = cache.find(run_id) / LOG
        return tail(path, _LOG_BYTES) if path.exists() else ""

    return router
