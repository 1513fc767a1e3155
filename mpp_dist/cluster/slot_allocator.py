"""Which trial runs on which worker. Plain logic: events and the time come in, placements go out."""

import math
import statistics
import sys
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from mpp_dist.cluster.events import Joined
from mpp_dist.evaluation import Trial

LOSSES_BEFORE_ISOLATION = 2
"""A dying worker takes innocent trials with it. So a trial lost this often runs alone from then on."""
LOSSES_BEFORE_FAILURE = 4
_WALL_TIME_MARGIN = 1.2
_ROUND_TRIP = 0.05
"""Seconds from a result on a worker to the next trial there, by way of Dask and the journal."""
_REUNION = 10.0
"""Seconds in which the rest of a returning cluster may claim the trials that it still runs."""


class Placement(NamedTuple):
    trial: Trial
    address: str
    key: str | None = None
    """Of the task to attach to, where the trial is already running."""


@dataclass
class _Entry:
    trial: Trial
    disks: set[str] = field(default_factory=set)
    """Disks that may hold its outcome. It runs on no other until they are checked or given up."""
    waited: float = 0.0
    strayed: bool = False
    """It was out when the whole cluster went away, so any worker that returns may still be running it."""
    losses: int = 0
    not_before: float = -math.inf

    @property
    def suspect(self) -> bool:
        return self.losses >= LOSSES_BEFORE_ISOLATION


@dataclass
class _Member:
    slots: int
    disk: str
    until: float
    life: float
    share: int = 0
    """How many of its slots are this run's."""
    busy: dict[int, _Entry] = field(default_factory=dict)

    def room(self, lead: float) -> int:
        """`lead` is the share of its slots for which it may queue trials. It can't if others use it too."""
        isolating = len(self.busy) == 1 and next(iter(self.busy.values())).suspect
        queue = int(lead * self.share) if self.share == self.slots else 0
        return 0 if isolating else self.share + queue - len(self.busy)


