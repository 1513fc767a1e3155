"""Trials and what became of them.

Every slot's process imports this module, so it uses the standard library alone.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

Value = float | int | str | bool
Design = dict[str, Any]
"""One `Value` for each variable, in the problem's order."""
Outputs = dict[str, Any]
"""A finite float for each output that the problem names, and plain JSON data for any other."""
Status = Literal["ok", "failed", "timeout"]

RESERVED_NAMES = ("id", "status", "feasible")
DIGITS = 12
"""Significant digits of every real that we propose or write: Fortran solvers silently cut longer ones."""


def round_real(value: float) -> float:
    """`value` to 12 significant digits, and never a negative zero."""
    return float(f"{value:.{DIGITS}g}") + 0.0


@dataclass(frozen=True, slots=True)
class Trial:
    """A design that the optimizer has proposed. Ids are positive, unique in a run, and may have gaps."""

    id: int
    design: Design


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a simulation ended. Times are seconds since the epoch, by the worker's clock."""

    status: Status
    outputs: Outputs = field(default_factory=dict)
    reason: str | None = None
    log: str | None = None
    started: float | None = None
    finished: float | None = None
    worker: str | None = None
    warnings: dict[str, str] = field(default_factory=dict)
    """Reasons to doubt the outputs: for each cause, a few fixed words, the detail that names the cure."""


@dataclass(frozen=True, slots=True)
class Evaluation:
    """A trial with its outcome.

    `reason` and `log` (the tail of what the simulation printed) explain a failure. An `imported`
    evaluation came from a warm start and cost no budget. Two evaluations are equal when they say the same
    about the same trial, whenever and wherever they ran.
    """

    id: int
    design: Design
    outputs: Outputs
    status: Status
    feasible: bool
    reason: str | None = None
    log: str | None = field(default=None, repr=False, compare=False)
    started: float | None = field(default=None, repr=False, compare=False)
    finished: float | None = field(default=None, repr=False, compare=False)
    worker: str | None = field(default=None, repr=False, compare=False)
    imported: bool = field(default=False, repr=False)

    @property
    def seconds(self) -> float | None:
        """How long the simulation took, if that is known."""
        return None if self.started is None or self.finished is None else self.finished - self.started
