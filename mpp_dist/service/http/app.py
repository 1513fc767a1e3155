"""Builds the web application from its routes, its authentication and its error responses."""

import errno
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import Response
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from mpp_dist.errors import MppError, StudyError
from mpp_dist.service.http.api import AsciiJson, api_routes
from mpp_dist.service.http.authentication import HEALTH, Authentication, is_page
from mpp_dist.service.http.pages import page_routes, refusal_page
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.service.uploads.installer import UploadInstaller
from mpp_dist.version import __version__

_EXPECTED = (MppError, OSError, HTTPException, RequestValidationError, ValidationError, ClientDisconnect)


def make_app(runs: RunManager, models: ModelCache, installer: UploadInstaller, token: str) -> FastAPI:
    # FastAPI's documentation pages are turned off, because they load their scripts from a CDN.
    app = FastAPI(title="mpp-dist", version=__version__, docs_url=None, redoc_url=None)

    @app.get(HEALTH, openapi_extra={"security": []})
    async def health() -> dict[str, str]:
        """The only route that needs no token."""
        return {"status": "ok"}

    app.include_router(api_routes(runs, installer, models))
    app.include_router(page_routes(runs, models))
    for kind in _EXPECTED:
        app.add_exception_handler(kind, _error_response)
    app.add_middleware(GZipMiddleware, minimum_size=2000, compresslevel=1)
    app.add_middleware(Authentication, token=token, refuse=_error_response)
    describe = app.openapi

    def openapi() -> dict[str, Any]:
        schema = describe()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}

    app.openapi = openapi  # type: ignore[method-assign]
    return app


def _error_response(request: Request, error: Exception) -> Response:
    refusal = _as_refusal(error)
    response = (
        refusal_page(request, refusal)
        if is_page(request)
        else AsciiJson({"detail": str(refusal)}, refusal.status)
    )
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    if refusal.status == HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _as_refusal(error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case StudyError():
            return Refusal(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        case RequestValidationError() | ValidationError():
            faults = (f"{(fault['loc'] or ['the body'])[-1]}: {fault['msg']}" for fault in error.errors())
            return Refusal(HTTPStatus.UNPROCESSABLE_ENTITY, "; ".join(faults))
        case HTTPException():
            return Refusal(HTTPStatus(error.status_code), f"{error.detail}; /openapi.json describes the API")
        case ClientDisconnect():
            return Refusal(HTTPStatus.BAD_REQUEST, "the upload was cut short")
        case OSError():
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            status = HTTPStatus.INSUFFICIENT_STORAGE if full else HTTPStatus.INTERNAL_SERVER_ERROR
            return Refusal(status, f"the service can't use its folder: {error.strerror or error}")
    return Refusal(HTTPStatus.CONFLICT, str(error))
