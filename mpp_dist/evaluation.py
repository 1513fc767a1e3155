"""Trials, their tasks and outcomes, and the evaluations that pair them.

Every slot's process imports this module, so it uses the standard library alone.
"""

import hashlib
import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

Value = float | int | str | bool
Design = dict[str, Any]
"""A design has one `Value` for each variable, or a list if it has a `count`, in the problem's order.
The values of any uncertain inputs follow."""
Outputs = dict[str, Any]
"""These hold a finite float, or a list of them, for each output of the problem, and JSON for any other."""
Status = Literal["ok", "failed", "timeout", "screened"]
"""A design is "screened" if an early stage showed it to be infeasible. That is a result, and no failure."""
TaskId = int | str
"""A study without stages has one task for each trial, with the trial's id. Others are like
"12.solve.cruise"."""

UNCORRECTED = "partly reread"
"""The cause of the warning on a result that `mpp reread` could not read again, though it corrected others."""
RESERVED_NAMES = ("id", "status", "feasible")
DIGITS = 12
"""Every real that we propose or write has this many digits, as Fortran solvers silently cut longer ones."""


def round_real(value: float) -> float:
    """Round `value` to 12 significant digits, and turn a negative zero into zero."""
    return float(f"{value:.{DIGITS}g}") + 0.0


def task_name(task_id: TaskId) -> str:
    """Return how messages name a task. The only task of a trial goes by the trial's name."""
    return f"trial {task_id}" if isinstance(task_id, int) else f"task {task_id}"


@dataclass(frozen=True, slots=True)
class Trial:
    """A design that the optimizer has proposed. Ids are positive, unique in a run, and may have gaps.

    Attributes:
        fidelity: the level at which to simulate it, or None without fidelities.
        seed: a seed for the simulation's random numbers, or None without noise.
        confirms: the id of the design of which it is a repeat or a scattered copy for `confirm`.
    """

    id: int
    design: Design
    fidelity: str | None = None
    seed: int | None = field(default=None, compare=False)
    confirms: int | None = None

    def __repr__(self) -> str:
        given = ((each.name, getattr(self, each.name)) for each in fields(self))
        return f"Trial({', '.join(f'{name}={value!r}' for name, value in given if value is not None)})"


def trial_seed(run_seed: int, trial_id: int) -> int:
    """Return a trial's seed. It is positive and has nine digits at most, which any solver can take."""
    digest = hashlib.sha256(f"{run_seed} {trial_id}".encode()).digest()
    return 1 + int.from_bytes(digest[:8]) % 899_999_999


@dataclass(frozen=True, slots=True)
class Task:
    """One stage of a trial at one point, which runs as one job in one work directory.

    Attributes:
        design: what the simulation is given: its variables and uncertain inputs, its point's and its
            level's values, and earlier stages' outputs.
        key: a hash of all that its result depends on. Only the tasks of stages have one.
        needs: the work directories that it starts from, each as the subfolder to copy it to and its name.
        seed: its trial's seed, if its result may be random.
    """

    id: TaskId
    design: Design
    trial: int | None = None
    stage: str = ""
    point: str | None = None
    key: str | None = None
    needs: tuple[tuple[str, str], ...] = ()
    seed: int | None = None

    @classmethod
    def from_row(cls, row: list[Any]) -> "Task":
        *start, needs, seed = row
        return cls(*start, needs=tuple(map(tuple, needs)), seed=seed)  # type: ignore[misc]

    def as_row(self) -> list[Any]:
        """Return the task as JSON, for another process."""
        return [self.id, self.design, self.trial, self.stage, self.point, self.key, self.needs, self.seed]

    @property
    def trial_id(self) -> int:
        return self.trial or int(self.id)

    @property
    def signature(self) -> Design:
        """What tells it from an earlier task with its id, as after a stage was changed."""
        return {"key": self.key} if self.key else self.design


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
    directory: str | None = None
    """The name of the work directory, for a task of a stage."""
    cost: float = 1
    tasks: tuple[str, ...] = ()
    """A trial with stages costs the share of its tasks that ran for it, and rests on these, reused or not."""
    pictures: dict[str, str | None] = field(default_factory=dict, repr=False)
    """The pictures that a task drew, each with the name of its file in the run, or None if it was refused."""
    enclosed: dict[str, str] = field(default_factory=dict, repr=False)
    """The content of those files in Base64, on its way to the coordinator. The journal never has it."""

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "Outcome":
        """Return the outcome whose fields have been through JSON."""
        fields: dict[str, Any] = table | {"tasks": tuple(table.get("tasks", ()))}
        return cls(**fields)

    @property
    def seconds(self) -> float | None:
        return _seconds(self)


