"""The events that a pool of workers sends to its coordinator."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mpp_dist.evaluation import Design, Outcome, TaskId

if TYPE_CHECKING:  # The search's process needs these events, and none of the simulation.
    from mpp_dist.simulation.simulator import TaskDetails


@dataclass(frozen=True)
class Inventory:
    """A run's tasks on one worker. Each has its `signature`, as an id may have been used before."""

    disk: str
    running: dict[TaskId, tuple[Design, str | None]] = field(default_factory=dict)
    """Each running task's signature, and the key of its future if the worker still has that."""
    finished: dict[TaskId, tuple[Design, Outcome]] = field(default_factory=dict)
    removable: frozenset[TaskId] = frozenset()
    """The tasks whose work directories may be removed once they are off the front."""


@dataclass(frozen=True)
class WorkerJoined:
    """A worker is ready. If its life is limited, it has `time_left` seconds of its `wall_time`."""

    address: str
    slots: int
    inventory: Inventory
    time_left: float | None = None
    wall_time: float | None = None
    fits: dict[str, int] | None = None
    """How many tasks of each stage it has room for when it is idle. By default, `slots` says."""


@dataclass(frozen=True)
class WorkerLeft:
    """A worker is gone. `died` is false if the cause was the scheduler, the network or the worker's disk."""

    address: str
    died: bool
    orderly: bool = False
    """Whether it was ended from outside, as by a pre-emption or a wall time, and did not crash."""


@dataclass(frozen=True)
class TaskFinished:
    task_id: TaskId
    outcome: Outcome
    signature: Design | None = None
    """This is set for an outcome found on a disk, which may belong to an earlier task with the same id."""


@dataclass(frozen=True)
class TaskExplained:
    """This takes the place of `TaskFinished` in `mpp check`."""

    outcome: Outcome
    details: "TaskDetails"
    ranks: list[str]
    """The host of each of its cores."""


@dataclass(frozen=True)
class TaskDropped:
    """A task came back from a live worker with no outcome.

    If it had `started`, its slot's supervisor was killed. Otherwise Dask has paused the worker.
    """

    task_id: TaskId
    address: str
    started: bool = True


@dataclass(frozen=True)
class RunningTask:
    """The state of a simulation. It runs in several parts if it is interrupted and has a `restart`."""

    worker: str
    hosts: tuple[str, ...]
    started: float
    """When this part began, by the worker's wall clock."""
    elapsed: float
    """The seconds of all its parts."""
    attempt: int
    last_line: str
    progress: int = 0
    """How many of its earlier parts saved something for the next."""


@dataclass(frozen=True)
class TasksRunning:
    """All the simulations of this run that one worker is running, by task id."""

    address: str
    tasks: dict[TaskId, RunningTask]


@dataclass(frozen=True)
class TaskPostponed:
    """A task came back with no outcome, because its attempt failed and showed a `retry_on` text."""

    task_id: TaskId
    address: str
    line: str


@dataclass(frozen=True)
class ShareChanged:
    """This run may use so many `slots` on each worker. If `alone`, it has all of those not named."""

    slots: dict[str, int]
    alone: bool = False


@dataclass(frozen=True)
class TimePassed:
    """Time passed in which a lost worker could have returned: the scheduler answered and we were awake."""

    seconds: float


@dataclass(frozen=True)
class Awaiting:
    """The cluster is waiting for something, such as queued jobs. `text` is None when the wait is over."""

    text: str | None


@dataclass(frozen=True)
class Notice:
    text: str


@dataclass(frozen=True)
class Warned:
    """A warning is to be shown and recorded. It is `lasting` if it can affect the results."""

    cause: str
    detail: str
    lasting: bool = True


@dataclass(frozen=True)
class FatalError:
    error: BaseException


ClusterEvent = (
    WorkerJoined
    | WorkerLeft
    | TaskFinished
    | TaskExplained
    | TaskDropped
    | TaskPostponed
    | TasksRunning
    | ShareChanged
    | TimePassed
    | Awaiting
    | Notice
    | Warned
    | FatalError
)
