"""The API's requests and answers, as OpenAPI describes them."""

import json
from typing import Annotated, Any, Literal

from fastapi import APIRouter
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field

from mpp_dist.run.steering.copies import MAX_SAMPLES
from mpp_dist.study.study import MAX_BUDGET

MAX_PAGE = 10_000

Budget = Annotated[int | None, Field(ge=1, le=MAX_BUDGET, description="Simulations in all.")]
Like = Annotated[int | None, Field(description="The trial that gives the other variables, not the baseline.")]
Values = Annotated[dict[str, Any], Field(description="Variables' values by name.")]
Row = Annotated[
    dict[str, Any], Field(description="id, status, feasible, then variables and outputs by name.")
]


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Submission(_Options):
    study: Annotated[str | None, Field(description="The study file's name, if not study.toml.")] = None
    budget: Budget = None
    seed: Annotated[int | None, Field(ge=0, lt=2**64)] = None


class Resumption(_Options):
    budget: Budget = None
    retry_failed: Annotated[bool, Field(description="Simulate failed designs again.")] = False


class Stopping(_Options):
    drain: Annotated[bool, Field(description="Start nothing new, and let the simulations finish.")] = False
    trial: Annotated[int | None, Field(description="End only this simulation, as failed.")] = None


class Addition(_Options):
    designs: list[Values] = []
    like: Like = None
    fidelity: Annotated[str | None, Field(description="The level to simulate at, if not the last.")] = None
    uncorrected: Annotated[bool, Field(description="Add the designs that a reread left in doubt.")] = False


class Sampling(_Options):
    samples: Annotated[
        int | None, Field(ge=1, le=MAX_SAMPLES, description="How many in all, with those asked for before.")
    ] = None


class Question(_Options):
    design: Values = {}
    like: Like = None


class PageQuery(_Options):
    offset: Annotated[int, Field(ge=0)] = 0
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE)] = 1000
    timing: Annotated[bool, Field(description="Add each design's seconds and core_hours.")] = False


class Failure(BaseModel):
    reason: str
    count: int
    example: Annotated[int, Field(description="The id of one such evaluation.")]


class Status(BaseModel):
    """What `mpp status --json` prints."""

    model_config = ConfigDict(extra="allow")

    id: str
    name: str
    state: Literal["queued", "running", "finished", "stopped", "failed", "crashed", "damaged"]
    reason: Annotated[str | None, Field(description="Why it ended, or what it waits for.")]
    budget: int
    spent: Annotated[
        int | float, Field(description="Finished simulations. With stages, one may count as a fraction.")
    ]
    core_hours: Annotated[float, Field(description="What the finished simulations have used.")]
    evaluations: Annotated[int, Field(description="Finished simulations and imported evaluations.")]
    imported: int
    pending: int
    screened: int
    failed: int
    feasible: int
    front_size: int
    slots: Annotated[int, Field(description="This run's share of the cluster.")]
    warnings: list[str]
    failures: list[Failure]
    updated: Annotated[float | None, Field(description="The last change, in seconds since 1970.")]


class Acknowledgement(BaseModel):
    message: str
    running: Annotated[bool, Field(description="Whether a running coordinator took the command.")]
    budget: int
    count: Annotated[int, Field(description="The designs that were queued, or the simulations ended.")]
    warnings: list[str]


class SteeredStatus(Status):
    receipt: Annotated[Acknowledgement | None, Field(description="Given for a journalled command.")] = None


class Page(BaseModel):
    """Evaluations in order of arrival, so that a page never changes while the run goes on."""

    total: int
    offset: int
    limit: int
    evaluations: list[Row]


class Error(BaseModel):
    detail: Annotated[str, Field(description="What is wrong, and the next step.")]


class AsciiJson(JSONResponse):
    def render(self, content: Any) -> bytes:
        # A solver's log may hold lone surrogates, which JSON can escape but UTF-8 can't encode.
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


def api_router() -> APIRouter:
    return APIRouter(prefix="/api", responses={"4XX": {"model": Error, "description": "Refused"}})