@dataclass(frozen=True, slots=True)
class TaskResult:
    """A finished task of a stage. `trial` is the one that it ran for, though others may reuse it."""

    id: TaskId
    trial: int
    stage: str
    point: str | None
    key: str | None
    cores: int
    outcome: Outcome

    @classmethod
    def of(cls, task: Task, outcome: Outcome, cores: int) -> "TaskResult":
        return cls(task.id, task.trial_id, task.stage, task.point, task.key, cores, outcome)


class Budget(NamedTuple):
    """Counts cost in full simulations. A pending trial reserves its whole cost, and returns what is left."""

    limit: int
    spent: float
    reserved: float

    @property
    def committed(self) -> int:
        """The least limit that covers the trials so far, whose shares add up with rounding errors."""
        return math.ceil(self.spent + self.reserved - 1e-7)

    @property
    def room(self) -> int:
        """How many more full simulations may begin now."""
        return self.limit - self.committed

    @property
    def is_spent(self) -> bool:
        return self.room <= 0 and not self.reserved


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
    cost: float = field(default=1, repr=False, compare=False)
    """What it cost of the budget. With stages, that is the share of its tasks that ran for it."""
    tasks: tuple[str, ...] = field(default=(), repr=False, compare=False)
    """The ids of the tasks that it rests on, if the study has stages."""
    fidelity: str | None = field(default=None, repr=False)
    coarse: bool = field(default=False, repr=False)
    """Whether its `fidelity` is below the last. Such a result is never `feasible`, as it proves nothing."""
    confirms: int | None = field(default=None, repr=False)
    """The id of the design of which it is a repeat or a scattered copy for `confirm`."""

    def __repr__(self) -> str:
        level = ("fidelity", "coarse") if self.coarse else ()
        shown = (each.name for each in fields(self) if each.repr or each.name in level)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def values(self) -> Outputs:
        """The same as `outputs`. With `errors`, `chances` and `count`, it reads like an `Estimate`."""
        return self.outputs

    @property
    def errors(self) -> dict[str, Any]:
        return {}

    @property
    def chances(self) -> "dict[str, Chance]":
        return {}

    @property
    def count(self) -> int:
        return 1

    @property
    def trial(self) -> Trial:
        return Trial(self.id, self.design, self.fidelity, confirms=self.confirms)

    @property
    def failed(self) -> bool:
        """Whether the simulation gave no result. A screened design has one, though it lacks some outputs."""
        return self.status in ("failed", "timeout")

    @property
    def uncorrected(self) -> bool:
        """Whether `mpp reread` corrected other results and could not read this one, so it may be wrong."""
        return UNCORRECTED in self.warnings

    @property
    def outcome(self) -> Outcome:
        """Return what the simulation gave, before any formula was computed."""
        shared = (each.name for each in fields(Outcome) if hasattr(self, each.name))
        return self.raw or Outcome(**{name: getattr(self, name) for name in shared})

    @property
    def seconds(self) -> float | None:
        """Return how long the simulation took, over all its attempts, or None if that is unknown."""
        return _seconds(self)


class Chance(NamedTuple):
    """The probability that a limit holds, by the models, between the ends of its 95% interval.

    It is not `supported` if the results are too few or too far away to vouch for the probability that was
    asked for.
    """

    value: float
    low: float
    high: float
    supported: bool = True


@dataclass(frozen=True, slots=True, repr=False)
class Estimate(Evaluation):
    """What we believe about a design. Without noise or scatter, its evaluation stands for this.

    It has the `id` of the design's first successful simulation. `feasible` follows from the belief.

    Attributes:
        errors: the standard error of each of the `values` that is estimated, or a list of them for a list.
            An output that is not among them has its simulated value.
        repeats: the ids of the design's further successful simulations.
        chances: for each constraint or item of one that noise or scatter makes doubtful, its `Chance`.
    """

    errors: dict[str, Any] = field(default_factory=dict)
    repeats: tuple[int, ...] = field(default=(), repr=False)
    chances: dict[str, Chance] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, evaluation: Evaluation, **changes: Any) -> "Estimate":
        """Return an estimate with the evaluation's fields, but for these."""
        return cls(**{name: getattr(evaluation, name) for name in evaluation.__dataclass_fields__} | changes)

    @property
    def count(self) -> int:
        """How many simulations of this very design it rests on."""
        return 1 + len(self.repeats)


def _seconds(timed: Outcome | Evaluation) -> float | None:
    if timed.elapsed is not None:
        return timed.elapsed
    return None if timed.started is None or timed.finished is None else timed.finished - timed.started
