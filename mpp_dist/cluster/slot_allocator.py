"""Which trial runs on which worker. Plain logic: events and the time come in, placements go out."""

import math
import statistics
import sys
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from mpp_dist.cluster.events import WorkerJoined
from mpp_dist.evaluation import Trial

LOSSES_BEFORE_ISOLATION = 2
"""A dying worker takes innocent trials with it. So a trial lost this often runs alone from then on."""
LOSSES_BEFORE_FAILURE = 4
_WALL_TIME_MARGIN = 1.2
_ROUND_TRIP = 0.05
"""Seconds from a result on a worker to the next trial there, by way of Dask and the journal."""
_RECONNECT_WINDOW = 10.0
"""Seconds in which the rest of a returning cluster may claim the trials that it still runs."""


class Placement(NamedTuple):
    trial: Trial
    address: str
    key: str | None = None
    """Of the task to attach to, where the trial is already running."""


@dataclass
class _PendingTrial:
    trial: Trial
    disks: set[str] = field(default_factory=set)
    """Disks that may hold its outcome. It runs on no other until they are checked or given up."""
    waited: float = 0.0
    may_be_running: bool = False
    """It was out when the whole cluster went away, so any worker that returns may still be running it."""
    losses: int = 0
    not_before: float = -math.inf

    @property
    def suspect(self) -> bool:
        return self.losses >= LOSSES_BEFORE_ISOLATION


@dataclass
class _WorkerSlots:
    slots: int
    disk: str
    until: float
    wall_time: float
    share: int = 0
    """How many of its slots are this run's."""
    busy: dict[int, _PendingTrial] = field(default_factory=dict)

    def room(self, queue_share: float) -> int:
        """Return how many more trials fit, with a queue of that share if no other run uses the worker."""
        isolating = len(self.busy) == 1 and next(iter(self.busy.values())).suspect
        queue = int(queue_share * self.share) if self.share == self.slots else 0
        return 0 if isolating else self.share + queue - len(self.busy)


