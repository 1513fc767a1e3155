"""The study's `[cluster]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mpp_dist.problem.declared import Declared, Seconds, Whole

MAX_SLOTS = 4096


class ClusterSettings(Declared):
    """Where simulations run."""

    kind: Literal["local", "scheduler"] = "local"
    slots: Annotated[Whole, Field(ge=1, le=MAX_SLOTS)] | None = None
    cores_per_simulation: Annotated[Whole, Field(ge=1, le=MAX_SLOTS)] = 1
    scratch: str | None = None
    address: str | None = None
    credentials: str | None = None
    lost_after: Seconds = 60.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.address is not None and self.kind != "scheduler":
            raise ValueError(f'address belongs to kind = "scheduler", but kind is "{self.kind}"')
        return self
