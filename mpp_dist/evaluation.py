"""Trials, their outcomes, and the evaluations that pair them.

Every slot's process imports this module, so it uses the standard library alone.
"""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

Value = float | int | str | bool
Design = dict[str, Any]
"""A design has one `Value` for each variable, or a list if it has a `count`, in the problem's order."""
Outputs = dict[str, Any]
"""These hold a finite float, or a list of them, for each output of the problem, and JSON for any other."""
Status = Literal["ok", "failed", "timeout"]

UNCORRECTED = "partly reread"
"""The cause of the warning on a result that `mpp reread` could not read again, though it corrected others."""
RESERVED_NAMES = ("id", "status", "feasible")
DIGITS = 12
"""Every real that we propose or write has this many digits, as Fortran solvers silently cut longer ones."""


def round_real(value: float) -> float:
    """Round `value` to 12 significant digits, and turn a negative zero into zero."""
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
    """Reasons to doubt the outputs. Each key is a short, fixed cause, and its value says what to do."""
    attempts: int | None = None
    """How often the simulation was started or restarted, or None if only once."""
    elapsed: float | None = None
    """The seconds of all attempts together, if there were several."""


@dataclass(frozen=True, slots=True)
class Evaluation:
    """A trial with its outcome.

    `reason` and `log` (the tail of what the simulation printed) explain a failure. An `imported`
    evaluation came from a warm start and cost no budget. Two evaluations are equal when they say the same
    about the same trial, whenever and wherever they ran. `outputs` include the formulas' values.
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
    attempts: int | None = field(default=None, repr=False, compare=False)
    elapsed: float | None = field(default=None, repr=False, compare=False)
    raw: Outcome | None = field(default=None, repr=False, compare=False, metadata={"exclude": True})
    """The outcome, if judging it has changed the outputs or the status."""
    warnings: dict[str, str] = field(default_factory=dict, repr=False, compare=False)
    """Reasons to doubt the outputs. Each key is a short, fixed cause, and its value says what to do."""

    @property
    def uncorrected(self) -> bool:
        """Whether `mpp reread` corrected other results and could not read this one, so it may be wrong."""
        return UNCORRECTED in self.warnings

    @property
    def outcome(self) -> Outcome:
        """Return what the simulation gave, before any formula was computed."""
        return self.raw or Outcome(**{each.name: getattr(self, each.name) for each in fields(Outcome)})

    @property
    def seconds(self) -> float | None:
        """Return how long the simulation took, over all its attempts, or None if that is unknown."""
        if self.elapsed is not None:
            return self.elapsed
        return None if self.started is None or self.finished is None else self.finished - self.started
