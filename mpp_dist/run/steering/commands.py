"""The commands that a run takes from outside, and its answers. Both travel as JSON."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from mpp_dist.evaluation import Design


@dataclass(frozen=True)
class AddDesigns:
    """Queues designs. `problem` is the one that the next resume will bring, if the study has been edited."""

    designs: list[Design]
    problem: dict[str, Any] | None = None


@dataclass(frozen=True)
class SetBudget:
    budget: int


@dataclass(frozen=True)
class Drain:
    """Asks the execution that `began` at this time to drain. A later one is not bound by it."""

    began: float


@dataclass(frozen=True)
class StopTrial:
    trial_id: int


@dataclass(frozen=True)
class ReplaceOutcomes:
    """Replaces finished trials' outcomes. Each of `outcomes` has an id and the fields of an `Outcome`.

    `reading` has the `[outputs]`, `require` and `forbid` that were used. The `unread` trials could not be
    read again, or only in part.
    """

    outcomes: list[dict[str, Any]]
    warnings: dict[str, str]
    reading: dict[str, Any]
    unread: list[int]


Command = AddDesigns | SetBudget | Drain | StopTrial | ReplaceOutcomes

_KINDS: dict[str, type[Command]] = {
    "add": AddDesigns,
    "budget": SetBudget,
    "drain": Drain,
    "stop_trial": StopTrial,
    "reread": ReplaceOutcomes,
}


@dataclass(frozen=True)
class Receipt:
    """A run's acknowledgement of a command, which is in its journal by then."""

    message: str
    running: bool
    """Whether a coordinator took the command. If not, whatever is left to simulate needs a resume."""
    budget: int
    count: int = 0
    """How many designs were queued, outcomes changed or simulations ended."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Refused:
    """A run's answer to a command that it will never carry out."""

    why: str


Reply = Receipt | Refused


def encode_command(command: Command) -> bytes:
    kind = next(name for name, kind in _KINDS.items() if isinstance(command, kind))
    return json.dumps({"kind": kind, **vars(command)}, allow_nan=False).encode()


def decode_command(data: bytes) -> Command | Refused:
    try:
        fields = json.loads(data)
        return _KINDS[fields.pop("kind")](**fields)
    except (ValueError, LookupError, TypeError, AttributeError):
        return Refused("the run can't read this command; use the same version of mpp-dist as its coordinator")


def encode_reply(reply: Reply) -> bytes:
    return json.dumps(asdict(reply)).encode()


def decode_reply(data: bytes) -> Reply:
    fields = json.loads(data)
    if "why" in fields:
        return Refused(fields["why"])
    return Receipt(**fields | {"warnings": tuple(fields["warnings"])})
