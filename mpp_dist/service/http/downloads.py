"""The routes under /api that give a run's results, journal and log, and a design's pictures and files."""

import asyncio
import json
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from typing import Annotated, Any, Literal

import fastapi
from fastapi import APIRouter, Query
from fastapi.responses import FileResponse, HTMLResponse, PlainTextResponse, Response, StreamingResponse

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.arrays import ARRAYS
from mpp_dist.journal.directory import LOG
from mpp_dist.journal.file import JOURNAL, lines_with_lists
from mpp_dist.journal.long_lists import LISTS
from mpp_dist.report import render
from mpp_dist.results.curves import curve_records
from mpp_dist.results.export import to_csv, to_records
from mpp_dist.results.points import by_point
from mpp_dist.results.result import Result
from mpp_dist.results.usage import timings
from mpp_dist.service.http.queries import evaluation_in
from mpp_dist.service.http.schemas import AsciiJson, Row, api_router
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.design_files import design_files, zipped
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.service.runs.run_cache import RunCache
from mpp_dist.system.logs import tail

TableFormat = Literal["json", "csv"]

_ARRAYS_HELP = "Put large gradients into the lines, which otherwise name their files."
_CHUNK = 1 << 20
_LOG_BYTES = 1 << 16
_DESIGN = "/runs/{run_id}/evaluations/{evaluation_id}"


def download_routes(cache: RunCache, models: ModelCache) -> APIRouter:
    router = api_router()

    def find(run_id: str, evaluation_id: int) -> tuple[Result, Evaluation]:
        result = cache.result(cache.find(run_id))
        return result, evaluation_in(result, evaluation_id)

    @router.get("/runs/{run_id}/front", response_model=list[Row])
    def front(run_id: str, format: TableFormat = "json", timing: bool = False) -> Response:
        """Every feasible non-dominated evaluation, as `mpp export` writes them."""
        result = cache.result(cache.find(run_id))
        return _table(result, result.front, format, timing=timing)

    @router.get("/runs/{run_id}/export", response_model=list[Row])
    def export(run_id: str, format: TableFormat = "json", timing: bool = False) -> Response:
        """Every evaluation, as `mpp export --all` writes them."""
        result = cache.result(cache.find(run_id))
        return _table(result, result.evaluations, format, timing=timing)

    @router.get("/runs/{run_id}/report", response_class=HTMLResponse)
    async def report(run_id: str) -> Response:
        """The file of `mpp report`, which works offline."""
        result = await asyncio.to_thread(cache.result, cache.find(run_id))
        fitted = json.loads((await models.for_page(result)).body)
        page = await asyncio.to_thread(render, result, models=fitted)
        return HTMLResponse(page.encode(errors="backslashreplace"))

    @router.get("/runs/{run_id}/journal", response_class=PlainTextResponse)
    def journal(run_id: str, arrays: Annotated[bool, Query(description=_ARRAYS_HELP)] = True) -> Response:
        """The run's journal. Saved as DIR/journal.jsonl, it serves every command that only reads a run."""
        path = cache.find(run_id) / JOURNAL
        if path.with_name(LISTS).is_dir() or (arrays and path.with_name(ARRAYS).is_dir()):
            return StreamingResponse(lines_with_lists(path.parent, arrays=arrays), media_type="text/plain")

        def chunks() -> Iterator[bytes]:
            with path.open("rb") as file:
                # The first short read ends the stream, or a slow client might never catch up with a fast run.
                while len(chunk := file.read(_CHUNK)) == _CHUNK:
                    yield chunk
                yield chunk

        return StreamingResponse(chunks(), media_type="text/plain")

    @router.get("/runs/{run_id}/journal/arrays/{name}", response_class=FileResponse)
    def array_file(run_id: str, name: Annotated[str, fastapi.Path(pattern="^[0-9a-f]{32}$")]) -> Response:
        """A file of gradients that the journal names."""
        if not (path := cache.find(run_id) / ARRAYS / name).is_file():
            raise Refusal(HTTPStatus.NOT_FOUND, f"{run_id} has no file {ARRAYS}/{name}")
        return FileResponse(path, media_type="application/octet-stream")

    @router.get("/runs/{run_id}/log", response_class=PlainTextResponse)
    def log(run_id: str) -> str:
        """The end of what the run's coordinators printed."""
        path = cache.find(run_id) / LOG
        return tail(path, _LOG_BYTES) if path.exists() else ""

    @router.get(_DESIGN + "/curves/{name:path}", response_model=list[dict[str, float]])
    def curve(run_id: str, evaluation_id: int, name: str, format: TableFormat = "json") -> Response:
        """A design's curve beside its measurements, as `mpp export --curve` writes it."""
        result, evaluation = find(run_id, evaluation_id)
        records = curve_records(result.problem, name, evaluation)
        if format == "json":
            return AsciiJson(records)
        lines = (",".join(map(str, row)) + "\n" for row in [records[0], *map(dict.values, records)])
        return Response("".join(lines), media_type="text/csv")

    @router.get("/runs/{run_id}/pictures", response_model=dict[int, list[str]])
    def pictures(run_id: str) -> Response:
        """The names of each design's pictures, by its id."""
        return AsciiJson(cache.result(cache.find(run_id)).picture_names())

    @router.get(_DESIGN + "/pictures/{name:path}", response_class=FileResponse)
    def picture(run_id: str, evaluation_id: int, name: str) -> Response:
        """One of those pictures."""
        result, evaluation = find(run_id, evaluation_id)
        for each in result.pictures(evaluation):
            if each.name == name:
                return Response(each.data, media_type=each.media_type)
        raise Refusal(HTTPStatus.NOT_FOUND, f"design {evaluation_id} has no picture {name[:200]!r}")

    @router.get(f"{_DESIGN}/files", response_model=list[dict[str, Any]])
    def files(run_id: str, evaluation_id: int, format: Literal["json", "zip"] = "json") -> Response:
        """The `name` and `bytes` of each file in a design's work directories and reruns, or all as a zip."""
        found = design_files(*find(run_id, evaluation_id))
        if format == "json":
            return AsciiJson([{"name": name, "bytes": path.stat().st_size} for name, path in found.items()])
        if not found:
            fault = f"no file of design {evaluation_id} was kept on this host; a rerun makes them again"
            raise Refusal(HTTPStatus.NOT_FOUND, fault)
        return StreamingResponse(zipped(found), media_type="application/zip")

    @router.get(_DESIGN + "/files/{name:path}", response_class=FileResponse)
    def file(run_id: str, evaluation_id: int, name: str) -> Response:
        """One of those files."""
        if (path := design_files(*find(run_id, evaluation_id)).get(name)) is None:
            raise Refusal(HTTPStatus.NOT_FOUND, f"design {evaluation_id} has no file {name[:200]!r}")
        return FileResponse(path, media_type="application/octet-stream")

    return router


def _table(result: Result, evaluations: Sequence[Evaluation], form: TableFormat, *, timing: bool) -> Response:
    rows = by_point(result.study, evaluations, gradients=form == "json")
    times = timings(result.history) if timing else None
    if form == "csv":
        return Response(to_csv(result.problem, rows, times), media_type="text/csv")
    return AsciiJson(to_records(result.problem, rows, times))
