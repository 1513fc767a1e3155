"""Reads a request's body, up to a limit on its size."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from http import HTTPStatus
from pathlib import Path
from typing import IO

from starlette.datastructures import UploadFile
from starlette.requests import Request
from starlette.types import Message

from mpp_dist.service.refusal import Refusal
from mpp_dist.service.uploads.limits import Limits

_MAX_JSON_BYTES = 10_000
_FORM_BYTES = 10_000
"""A form may exceed the archive's limit by this much, for its boundaries and fields."""


def _limited(request: Request, limit: int, refusal: Refusal) -> Request:
    """Return the request with a body that raises `refusal` beyond `limit`, by stated or counted length."""
    if int(request.headers.get("content-length", 0)) > limit:
        raise refusal
    size = 0

    async def receive() -> Message:
        nonlocal size
        message = await request.receive()
        size += len(message.get("body", b""))
        if size > limit:
            raise refusal
        return message

    return Request(request.scope, receive)


async def small_body(request: Request) -> bytes:
    refusal = Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {_MAX_JSON_BYTES:,} bytes")
    return await _limited(request, _MAX_JSON_BYTES, refusal).body()


@contextlib.asynccontextmanager
async def upload(
    request: Request, limits: Limits, folder: Path
) -> AsyncIterator[tuple[IO[bytes], dict[str, str]]]:
    """Yield the body, or a form's one file, as a temporary file, together with the form's other fields."""
    if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        limited = _limited(request, limits.upload_bytes + _FORM_BYTES, limits.too_large())
        async with limited.form(max_files=1, max_fields=10) as form:
            files = [value.file for _, value in form.multi_items() if isinstance(value, UploadFile)]
            if not files:
                raise Refusal(HTTPStatus.BAD_REQUEST, "the form has no file; attach the study's archive")
            yield files[0], {name: value for name, value in form.items() if isinstance(value, str)}
    else:
        with tempfile.TemporaryFile(dir=folder) as file:
            async for chunk in _limited(request, limits.upload_bytes, limits.too_large()).stream():
                file.write(chunk)
            yield file, {}
