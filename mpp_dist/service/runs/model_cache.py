"""Fits the models of the service's runs, one run at a time, and keeps them for later requests."""

import asyncio
import json
import threading
import time
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mpp_dist.insight.api import design_for, is_optimised, prediction, run_models
from mpp_dist.insight.explanation import explanation
from mpp_dist.insight.models import RunModels
from mpp_dist.report import model_data
from mpp_dist.results.result import Result
from mpp_dist.service.refusal import Refusal

GROWTH = 1.1
"""While a run goes on, its page gets new models when the results have grown by this factor."""
_REST_FACTOR = 10
"""After such a fit, the next waits this many times as long as it took."""
_KEPT_MODELS, _KEPT_PAGES = 2, 200

T = TypeVar("T")


class _Version(NamedTuple):
    """Two reads of a run that have the same version have the same evaluations and problem."""

    began: float
    revision: int
    evaluations: int

    @classmethod
    def of(cls, result: Result) -> "_Version":
        return cls(result.history.begin["time"], result.history.revision, len(result.history.evaluations))


class PageModels(NamedTuple):
    tag: str
    body: bytes
    version: _Version
    rest_until: float

    def serves(self, result: Result, now: float) -> bool:
        version = _Version.of(result)
        if version[:2] != self.version[:2] or result.state != "running":
            return version == self.version
        return version.evaluations <= GROWTH * self.version.evaluations or now < self.rest_until


class ModelCache:
    """Fitting has one thread of its own, so that any number of readers cost the service one core at most."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "mpp-models")
        self._closing = threading.Event()
        self._pages: dict[Path, PageModels] = {}
        self._models: dict[Path, tuple[_Version, RunModels, dict[str, Any]]] = {}

    async def for_page(self, result: Result) -> PageModels:
        return self._kept_page(result) or await self._in_turn(lambda: self._page(result))

    async def explain(self, result: Result) -> dict[str, Any]:
        def explain() -> dict[str, Any]:
            models, found = self._fitted(result)
            if not found:
                found.update(explanation(models, self._go_on, optimised=is_optimised(result)))
            return found

        return await self._in_turn(explain)

    async def predict(self, result: Result, values: Mapping[str, Any], like: int | None) -> dict[str, Any]:
        design, optimised = await asyncio.to_thread(design_for, result, values, like), is_optimised(result)
        return await self._in_turn(lambda: prediction(self._fitted(result)[0], design, optimised=optimised))

    def close(self) -> None:
        self._closing.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _in_turn(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    def _kept_page(self, result: Result) -> PageModels | None:
        kept = self._pages.get(result.directory)
        return kept if kept and kept.serves(result, time.monotonic()) else None

    def _page(self, result: Result) -> PageModels:
        # Another reader's request may have come first in the queue.
        if kept := self._kept_page(result):
            return kept
        began = time.monotonic()
        body = json.dumps(model_data(result, self._go_on), allow_nan=False).encode()
        rest_until = time.monotonic() + _REST_FACTOR * (time.monotonic() - began)
        page = PageModels(f'"{zlib.crc32(body):x}"', body, _Version.of(result), rest_until)
        _keep(self._pages, result.directory, page, _KEPT_PAGES)
        return page

    def _fitted(self, result: Result) -> tuple[RunModels, dict[str, Any]]:
        """Return the models of exactly this result, and their explanation, which is empty until asked for."""
        kept = self._models.get(result.directory)
        if kept is None or kept[0] != _Version.of(result):
            kept = _Version.of(result), run_models(result, self._go_on), {}
        _keep(self._models, result.directory, kept, _KEPT_MODELS)
        return kept[1:]

    def _go_on(self, task: str, done: int, total: int) -> None:
        if self._closing.is_set():
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the service is shutting down")


def _keep(kept: dict[Path, T], directory: Path, value: T, most: int) -> None:
    kept.pop(directory, None)
    kept[directory] = value
    if len(kept) > most:
        del kept[next(iter(kept))]
