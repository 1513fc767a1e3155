"""Checks each request's token or cookie before the router sees it, so no route is left open by mistake."""

import hashlib
import hmac
import re
from collections.abc import Callable
from http import HTTPStatus
from urllib.parse import quote, urlencode

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mpp_dist.service.refusal import Refusal

HEALTH = "/health"

_READ_METHODS = ("GET", "HEAD")
_PAGE_ACTION = re.compile(r"/runs/[^/]+/(add|drain)")
_COOKIE_SECONDS = 30 * 24 * 3600
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def is_page(request: Request) -> bool:
    path = request.scope["path"]
    return request.method in _READ_METHODS and (path == "/" or path.startswith("/runs/"))


class Authentication:
    """The token allows everything. The cookie that a link leaves in a browser allows only reading.

    Browsers send a cookie to every port of its host, and SameSite counts those as one site. So the cookie
    doesn't hold the token, and nothing that changes a run accepts it.

    A browser also gets a key, which allows only a run's page to queue designs and to drain. It travels in
    the fragment of a redirect, which is sent to no server, and stays in the storage of this one origin.
    """

    def __init__(self, app: ASGIApp, token: str, refuse: Callable[[Request, Refusal], Response]) -> None:
        self._app, self._token, self._refuse = app, token, refuse
        self._cookie_value = hmac.new(token.encode(), b"mpp-dist: reading", hashlib.sha256).hexdigest()
        self._page_key = hmac.new(token.encode(), b"mpp-dist: steering", hashlib.sha256).hexdigest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        request = Request(scope)
        try:
            answer = self._app if scope["path"] == HEALTH else self._admit(request)
        except Refusal as refusal:
            answer = self._refuse(request, refusal)
        await answer(scope, receive, send_with_headers)

    def _admit(self, request: Request) -> ASGIApp:
        reading = request.method in _READ_METHODS
        host = request.headers.get("host", "")
        origin = request.headers.get("origin")
        if not reading and origin is not None and origin.partition("://")[2] != host:
            raise Refusal(HTTPStatus.FORBIDDEN, "a page of another site may not post here; use `mpp submit`")
        # The cookie is named after the port, so that two services on a host don't sign each other out.
        port = host.rpartition(":")[2]
        cookie = f"mpp-{port}" if port.isascii() and port.isdigit() else "mpp"
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        linked = request.query_params.get("token")
        given = bearer if scheme.lower() == "bearer" else linked
        if given is None and "x-mpp-key" in request.headers and _PAGE_ACTION.fullmatch(request.scope["path"]):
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
        if linked is None:
            return self._app
        if is_page(request):
            # This takes the token out of the address bar and history. A relative URL works behind a proxy.
            place = "./" + quote(request.scope["path"].rpartition("/")[2])
            is_browser = "text/html" in request.headers.get("accept", "")
            response = RedirectResponse(f"{place}#key={self._page_key}" if is_browser else place, 303)
            secure = request.scope["scheme"] == "https"
            response.set_cookie(
                cookie,
                self._cookie_value,
                max_age=_COOKIE_SECONDS,
                httponly=True,
                samesite="lax",
                secure=secure,
            )
            return response
        rest = [pair for pair in request.query_params.multi_items() if pair[0] != "token"]
        request.scope["query_string"] = urlencode(rest).encode()
        return self._app


def _equal(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
