"""Decides which task runs on which worker. It does no I/O, and the time is passed in."""

import math
import statistics
import sys
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mpp_dist.cluster.events import ShareChanged, TaskDropped, TasksRunning, WorkerJoined, WorkerLeft
from mpp_dist.evaluation import Task, TaskId

LOSSES_BEFORE_ISOLATION = 2
"""A task that is lost this often runs alone, because another task may be what kills its workers."""
LOSSES_BEFORE_FAILURE = 4
"""A task fails once it has been lost this often with no progress between, if it may be the cause."""
INTERRUPTIONS_BEFORE_FAILURE = 20
"""The same for losses with any cause, and for crashes of its worker even if it makes progress."""
_LAST_OF_LIFE = 0.1
"""The share of its wall time in which a worker's end is put down to that limit."""
_WALL_TIME_MARGIN = 1.2
_ROUND_TRIP = 0.05
"""The seconds between a result on a worker and its next task, spent in Dask and the journal."""
_RECONNECT_WINDOW = 10.0
"""The seconds that the other workers of a returning cluster get to report the tasks that they still run."""


def long_duration(durations: Iterable[float]) -> float:
    """Return the time within which nine in ten of these finished, or zero if there are none."""
    ordered = sorted(durations)
    return ordered[int(0.9 * len(ordered))] if ordered else 0.0


class StageNeeds(NamedTuple):
    """What a stage's tasks need. Each takes `width` slots. `is_first` says that it needs no other stage."""

    width: int = 1
    has_gpus: bool = False
    restarts: bool = False
    """Whether the stage has a `restart` command, so that an interrupted task keeps its work."""
    is_first: bool = True
    durations: Sequence[float] = ()
    """How long its tasks took in the run's earlier executions."""


class Placement(NamedTuple):
    task: Task
    address: str
    key: str | None = None
    """The key of the future to attach to, if the task is already running."""


class Demand(NamedTuple):
    """How many `slots` a run could use, and how many it has in use on each worker."""

    slots: int
    busy: dict[str, int]
    last: bool = False
    """Whether `slots` counts the run's last tasks, with none to follow."""
    draining: bool = False
    tasks: Mapping[str, int] | None = None
    """How many tasks of each stage could be running now. Batch jobs of several sizes follow this."""


@dataclass
class _PendingTask:
    task: Task
    needs: StageNeeds
    rank: int
    disks: set[str] = field(default_factory=set)
    """The disks that may hold its outcome. It runs elsewhere only after they are checked or given up."""
    waited: float = 0.0
    may_be_running: bool = False
    """Whether it was running when the whole cluster was lost, so that any returning worker may have it."""
    losses: int = 0
    interruptions: int = 0
    crashes: int = 0
    progress: int = 0
    placed_at: float = 0.0
    not_before: float = -math.inf

    @property
    def suspect(self) -> bool:
        return self.losses >= LOSSES_BEFORE_ISOLATION


@dataclass
class _WorkerSlots:
    address: str
    slots: int
    disk: str
    ends_at: float
    wall_time: float
    fits: dict[str, int]
    share: int = 0
    """How many of its slots are this run's."""
    busy: dict[TaskId, _PendingTask] = field(default_factory=dict)
    used: int = 0
    """The slots that the `busy` tasks take."""

    def room(self, queue_share: float) -> int:
        """Return how many slots are free. If no other run uses the worker, `queue_share` adds a queue."""
        isolating = len(self.busy) == 1 and next(iter(self.busy.values())).suspect
        queue = int(queue_share * self.share) if self.share == self.slots else 0
        return 0 if isolating else self.share + queue - self.used

    def has_gpus_for(self, entry: _PendingTask) -> bool:
        """Return whether this task's share of the GPUs is free. `fits` has counted all of them."""
        stages = [each.task.stage for each in (entry, *self.busy.values()) if each.needs.has_gpus]
        return sum(1 / self.fits[stage] for stage in stages) <= 1 + 1e-9


