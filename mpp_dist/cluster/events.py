"""The events that a pool of workers sends to its coordinator."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mpp_dist.evaluation import Design, Outcome

if TYPE_CHECKING:  # The search's process needs these events, and none of the simulation.
    from mpp_dist.simulation.simulator import TrialDetails


@dataclass(frozen=True)
class Inventory:
    """A run's trials on one worker. Designs are included because a truncated journal reuses trial ids."""

    disk: str
    running: dict[int, tuple[Design, str | None]] = field(default_factory=dict)
    """Each running trial's design, and the key of its Dask task if the worker still has that task."""
    finished: dict[int, tuple[Design, Outcome]] = field(default_factory=dict)
    removable: frozenset[int] = frozenset()
    """The trials whose work directories may be removed once they are off the front."""


@dataclass(frozen=True)
class WorkerJoined:
    """A worker is ready. If its life is limited, it has `time_left` seconds of its `wall_time`."""

    address: str
    slots: int
    inventory: Inventory
    time_left: float | None = None
    wall_time: float | None = None
    restarts: bool = False
    """Whether the study has a `restart` command, so that an interrupted simulation keeps its work."""


@dataclass(frozen=True)
class WorkerLeft:
    """A worker is gone. `died` is false if the cause was the scheduler, the network or the worker's disk."""

    address: str
    died: bool
    orderly: bool = False
    """Whether it was ended from outside, as by a pre-emption or a wall time, and did not crash."""


@dataclass(frozen=True)
class TrialFinished:
    trial_id: int
    outcome: Outcome
    design: Design | None = None
    """This is set for an outcome found on a disk, which may belong to an earlier trial with the same id."""


@dataclass(frozen=True)
class TrialExplained:
    """This takes the place of `TrialFinished` in `mpp check`."""

    outcome: Outcome
    details: "TrialDetails"
    ranks: list[str]
    """The host of each of its cores."""


@dataclass(frozen=True)
class TrialDropped:
    """A trial came back from a live worker with no outcome.

    If it had `started`, its slot's supervisor was killed. Otherwise Dask has paused the worker.
    """

    trial_id: int
    address: str
    started: bool = True


@dataclass(frozen=True)
class RunningTrial:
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
class TrialsRunning:
    """All the simulations of this run that one worker is running, by trial id."""

    address: str
    trials: dict[int, RunningTrial]


@dataclass(frozen=True)
class TrialPostponed:
    """A trial came back with no outcome, because its attempt failed and showed a `retry_on` text."""

    trial_id: int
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
    | TrialFinished
    | TrialExplained
    | TrialDropped
    | TrialPostponed
    | TrialsRunning
    | ShareChanged
    | TimePassed
    | Awaiting
    | Notice
    | Warned
    | FatalError
)