class Roster:
    """Every pending trial is either waiting here or on exactly one worker."""

    def __init__(
        self, *, patience: float, most: int | None = None, durations: Iterable[float] = (), expected: int = 0
    ) -> None:
        """`durations` and `expected`, the slot count, are those of the run's last execution."""
        self._expected = expected
        self._patience = patience
        self._most = most or sys.maxsize
        self._members: dict[str, _Member] = {}
        self._waiting: dict[int, _Entry] = {}
        self._placed: dict[int, _Member] = {}
        self._rank, self._runs = 0, 1
        self._durations: deque[float] = deque(durations, maxlen=50)

    @property
    def slots(self) -> int:
        return min(sum(member.share for member in self._members.values()), self._most)

    @property
    def busy(self) -> int:
        return min(len(self._placed), self.slots)

    @property
    def disks(self) -> set[str]:
        """Where a pending trial's outcome could be."""
        awaited = (disk for entry in self._waiting.values() for disk in entry.disks)
        return {member.disk for member in self._members.values()}.union(awaited)

    @property
    def awaiting_disks(self) -> int:
        """How many trials are held back for a worker that may return."""
        return sum(map(self._held_back, self._waiting.values()))

    def add(self, trial: Trial, *, disks: Iterable[str] = ()) -> None:
        self._waiting[trial.id] = _Entry(trial, set(disks))

    def join(self, worker: Joined, now: float) -> list[Placement]:
        """Take a worker in. Returns the trials that it is already running, to attach to."""
        held = worker.holdings
        if not self._members:
            # When a whole cluster comes back, the first worker is only a moment ahead of the others.
            for entry in self._waiting.values():
                entry.waited, entry.strayed = 0.0, bool(entry.disks)
        left = math.inf if worker.time_left is None else worker.time_left
        member = _Member(worker.slots, held.disk, now + left, worker.wall_time or left)
        self._members[worker.address] = member
        self._share_out()
        self._expected = max(self._expected, self.slots)
        attached = []
        for entry in list(self._waiting.values()):
            design, key = held.running.get(entry.trial.id, (None, None))
            if design == entry.trial.design:
                self._put(entry, member)
                attached.append(Placement(entry.trial, worker.address, key))
            else:
                entry.disks.discard(held.disk)
        return attached

    def leave(self, address: str, *, died: bool) -> list[Trial]:
        """Take a worker out. Returns the trials that have now taken too many workers down."""
        member = self._members.pop(address, None)
        if member is None:
            return []
        self._share_out()
        entries = list(member.busy.values())
        return [entry.trial for entry in entries if not self._requeue(entry, blame=died)]

    def drop(self, trial_id: int, address: str) -> list[Trial]:
        """Take back one trial from a live worker. Returns it if it has been killed too often."""
        member = self._members.get(address)
        entry = member.busy.get(trial_id) if member else None
        return [] if entry is None or self._requeue(entry, blame=True) else [entry.trial]

    def postpone(self, trial_id: int, address: str, until: float) -> None:
        """Take back one trial from a live worker, and keep a slot free for it until that time."""
        member = self._members.get(address)
        if entry := member.busy.get(trial_id) if member else None:
            self._requeue(entry, blame=False)
            entry.disks, entry.not_before = set(), until

    def finish(self, trial_id: int, seconds: float | None = None) -> None:
        """A trial has its outcome. `seconds` is how long it took, if it ran to its end."""
        self._waiting.pop(trial_id, None)
        if member := self._placed.pop(trial_id, None):
            del member.busy[trial_id]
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
        capped = sum(member.share for member in self._members.values()) > self._most
        lead = 0.0 if capped else self._lead()
        room = {address: count for address, member in usable.items() if (count := member.room(lead)) > 0}
        allowed = self._most - len(self._placed) if capped else sys.maxsize
        placements: list[Placement] = []
        postponed = sum(entry.not_before > now for entry in self._waiting.values())
        # Suspects and trials tied to a disk choose first, as they have the fewest places to go.
        for entry in sorted(self._waiting.values(), key=lambda e: (-e.losses, not e.disks)):
            if entry.not_before > now or (
                entry.strayed and entry.waited < _REUNION and self.slots < self._expected
            ):
                continue
            if entry.disks and usable and entry.waited >= self._patience:
                entry.disks &= {member.disk for member in usable.values() if member.share}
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
            address for address, member in self._members.items() if address not in usable and not member.busy
        ]

    def _lead(self) -> float:
        """The share of slots that fall free during one round trip, and would idle with no trial at hand.

        A queued trial was proposed with older results. So there are none for slow simulations or few slots.
        """
        typical = statistics.median(self._durations) if self._durations else math.inf
        return _ROUND_TRIP / max(typical, 8 * _ROUND_TRIP)

    def _usable(self, now: float) -> dict[str, _Member]:
        """The workers with wall time for nine in ten of the recent simulations, and a margin.

        A worker in the first tenth of its life is always usable, since no new job would have more time.
        """
        recent = sorted(self._durations)
        needed = _WALL_TIME_MARGIN * recent[int(0.9 * len(recent))] if recent else 0.0
        return {a: m for a, m in self._members.items() if now + min(needed, 0.9 * m.life) <= m.until}

    def _held_back(self, entry: _Entry) -> bool:
        return bool(entry.disks - {member.disk for member in self._members.values()})

    def _put(self, entry: _Entry, member: _Member) -> None:
        del self._waiting[entry.trial.id]
        member.busy[entry.trial.id] = entry
        self._placed[entry.trial.id] = member

    def _requeue(self, entry: _Entry, *, blame: bool) -> bool:
        member = self._placed.pop(entry.trial.id)
        del member.busy[entry.trial.id]
        entry.losses += blame
        if entry.losses >= LOSSES_BEFORE_FAILURE:
            return False
        entry.disks, entry.waited, entry.strayed = {member.disk}, 0.0, False
        self._waiting[entry.trial.id] = entry
        return True

    def _share_out(self) -> None:
        """Deal the cluster's slots to its runs like cards. Every coordinator deals the same way."""
        total = sum(member.slots for member in self._members.values())
        players = min(self._runs, total) or 1
        first = 0
        for _, member in sorted(self._members.items()):
            member.share = len(range((self._rank - first) % players, member.slots, players))
            first += member.slots
