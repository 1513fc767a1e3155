"""The events that a pool of workers sends to its coordinator."""

from dataclasses import dataclass, field

from mpp_dist.evaluation import Design, Outcome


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
    """A worker is ready. In a batch job, it has `time_left` seconds of its `wall_time`."""

    address: str
    slots: int
    inventory: Inventory
    time_left: float | None = None
    wall_time: float | None = None


@dataclass(frozen=True)
class WorkerLeft:
    """A worker is gone. `died` is false if the cause was the scheduler, the network or the worker's disk."""

    address: str
    died: bool


@dataclass(frozen=True)
class TrialFinished:
    trial_id: int
    outcome: Outcome
    design: Design | None = None
    """This is set for an outcome found on a disk, which may belong to an earlier trial with the same id."""


@dataclass(frozen=True)
class TrialDropped:
    """A trial came back from a live worker with no outcome: its slot's supervisor was killed."""

    trial_id: int
    address: str


@dataclass(frozen=True)
class TrialPostponed:
    """A trial came back with no outcome, because its attempt failed and showed a `retry_on` text."""

    trial_id: int
    address: str
    line: str


@dataclass(frozen=True)
class ShareChanged:
    """The cluster is now shared by `runs` runs, among which this one has the zero-based index `rank`."""

    rank: int
    runs: int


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
    | TrialDropped
    | TrialPostponed
    | ShareChanged
    | TimePassed
    | Awaiting
    | Notice
    | Warned
    | FatalError
)
