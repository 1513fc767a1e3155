"""What a pool tells its coordinator."""

from dataclasses import dataclass, field

from mpp_dist.evaluation import Design, Outcome


@dataclass(frozen=True)
class Inventory:
    """What a worker has of a run. Designs come along because a journal that was cut back reuses ids."""

    disk: str
    running: dict[int, tuple[Design, str | None]] = field(default_factory=dict)
    """With the Dask key to attach to, if the worker still has that task."""
    finished: dict[int, tuple[Design, Outcome]] = field(default_factory=dict)
    removable: frozenset[int] = frozenset()
    """The trials whose work directories may be removed once they are off the front."""


@dataclass(frozen=True)
class WorkerJoined:
    """A worker is ready. A batch job's has `time_left` of its `wall_time`, in seconds."""

    address: str
    slots: int
    holdings: Inventory
    time_left: float | None = None
    wall_time: float | None = None


@dataclass(frozen=True)
class WorkerLeft:
    """A worker is gone. It `died` unless the scheduler, the link or its own disk was at fault."""

    address: str
    died: bool


@dataclass(frozen=True)
class TrialFinished:
    trial_id: int
    outcome: Outcome
    design: Design | None = None
    """Set for an outcome that was found on a disk, where it may be that of an earlier use of the id."""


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
    """This run is number `rank`, from zero, of `runs` that use the cluster."""

    rank: int
    runs: int


@dataclass(frozen=True)
class TimePassed:
    """For this long the scheduler answered and this process was awake: a lost worker could have returned."""

    seconds: float


@dataclass(frozen=True)
class Awaiting:
    """What the cluster waits for, such as jobs in a queue. None when that is over."""

    text: str | None


@dataclass(frozen=True)
class Notice:
    text: str


@dataclass(frozen=True)
class Warned:
    """Something that the user should know, and that is recorded. It is `lasting` if it can affect results."""

    cause: str
    detail: str
    lasting: bool = True


@dataclass(frozen=True)
class FatalError:
    """The run can't go on."""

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
