"""The pages for a browser. Whatever they change, they change through the API's routes."""

import asyncio
import gzip
import secrets
import time
from functools import cache
from http import HTTPStatus
from typing import Annotated, Any
from urllib.parse import quote

import jinja2
from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse, Response

from mpp_dist.formats.durations import format_duration
from mpp_dist.report import render, render_comparison
from mpp_dist.report.page import asset
from mpp_dist.service.http.schemas import AsciiJson
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.version import __version__

_ACTIVE = ("running", "queued")


def page_routes(runs: RunManager, models: ModelCache) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    cache = runs.cache

    @router.get("/")
    def index() -> Response:
        # Active runs come first and are sorted by id, or their rows would move with every result.
        statuses = runs.statuses()
        active = sorted((each for each in statuses if each["state"] in _ACTIVE), key=lambda each: each["id"])
        return _page("runs.html", runs=active + [each for each in statuses if each["state"] not in _ACTIVE])

    @router.get("/compare")
    def compare(run: Annotated[list[str], Query(min_length=2)]) -> Response:
        return _html(render_comparison([cache.result(cache.find(run_id)) for run_id in run]))

    @router.get("/runs/{run_id}")
    def report(run_id: str) -> Response:
        directory = cache.find(run_id)
        status, result = runs.status_override(directory), cache.result(directory)
        own, api = f"./{quote(run_id)}", f"../api/runs/{quote(run_id)}"
        return _html(render(result, poll=f"{own}/data", service=own, api=api, home="../", status=status))

    @router.get("/runs/{run_id}/data")
    def report_data(run_id: str, request: Request) -> Response:
        directory = cache.find(run_id)
        data = cache.report(directory, runs.status_override(directory))
        headers = {"ETag": f'"{data.revision}"'}
        if _has(request, headers["ETag"]):
            return Response(status_code=HTTPStatus.NOT_MODIFIED, headers=headers)
        if "gzip" in request.headers.get("accept-encoding", ""):
            return Response(data.gzipped, 200, headers | {"Content-Encoding": "gzip"}, "application/json")
        return Response(gzip.decompress(data.gzipped), 200, headers, "application/json")

    @router.get("/runs/{run_id}/models")
    async def report_models(run_id: str, request: Request) -> Response:
        page = await models.for_page(await asyncio.to_thread(cache.result, cache.find(run_id)))
        if _has(request, page.tag):
            return Response(status_code=HTTPStatus.NOT_MODIFIED, headers={"ETag": page.tag})
        return Response(page.body, 200, {"ETag": page.tag}, "application/json")

    @router.get("/runs/{run_id}/running")
    def running(run_id: str) -> Response:
        status = runs.status(cache.find(run_id))
        return AsciiJson({key: status[key] for key in ("running", "queued", "draining")})

    return router


def _has(request: Request, tag: str) -> bool:
    # A proxy that compresses marks the tag as weak.
    return request.headers.get("if-none-match", "").removeprefix("W/") == tag


def refusal_page(request: Request, refusal: Refusal) -> Response:
    return _page(
        "refusal.html",
        refusal.status,
        refusal=refusal,
        tried="token" in request.query_params,
        is_run=request.scope["path"].startswith("/runs/"),
        home="../" * (request.scope["path"].count("/") - 1),
    )


def _page(name: str, status: HTTPStatus = HTTPStatus.OK, /, **values: Any) -> Response:
    return _html(_templates().get_template(name).render(nonce=secrets.token_urlsafe(16), **values), status)


def _html(text: str, status: HTTPStatus = HTTPStatus.OK) -> Response:
    return HTMLResponse(text.encode(errors="backslashreplace"), status)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mpp_dist.service.http"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.globals |= {"asset": cache(asset), "version": __version__}
    templates.filters |= {"ago": _ago, "count": lambda amount: f"{round(amount, 2):,.15g}"}
    return templates


def _ago(moment: float | None) -> str:
    if moment is None:
        return ""
    seconds = time.time() - moment
    return "just now" if seconds < 10 else f"{format_duration(seconds)} ago"
