"""The web application: its routes, its authentication and its error responses."""

import errno
import hashlib
import hmac
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, urlencode

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import RedirectResponse, Response
from pydantic import ValidationError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mpp_dist.errors import MppError, StudyError
from mpp_dist.service.http.downloads import download_routes
from mpp_dist.service.http.pages import page_routes, refusal_page
from mpp_dist.service.http.queries import query_routes
from mpp_dist.service.http.schemas import AsciiJson
from mpp_dist.service.http.steering import steering_routes
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.service.uploads.installer import UploadInstaller
from mpp_dist.version import __version__

_EXPECTED = (MppError, OSError, HTTPException, RequestValidationError, ValidationError, ClientDisconnect)

HEALTH = "/health"

_SESSION = "/session"
_READ_METHODS = ("GET", "HEAD")
_COOKIE_SECONDS = 30 * 24 * 3600
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_NO_SCRIPT = {
    "Content-Security-Policy": "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
}
"""For all but our own pages. A solver's SVG, opened in a tab, could otherwise read the key."""


def make_app(runs: RunManager, models: ModelCache, installer: UploadInstaller, token: str) -> FastAPI:
    # FastAPI's documentation pages are turned off, because they load their scripts from a CDN.
    app = FastAPI(title="mpp-dist", version=__version__, docs_url=None, redoc_url=None)

    @app.get(HEALTH, openapi_extra={"security": []})
    async def health() -> dict[str, str]:
        """The only route that needs no token."""
        return {"status": "ok"}

    app.include_router(query_routes(runs, models))
    app.include_router(steering_routes(runs, installer))
    app.include_router(download_routes(runs.cache, models))
    app.include_router(page_routes(runs, models))
    for kind in _EXPECTED:
        app.add_exception_handler(kind, _error_response)
    app.add_middleware(GZipMiddleware, minimum_size=2000, compresslevel=1)
    app.add_middleware(Authentication, token=token)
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


def is_page(request: Request) -> bool:
    path = request.scope["path"]
    return request.method in _READ_METHODS and (path in ("/", "/compare") or path.startswith("/runs/"))


class Authentication:
    """Checks each request's token or cookie before the router sees it, so no route is left open by mistake.

    The token allows everything. The cookie that a link leaves in a browser allows only reading.

    Browsers send a cookie to every port of its host, and SameSite counts those as one site. So the cookie
    doesn't hold the token, and nothing that changes a run accepts it.

    A browser also gets a key, with which our pages use the whole API. It travels in the fragment of a
    redirect, which is sent to no server, or in the answer to a sign-in. It stays in the storage of this one
    origin, which a page on another port can't read.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token
        self._cookie_value = hmac.new(token.encode(), b"mpp-dist: reading", hashlib.sha256).hexdigest()
        self._page_key = hmac.new(token.encode(), b"mpp-dist: steering", hashlib.sha256).hexdigest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS if is_page(request) else _HEADERS | _NO_SCRIPT)
            await send(message)

        request = Request(scope)
        try:
            answer = self._app if scope["path"] == HEALTH else self._admit(request)
        except Refusal as refusal:
            answer = _error_response(request, refusal)
        await answer(scope, receive, send_with_headers)

    def _admit(self, request: Request) -> ASGIApp:
        reading = request.method in _READ_METHODS
        host = request.headers.get("host", "")
        origin = request.headers.get("origin")
        # A proxy may pass on its own Host. A browser still says whose page sent a request, and no page can.
        is_ours = request.headers.get("sec-fetch-site") == "same-origin"
        if not (reading or is_ours or origin is None or origin.partition("://")[2] == host):
            raise Refusal(HTTPStatus.FORBIDDEN, "a page of another site may not post here; use `mpp submit`")
        # The cookie is named after the port, so that two services on a host don't sign each other out.
        port = host.rpartition(":")[2]
        cookie = f"mpp-{port}" if port.isascii() and port.isdigit() else "mpp"
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        linked = request.query_params.get("token")
        given = bearer if scheme.lower() == "bearer" else linked
        action = (request.method, request.scope["path"])
        if action == ("DELETE", _SESSION):
            signed_out = AsciiJson({})
            signed_out.delete_cookie(cookie)
            return signed_out
        if given is None and not reading and "x-mpp-key" in request.headers:
            if _equal(request.headers["x-mpp-key"], self._page_key):
                return self._app
            raise Refusal(
                HTTPStatus.UNAUTHORIZED,
                "This browser may only read. To steer, open the whole link that `mpp serve` printed.",
            )
        if given is None:
            if reading and _equal(request.cookies.get(cookie, ""), self._cookie_value):
                return self._app
            raise Refusal(
                HTTPStatus.UNAUTHORIZED,
                "a token is needed: send the one that `mpp serve` printed as `Authorization: Bearer TOKEN`",
            )
        if not _equal(given.strip(), self._token):
            raise Refusal(
                HTTPStatus.UNAUTHORIZED, "the token is wrong; use the one that `mpp serve` printed last"
            )
        if action == ("POST", _SESSION):
            return self._with_cookie(AsciiJson({"key": self._page_key}), cookie, request)
        if linked is None:
            return self._app
        rest = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
        if is_page(request):
            # This takes the token out of the address bar and history. A relative URL works behind a proxy.
            place = "./" + quote(request.scope["path"].rpartition("/")[2])
            is_browser = "text/html" in request.headers.get("accept", "")
            place += f"?{rest}" * bool(rest) + f"#key={self._page_key}" * is_browser
            return self._with_cookie(RedirectResponse(place, 303), cookie, request)
        request.scope["query_string"] = rest.encode()
        return self._app

    def _with_cookie(self, response: Response, name: str, request: Request) -> Response:
        secure = request.scope["scheme"] == "https"
        response.set_cookie(
            name, self._cookie_value, max_age=_COOKIE_SECONDS, httponly=True, samesite="lax", secure=secure
        )
        return response


def _equal(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
