"""Reads the bodies of requests within their limits, and describes them for OpenAPI."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from http import HTTPStatus
from pathlib import Path
from typing import IO, Any, TypeVar

from fastapi import Request
from pydantic import BaseModel
from starlette.datastructures import UploadFile
from starlette.types import Message

from mpp_dist.service.http.schemas import Addition
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.uploads.archives import Limits

MAX_DESIGN_BYTES = 20_000_000

_MAX_JSON_BYTES = 10_000
_FORM_BYTES = 10_000
"""A form may exceed the archive's limit by this much, for its boundaries and fields."""
_FILE = {"type": "string", "format": "binary"}
_TEXT = {"schema": {"type": "string"}}
_ARCHIVES = {
    **{f"application/{kind}": {"schema": _FILE} for kind in ("zip", "gzip", "x-tar", "octet-stream")},
    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _FILE}}},
}

Options = TypeVar("Options", bound=BaseModel)


def json_body(options: type[BaseModel]) -> dict[str, Any]:
    """Describe a body that a route reads by itself, so that it can limit the size."""
    return {"requestBody": {"content": {"application/json": {"schema": options.model_json_schema()}}}}


ARCHIVE_BODY = {"requestBody": {"required": True, "content": _ARCHIVES}}
STUDY_BODY = {"requestBody": {"required": True, "content": {"application/toml": _TEXT}}}
ADD_BODY = {"requestBody": {"content": json_body(Addition)["requestBody"]["content"] | {"text/csv": _TEXT}}}


async def designs_from(request: Request, in_query: Addition) -> tuple[list[dict[str, Any]] | bytes, Addition]:
    """Return the designs of an `Addition`, and its options. Any other body is taken for a table."""
    body = await small_body(request, MAX_DESIGN_BYTES)
    if not body.lstrip().startswith(b"{"):
        return body if body.strip() else [], in_query
    addition = Addition.model_validate_json(body, strict=True)
    return addition.designs, in_query.model_copy(update=addition.model_dump(exclude_none=True))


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


async def small_body(request: Request, limit: int = _MAX_JSON_BYTES) -> bytes:
    refusal = Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {limit:,} bytes")
    return await _limited(request, limit, refusal).body()


async def options_from(request: Request, in_query: Options) -> Options:
    """Return the query's options, with those of a JSON body in their place."""
    if (body := (await small_body(request)).strip()) in (b"", b"null"):
        return in_query
    given = in_query.model_validate_json(body, strict=True)
    return in_query.model_copy(update=given.model_dump(exclude_unset=True))


@contextlib.asynccontextmanager
async def archive_from(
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
