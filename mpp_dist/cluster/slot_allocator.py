"""Decides which trial runs on which worker. It does no I/O, and the time is passed in."""

import math
import statistics
import sys
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from mpp_dist.cluster.events import ShareChanged, TrialDropped, TrialsRunning, WorkerJoined, WorkerLeft
from mpp_dist.evaluation import Trial

LOSSES_BEFORE_ISOLATION = 2
"""A trial that is lost this often runs alone, because another trial may be what kills its workers."""
LOSSES_BEFORE_FAILURE = 4
"""A trial fails once it has been lost this often with no progress between, if it may be the cause."""
INTERRUPTIONS_BEFORE_FAILURE = 20
"""The same for losses with any cause, and for crashes of its worker even if it makes progress."""
_LAST_OF_LIFE = 0.1
"""The share of its wall time in which a worker's end is put down to that limit."""
_WALL_TIME_MARGIN = 1.2
_ROUND_TRIP = 0.05
"""The seconds between a result on a worker and its next trial, spent in Dask and the journal."""
_RECONNECT_WINDOW = 10.0
"""The seconds that the other workers of a returning cluster get to report the trials that they still run."""


class Placement(NamedTuple):
    trial: Trial
    address: str
    key: str | None = None
    """The key of the Dask task to attach to, if the trial is already running."""


class Demand(NamedTuple):
    """How many `slots` a run could use, and how many trials it has on each worker."""

    slots: int
    busy: dict[str, int]
    last: bool = False
    """Whether `slots` counts the run's last trials, with none to follow."""
    draining: bool = False


@dataclass
class _PendingTrial:
    trial: Trial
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
    restarts: bool
    share: int = 0
    """How many of its slots are this run's."""
    busy: dict[int, _PendingTrial] = field(default_factory=dict)

    def room(self, queue_share: float) -> int:
        """Return how many more trials fit. If no other run uses the worker, `queue_share` adds a queue."""
        isolating = len(self.busy) == 1 and next(iter(self.busy.values())).suspect
        queue = int(queue_share * self.share) if self.share == self.slots else 0
        return 0 if isolating else self.share + queue - len(self.busy)