class SlotAllocator:
    """Assigns tasks to slots. Every pending task is either waiting here or on exactly one worker.

    Tasks go in the order of their trials, so a design that is under way comes before a new one. When a wide
    task doesn't fit, a worker is left to empty for it, so that narrow ones can't starve it.
    """

    def __init__(
        self,
        *,
        patience: float,
        max_slots: int | None = None,
        stages: Mapping[str, StageNeeds] | None = None,
        expected: int = 0,
    ) -> None:
        """The `expected` number of slots comes from the run's last execution."""
        self._expected_slots = expected
        self._patience = patience
        self._max_slots = max_slots or sys.maxsize
        self.stages = stages or {"": StageNeeds()}
        self._workers: dict[str, _WorkerSlots] = {}
        self._waiting: dict[TaskId, _PendingTask] = {}
        self._placed: dict[TaskId, _WorkerSlots] = {}
        self._share = ShareChanged({}, alone=True)
        self._durations = {name: deque(needs.durations, maxlen=50) for name, needs in self.stages.items()}

    @property
    def slots(self) -> int:
        return min(sum(worker.share for worker in self._workers.values()), self._max_slots)

    @property
    def busy(self) -> int:
        return min(self._used, max(self.slots, 1))

    @property
    def disks(self) -> set[str]:
        """The disks on which a pending task's outcome could be."""
        awaited = (disk for entry in self._waiting.values() for disk in entry.disks)
        return {worker.disk for worker in self._workers.values()}.union(awaited)

    @property
    def awaiting_disks(self) -> int:
        """How many tasks are held back for a worker that may return."""
        return sum(map(self._held_back, self._waiting.values()))

    def add(self, task: Task, *, disks: Iterable[str] = (), rank: int = 0) -> None:
        """Queue a task. Those of a lower `rank` go first, and those of one rank in the order of arrival."""
        self._waiting[task.id] = _PendingTask(task, self.stages[task.stage], rank, set(disks))

    def address_of(self, task_id: TaskId) -> str | None:
        """Return the address of the worker that has this task, or None if it is waiting here."""
        return worker.address if (worker := self._placed.get(task_id)) else None

    def demand(self, slots: int, *, last: bool = False, draining: bool = False) -> Demand:
        """Return what to claim of a shared cluster, if the run could use so many `slots` at once."""
        busy = {address: worker.used for address, worker in self._workers.items() if worker.busy}
        return Demand(min(slots, self._max_slots), busy, last and slots <= self._max_slots, draining)

    def handle(self, event: WorkerLeft | TaskDropped | ShareChanged | TasksRunning, now: float) -> list[Task]:
        """Apply an event, and return the tasks that have now been lost too often to run again."""
        match event:
            case WorkerLeft(address, died, orderly):
                return self.leave(address, died=died, orderly=orderly, now=now)
            case TaskDropped(task_id, address, started=True):
                return self.drop(task_id, address)
            case TaskDropped(task_id, address):
                self.postpone(task_id, address, -math.inf)
            case ShareChanged():
                self._share = event
                self._divide_slots()
            case TasksRunning(address, tasks):
                for entry in self._workers[address].busy.values() if address in self._workers else ():
                    if (running := tasks.get(entry.task.id)) and running.progress > entry.progress:
                        entry.progress, entry.losses, entry.interruptions = running.progress, 0, 0
        return []

    def join(self, joined: WorkerJoined, now: float) -> list[Placement]:
        """Add a worker, and return the tasks that it is already running, so that the caller can attach."""
        inventory = joined.inventory
        if not self._workers:
            # When a whole cluster comes back, the first worker is only a moment ahead of the others.
            for entry in self._waiting.values():
                entry.waited, entry.may_be_running = 0.0, bool(entry.disks)
        left = math.inf if joined.time_left is None else joined.time_left
        worker = _WorkerSlots(
            joined.address,
            joined.slots,
            inventory.disk,
            now + left,
            joined.wall_time or left,
            joined.fits or dict.fromkeys(self.stages, joined.slots),
        )
        self._workers[joined.address] = worker
        self._divide_slots()
        self._expected_slots = max(self._expected_slots, self.slots)
        attached = []
        for entry in list(self._waiting.values()):
            signature, key = inventory.running.get(entry.task.id, (None, None))
            if signature == entry.task.signature:
                self._assign(entry, worker, now)
                attached.append(Placement(entry.task, joined.address, key))
            else:
                entry.disks.discard(inventory.disk)
        return attached

    def leave(self, address: str, *, died: bool, orderly: bool = False, now: float = 0.0) -> list[Task]:
        """Remove a worker, and return those of its tasks that have now been lost too often to run again."""
        worker = self._workers.pop(address, None)
        if worker is None:
            return []
        self._divide_slots()
        expired = worker.ends_at - now <= _LAST_OF_LIFE * worker.wall_time < math.inf
        entries = list(worker.busy.values())
        for entry in entries if died else ():
            entry.interruptions += 1
            if expired:
                # A task that started late in the worker's life may well fit into the next one's.
                entry.losses += worker.ends_at - entry.placed_at >= worker.wall_time / 2
            elif not orderly:
                entry.losses, entry.crashes = entry.losses + 1, entry.crashes + 1
        return [entry.task for entry in entries if not self._requeue(entry)]

    def drop(self, task_id: TaskId, address: str) -> list[Task]:
        """Requeue a task that was killed on a live worker, or return it if it has been killed too often."""
        worker = self._workers.get(address)
        if (entry := worker.busy.get(task_id) if worker else None) is None:
            return []
        entry.losses, entry.crashes = entry.losses + 1, entry.crashes + 1
        return [] if self._requeue(entry) else [entry.task]

    def postpone(self, task_id: TaskId, address: str, until: float) -> None:
        """Requeue a task from a live worker, and keep a slot free for it until the given time."""
        worker = self._workers.get(address)
        if entry := worker.busy.get(task_id) if worker else None:
            self._requeue(entry)
            entry.disks, entry.not_before = set(), until

    def finish(self, task_id: TaskId, seconds: float | None = None) -> None:
        """Remove a task that has its outcome. `seconds` is how long it took, if it ran to its end."""
        entry = self._unassign(task_id) if task_id in self._placed else self._waiting.pop(task_id, None)
        if entry and seconds is not None:
            self._durations[entry.task.stage].append(seconds)

    def wait(self, seconds: float) -> None:
        """Count time in which a lost worker could have returned, which excludes outages of the scheduler."""
        for entry in self._waiting.values():
            entry.waited += seconds

    def place(self, now: float, *, until: float = math.inf) -> tuple[list[Placement], int]:
        """Assign waiting tasks to free slots. Return the placements, and the slots left for new designs.

        No task starts that is unlikely to finish by the time `until`.
        """
        usable = {stage: self._usable(now, stage) for stage in self.stages}
        capped = sum(worker.share for worker in self._workers.values()) > self._max_slots
        queue_share = 0.0 if capped else self._queue_share()
        room = {address: worker.room(queue_share) for address, worker in self._workers.items()}
        room = {address: count for address, count in room.items() if count > 0}
        # A share can move to another worker while its tasks still run, so the shares alone are no limit.
        allowed = self._max_slots + int(queue_share * self.slots) - self._used
        placements: list[Placement] = []
        postponed = sum(entry.needs.width for entry in self._waiting.values() if entry.not_before > now)
        late = self._too_late(now, until)
        # Suspects and tasks tied to a disk choose first, as they have the fewest places to go.
        for entry in sorted(self._waiting.values(), key=lambda e: (-e.losses, not e.disks, e.rank)):
            workers, width = usable[entry.task.stage], entry.needs.width
            is_awaited = (
                entry.may_be_running
                and entry.waited < _RECONNECT_WINDOW
                and self.slots < self._expected_slots
            )
            if entry.not_before > now or is_awaited or entry.task.stage in late:
                continue
            if entry.disks and workers and entry.waited >= self._patience:
                entry.disks &= {worker.disk for worker in workers.values() if worker.share}
            options = [workers[address] for address in room if address in workers]
            options = [each for each in options if not entry.disks or each.disk in entry.disks]
            if entry.needs.has_gpus and not queue_share:
                options = [each for each in options if each.has_gpus_for(entry)]
            if options and allowed < width:
                allowed = 0
            if options and allowed and (worker := self._choose(entry, options, room)):
                self._assign(entry, worker, now)
                placements.append(Placement(entry.task, worker.address))
                allowed -= width
        first = {address for name, needs in self.stages.items() if needs.is_first for address in usable[name]}
        return placements, max(
            0, min(sum(room[address] for address in first & room.keys()), allowed) - postponed
        )

    def _choose(
        self, entry: _PendingTask, options: list[_WorkerSlots], room: dict[str, int]
    ) -> _WorkerSlots | None:
        """Return a task's worker, and take its slots from `room`. With None, one is left to empty."""
        width = entry.needs.width
        # A run whose share is narrower than the task may still have one there, which is served in turn.
        fitting = [each for each in options if room[each.address] >= min(width, each.share)]
        if entry.suspect:
            worker = min(options, key=lambda each: len(each.busy))
            del room[worker.address]
            return None if worker.busy else worker
        if not fitting:
            del room[max(options, key=lambda each: room[each.address]).address]
            return None
        if any(needs.width > width for needs in self.stages.values()):
            # Narrow tasks are packed tightly on small workers, which leaves whole gaps for the wide ones.
            worker = min(fitting, key=lambda each: (each.slots, room[each.address]))
        else:
            worker = max(fitting, key=lambda each: room[each.address])
        room[worker.address] -= width
        if room[worker.address] <= 0:
            del room[worker.address]
        return worker

    def is_too_late_for_all(self, now: float, until: float) -> bool:
        """Return whether nothing is running, and no waiting task is likely to finish by the time `until`."""
        stages = {entry.task.stage for entry in self._waiting.values()}
        return not self._placed and stages <= self._too_late(now, until)

    def stage_without_room(self) -> str | None:
        """Return a stage whose tasks are waiting, and which is too large for every worker."""
        homeless = {
            name for name in self.stages if not any(each.fits[name] for each in self._workers.values())
        }
        waiting = (entry.task.stage for entry in self._waiting.values()) if homeless and self._workers else ()
        return next((name for name in waiting if name in homeless), None)

    def expiring_workers(self, now: float) -> list[str]:
        """Return the addresses of idle workers with too little wall time left for one of their stages."""
        usable = {stage: self._usable(now, stage) for stage in self.stages}
        return [
            address
            for address, worker in self._workers.items()
            if not worker.busy
            and any(count and address not in usable[stage] for stage, count in worker.fits.items())
        ]

    @property
    def _used(self) -> int:
        return sum(worker.used for worker in self._workers.values())

    def _queue_share(self) -> float:
        """Return the share of slots that fall free during one round trip, and would idle without a queue.

        A queued trial is proposed from older results, so slow simulations and small workers get no queue. Nor
        do stages, whose tasks are ready without a proposal and must keep their order.
        """
        durations = self._durations.get("")
        typical = statistics.median(durations) if durations else math.inf
        return _ROUND_TRIP / max(typical, 8 * _ROUND_TRIP)

    def _too_late(self, now: float, until: float) -> set[str]:
        return {
            name
            for name in self.stages
            if until < math.inf and now + long_duration(self._durations[name]) > until
        }

    def _usable(self, now: float, stage: str) -> dict[str, _WorkerSlots]:
        """Return the workers that fit a stage, and whose wall time covers 90% of its tasks with a margin.

        A worker in the first tenth of its life is always usable, since no new job would have more time.
        With `restart`, it is usable until the last tenth, since the next job continues the simulation.
        """
        needed = _WALL_TIME_MARGIN * long_duration(self._durations[stage])
        share_of_life = _LAST_OF_LIFE if self.stages[stage].restarts else 0.9
        return {
            address: worker
            for address, worker in self._workers.items()
            if worker.fits[stage] and now + min(needed, share_of_life * worker.wall_time) <= worker.ends_at
        }

    def _held_back(self, entry: _PendingTask) -> bool:
        return bool(entry.disks - {worker.disk for worker in self._workers.values()})

    def _assign(self, entry: _PendingTask, worker: _WorkerSlots, now: float) -> None:
        del self._waiting[entry.task.id]
        entry.placed_at = now
        worker.busy[entry.task.id] = entry
        worker.used += entry.needs.width
        self._placed[entry.task.id] = worker

    def _unassign(self, task_id: TaskId) -> _PendingTask:
        worker = self._placed.pop(task_id)
        entry = worker.busy.pop(task_id)
        worker.used -= entry.needs.width
        return entry

    def _requeue(self, entry: _PendingTask) -> bool:
        worker = self._placed[entry.task.id]
        self._unassign(entry.task.id)
        interruptions = max(entry.interruptions, entry.crashes)
        if entry.losses >= LOSSES_BEFORE_FAILURE or interruptions >= INTERRUPTIONS_BEFORE_FAILURE:
            return False
        entry.disks, entry.waited, entry.may_be_running = {worker.disk}, 0.0, False
        self._waiting[entry.task.id] = entry
        return True

    def _divide_slots(self) -> None:
        for address, worker in self._workers.items():
            worker.share = min(worker.slots, self._share.slots.get(address, worker.slots * self._share.alone))