class SlotAllocator:
    """Every pending trial is either waiting here or on exactly one worker."""

    def __init__(
        self, *, patience: float, most: int | None = None, durations: Iterable[float] = (), expected: int = 0
    ) -> None:
        """`durations` and `expected`, the slot count, are those of the run's last execution."""
        self._expected = expected
        self._patience = patience
        self._most = most or sys.maxsize
        self._workers: dict[str, _WorkerSlots] = {}
        self._waiting: dict[int, _PendingTrial] = {}
        self._placed: dict[int, _WorkerSlots] = {}
        self._rank, self._runs = 0, 1
        self._durations: deque[float] = deque(durations, maxlen=50)

    @property
    def slots(self) -> int:
        return min(sum(worker.share for worker in self._workers.values()), self._most)

    @property
    def busy(self) -> int:
        return min(len(self._placed), self.slots)

    @property
    def disks(self) -> set[str]:
        """Where a pending trial's outcome could be."""
        awaited = (disk for entry in self._waiting.values() for disk in entry.disks)
        return {worker.disk for worker in self._workers.values()}.union(awaited)

    @property
    def awaiting_disks(self) -> int:
        """How many trials are held back for a worker that may return."""
        return sum(map(self._held_back, self._waiting.values()))

    def add(self, trial: Trial, *, disks: Iterable[str] = ()) -> None:
        self._waiting[trial.id] = _PendingTrial(trial, set(disks))

    def join(self, joined: WorkerJoined, now: float) -> list[Placement]:
        """Take a worker in. Returns the trials that it is already running, to attach to."""
        held = joined.holdings
        if not self._workers:
            # When a whole cluster comes back, the first worker is only a moment ahead of the others.
            for entry in self._waiting.values():
                entry.waited, entry.may_be_running = 0.0, bool(entry.disks)
        left = math.inf if joined.time_left is None else joined.time_left
        worker = _WorkerSlots(joined.slots, held.disk, now + left, joined.wall_time or left)
        self._workers[joined.address] = worker
        self._share_out()
        self._expected = max(self._expected, self.slots)
        attached = []
        for entry in list(self._waiting.values()):
            design, key = held.running.get(entry.trial.id, (None, None))
            if design == entry.trial.design:
                self._put(entry, worker)
                attached.append(Placement(entry.trial, joined.address, key))
            else:
                entry.disks.discard(held.disk)
        return attached

    def leave(self, address: str, *, died: bool) -> list[Trial]:
        """Take a worker out. Returns the trials that have now taken too many workers down."""
        worker = self._workers.pop(address, None)
        if worker is None:
            return []
        self._share_out()
        entries = list(worker.busy.values())
        return [entry.trial for entry in entries if not self._requeue(entry, blame=died)]

    def drop(self, trial_id: int, address: str) -> list[Trial]:
        """Take back one trial from a live worker. Returns it if it has been killed too often."""
        worker = self._workers.get(address)
        entry = worker.busy.get(trial_id) if worker else None
        return [] if entry is None or self._requeue(entry, blame=True) else [entry.trial]

    def postpone(self, trial_id: int, address: str, until: float) -> None:
        """Take back one trial from a live worker, and keep a slot free for it until that time."""
        worker = self._workers.get(address)
        if entry := worker.busy.get(trial_id) if worker else None:
            self._requeue(entry, blame=False)
            entry.disks, entry.not_before = set(), until

    def finish(self, trial_id: int, seconds: float | None = None) -> None:
        """A trial has its outcome. `seconds` is how long it took, if it ran to its end."""
        self._waiting.pop(trial_id, None)
        if worker := self._placed.pop(trial_id, None):
            del worker.busy[trial_id]
        if seconds is not None:
            self._durations.append(seconds)

    def wait(self, seconds: float) -> None:
        """Count time in which a lost worker could have come back. An outage of the scheduler is not that."""
        for entry in self._waiting.values():
            entry.waited += seconds

    def share(self, rank: int, runs: int) -> None:
        self._rank, self._runs = rank, runs
        self._share_out()

    def place(self, now: float) -> tuple[list[Placement], int]:
        """Send waiting trials to free slots. Also returns how many new trials would find a slot."""
        usable = self._usable(now)
        capped = sum(worker.share for worker in self._workers.values()) > self._most
        queue_share = 0.0 if capped else self._queue_share()
        room = {
            address: count for address, worker in usable.items() if (count := worker.room(queue_share)) > 0
        }
        allowed = self._most - len(self._placed) if capped else sys.maxsize
        placements: list[Placement] = []
        postponed = sum(entry.not_before > now for entry in self._waiting.values())
        # Suspects and trials tied to a disk choose first, as they have the fewest places to go.
        for entry in sorted(self._waiting.values(), key=lambda e: (-e.losses, not e.disks)):
            if entry.not_before > now or (
                entry.may_be_running and entry.waited < _RECONNECT_WINDOW and self.slots < self._expected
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
            self._put(entry, usable[address])
            placements.append(Placement(entry.trial, address))
        return placements, max(0, min(sum(room.values()), allowed - len(placements)) - postponed)

    def spent_workers(self, now: float) -> list[str]:
        """The addresses of idle workers with too little wall time left for another simulation."""
        usable = self._usable(now)
        return [
            address for address, worker in self._workers.items() if address not in usable and not worker.busy
        ]

    def _queue_share(self) -> float:
        """The share of slots that fall free during one round trip, and would idle with no trial at hand.

        A queued trial was proposed with older results. So there are none for slow simulations or few slots.
        """
        typical = statistics.median(self._durations) if self._durations else math.inf
        return _ROUND_TRIP / max(typical, 8 * _ROUND_TRIP)

    def _usable(self, now: float) -> dict[str, _WorkerSlots]:
        """The workers with wall time for nine in ten of the recent simulations, and a margin.

        A worker in the first tenth of its life is always usable, since no new job would have more time.
        """
        recent = sorted(self._durations)
        needed = _WALL_TIME_MARGIN * recent[int(0.9 * len(recent))] if recent else 0.0
        return {a: m for a, m in self._workers.items() if now + min(needed, 0.9 * m.wall_time) <= m.until}

    def _held_back(self, entry: _PendingTrial) -> bool:
        return bool(entry.disks - {worker.disk for worker in self._workers.values()})

    def _put(self, entry: _PendingTrial, worker: _WorkerSlots) -> None:
        del self._waiting[entry.trial.id]
        worker.busy[entry.trial.id] = entry
        self._placed[entry.trial.id] = worker

    def _requeue(self, entry: _PendingTrial, *, blame: bool) -> bool:
        worker = self._placed.pop(entry.trial.id)
        del worker.busy[entry.trial.id]
        entry.losses += blame
        if entry.losses >= LOSSES_BEFORE_FAILURE:
            return False
        entry.disks, entry.waited, entry.may_be_running = {worker.disk}, 0.0, False
        self._waiting[entry.trial.id] = entry
        return True

    def _share_out(self) -> None:
        """Deal the cluster's slots to its runs like cards. Every coordinator deals the same way."""
        total = sum(worker.slots for worker in self._workers.values())
        sharing_runs = min(self._runs, total) or 1
        first = 0
        for _, worker in sorted(self._workers.items()):
            worker.share = len(range((self._rank - first) % sharing_runs, worker.slots, sharing_runs))
            first += worker.slots