class SlotAllocator:
    """Assigns trials to slots. Every pending trial is either waiting here or on exactly one worker."""

    def __init__(
        self,
        *,
        patience: float,
        max_slots: int | None = None,
        durations: Iterable[float] = (),
        expected: int = 0,
    ) -> None:
        """`durations` and the `expected` number of slots come from the run's last execution."""
        self._expected_slots = expected
        self._patience = patience
        self._max_slots = max_slots or sys.maxsize
        self._workers: dict[str, _WorkerSlots] = {}
        self._waiting: dict[int, _PendingTrial] = {}
        self._placed: dict[int, _WorkerSlots] = {}
        self._share = ShareChanged({}, alone=True)
        self._durations: deque[float] = deque(durations, maxlen=50)

    @property
    def slots(self) -> int:
        return min(sum(worker.share for worker in self._workers.values()), self._max_slots)

    @property
    def busy(self) -> int:
        return min(len(self._placed), max(self.slots, 1))

    @property
    def disks(self) -> set[str]:
        """The disks on which a pending trial's outcome could be."""
        awaited = (disk for entry in self._waiting.values() for disk in entry.disks)
        return {worker.disk for worker in self._workers.values()}.union(awaited)

    @property
    def awaiting_disks(self) -> int:
        """How many trials are held back for a worker that may return."""
        return sum(map(self._held_back, self._waiting.values()))

    def add(self, trial: Trial, *, disks: Iterable[str] = ()) -> None:
        self._waiting[trial.id] = _PendingTrial(trial, set(disks))

    def address_of(self, trial_id: int) -> str | None:
        """Return the address of the worker that has this trial, or None if it is waiting here."""
        return worker.address if (worker := self._placed.get(trial_id)) else None

    def demand(self, simulations: int, *, last: bool = False, draining: bool = False) -> Demand:
        """Return what to claim of a shared cluster, if the run could use so many `simulations` at once."""
        busy = {address: len(worker.busy) for address, worker in self._workers.items() if worker.busy}
        return Demand(
            min(simulations, self._max_slots), busy, last and simulations <= self._max_slots, draining
        )

    def handle(
        self, event: WorkerLeft | TrialDropped | ShareChanged | TrialsRunning, now: float
    ) -> list[Trial]:
        """Apply an event, and return the trials that have now been lost too often to run again."""
        match event:
            case WorkerLeft(address, died, orderly):
                return self.leave(address, died=died, orderly=orderly, now=now)
            case TrialDropped(trial_id, address, started=True):
                return self.drop(trial_id, address)
            case TrialDropped(trial_id, address):
                self.postpone(trial_id, address, -math.inf)
            case ShareChanged():
                self._share = event
                self._divide_slots()
            case TrialsRunning(address, trials):
                for entry in self._workers[address].busy.values() if address in self._workers else ():
                    if (running := trials.get(entry.trial.id)) and running.progress > entry.progress:
                        entry.progress, entry.losses, entry.interruptions = running.progress, 0, 0
        return []

    def join(self, joined: WorkerJoined, now: float) -> list[Placement]:
        """Add a worker, and return the trials that it is already running, so that the caller can attach."""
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
            joined.restarts,
        )
        self._workers[joined.address] = worker
        self._divide_slots()
        self._expected_slots = max(self._expected_slots, self.slots)
        attached = []
        for entry in list(self._waiting.values()):
            design, key = inventory.running.get(entry.trial.id, (None, None))
            if design == entry.trial.design:
                self._assign(entry, worker, now)
                attached.append(Placement(entry.trial, joined.address, key))
            else:
                entry.disks.discard(inventory.disk)
        return attached

    def leave(self, address: str, *, died: bool, orderly: bool = False, now: float = 0.0) -> list[Trial]:
        """Remove a worker, and return those of its trials that have now been lost too often to run again."""
        worker = self._workers.pop(address, None)
        if worker is None:
            return []
        self._divide_slots()
        expired = worker.ends_at - now <= _LAST_OF_LIFE * worker.wall_time < math.inf
        entries = list(worker.busy.values())
        for entry in entries if died else ():
            entry.interruptions += 1
            if expired:
                # A trial that started late in the worker's life may well fit into the next one's.
                entry.losses += worker.ends_at - entry.placed_at >= worker.wall_time / 2
            elif not orderly:
                entry.losses, entry.crashes = entry.losses + 1, entry.crashes + 1
        return [entry.trial for entry in entries if not self._requeue(entry)]

    def drop(self, trial_id: int, address: str) -> list[Trial]:
        """Requeue a trial that was killed on a live worker, or return it if it has been killed too often."""
        worker = self._workers.get(address)
        if (entry := worker.busy.get(trial_id) if worker else None) is None:
            return []
        entry.losses, entry.crashes = entry.losses + 1, entry.crashes + 1
        return [] if self._requeue(entry) else [entry.trial]

    def postpone(self, trial_id: int, address: str, until: float) -> None:
        """Requeue a trial from a live worker, and keep a slot free for it until the given time."""
        worker = self._workers.get(address)
        if entry := worker.busy.get(trial_id) if worker else None:
            self._requeue(entry)
            entry.disks, entry.not_before = set(), until

    def finish(self, trial_id: int, seconds: float | None = None) -> None:
        """Remove a trial that has its outcome. `seconds` is how long it took, if it ran to its end."""
        self._waiting.pop(trial_id, None)
        if worker := self._placed.pop(trial_id, None):
            del worker.busy[trial_id]
        if seconds is not None:
            self._durations.append(seconds)

    def wait(self, seconds: float) -> None:
        """Count time in which a lost worker could have returned, which excludes outages of the scheduler."""
        for entry in self._waiting.values():
            entry.waited += seconds

    def place(self, now: float) -> tuple[list[Placement], int]:
        """Assign waiting trials to free slots. Return the placements, and how many new trials would fit."""
        usable = self._usable(now)
        capped = sum(worker.share for worker in self._workers.values()) > self._max_slots
        queue_share = 0.0 if capped else self._queue_share()
        room = {
            address: count for address, worker in usable.items() if (count := worker.room(queue_share)) > 0
        }
        # A share can move to another worker while its trials still run, so the shares alone are no limit.
        allowed = self._max_slots + int(queue_share * self.slots) - len(self._placed)
        placements: list[Placement] = []
        postponed = sum(entry.not_before > now for entry in self._waiting.values())
        # Suspects and trials tied to a disk choose first, as they have the fewest places to go.
        for entry in sorted(self._waiting.values(), key=lambda e: (-e.losses, not e.disks)):
            if entry.not_before > now or (
                entry.may_be_running
                and entry.waited < _RECONNECT_WINDOW
                and self.slots < self._expected_slots
            ):
                continue
            if entry.disks and usable and entry.waited >= self._patience:
                entry.disks &= {worker.disk for worker in usable.values() if worker.share}
            options = [address for address in room if not entry.disks or usable[address].disk in entry.disks]
            if not options or len(placements) >= allowed:
                continue
            if entry.suspect:
                address = min(options, key=lambda address: len(usable[address].busy))
                del room[address]  # Nothing else starts there, so it empties.
                if usable[address].busy:
                    continue
            else:
                address = max(options, key=room.__getitem__)
                room[address] -= 1
                if not room[address]:
                    del room[address]
            self._assign(entry, usable[address], now)
            placements.append(Placement(entry.trial, address))
        return placements, max(0, min(sum(room.values()), allowed - len(placements)) - postponed)

    def expiring_workers(self, now: float) -> list[str]:
        """Return the addresses of idle workers with too little wall time left for another simulation."""
        usable = self._usable(now)
        return [
            address for address, worker in self._workers.items() if address not in usable and not worker.busy
        ]

    def _queue_share(self) -> float:
        """Return the share of slots that fall free during one round trip, and would idle without a queue.

        A queued trial is proposed from older results, so slow simulations and small workers get no queue.
        """
        typical = statistics.median(self._durations) if self._durations else math.inf
        return _ROUND_TRIP / max(typical, 8 * _ROUND_TRIP)

    def _usable(self, now: float) -> dict[str, _WorkerSlots]:
        """Return the workers whose wall time covers 90% of the recent simulations, with a margin.

        A worker in the first tenth of its life is always usable, since no new job would have more time.
        With `restart`, it is usable until the last tenth, since the next job continues the simulation.
        """
        recent = sorted(self._durations)
        needed = _WALL_TIME_MARGIN * recent[int(0.9 * len(recent))] if recent else 0.0
        return {
            address: worker
            for address, worker in self._workers.items()
            if now + min(needed, (_LAST_OF_LIFE if worker.restarts else 0.9) * worker.wall_time)
            <= worker.ends_at
        }

    def _held_back(self, entry: _PendingTrial) -> bool:
        return bool(entry.disks - {worker.disk for worker in self._workers.values()})

    def _assign(self, entry: _PendingTrial, worker: _WorkerSlots, now: float) -> None:
        del self._waiting[entry.trial.id]
        entry.placed_at = now
        worker.busy[entry.trial.id] = entry
        self._placed[entry.trial.id] = worker

    def _requeue(self, entry: _PendingTrial) -> bool:
        worker = self._placed.pop(entry.trial.id)
        del worker.busy[entry.trial.id]
        interruptions = max(entry.interruptions, entry.crashes)
        if entry.losses >= LOSSES_BEFORE_FAILURE or interruptions >= INTERRUPTIONS_BEFORE_FAILURE:
            return False
        entry.disks, entry.waited, entry.may_be_running = {worker.disk}, 0.0, False
        self._waiting[entry.trial.id] = entry
        return True

    def _divide_slots(self) -> None:
        for address, worker in self._workers.items():
            worker.share = min(worker.slots, self._share.slots.get(address, worker.slots * self._share.alone))
