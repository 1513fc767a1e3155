"""Divides a cluster among the runs that use it, by cores and by demand. It does no I/O.

Every coordinator publishes its claim, and computes the same division from all the claims.
"""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple


class Usage(NamedTuple):
    """A worker's size, and how many tasks one run has on it."""

    cores: int
    gpus: int
    busy: int = 0


class Claim(NamedTuple):
    """A run could use `slots` slots of this size, on the `workers` that are fit for it."""

    cores: int
    gpus: int
    slots: int
    workers: Mapping[str, Usage]


Division = dict[str, Counter[str]]
"""For each run, its number of slots on each worker."""


def divide(claims: Mapping[str, Claim]) -> Division:
    """Give the runs equal numbers of cores, as far as they can use them (max-min fairness).

    A run gets a slot only once the others' tasks have left it. A run that would get nothing shares a worker
    with others, and that worker serves them in turn.
    """
    fair = _Cluster(claims)
    fair.fill()
    # Simulations can't be moved, so each run keeps its share where it already has tasks, if it can.
    cluster = _Cluster(claims)
    for width in sorted({claim.cores for claim in claims.values()}, reverse=True):
        runs = sorted(run for run, claim in claims.items() if claim.cores == width)
        for run in runs:
            busy = (at for at, usage in sorted(claims[run].workers.items()) for _ in range(usage.busy))
            cluster.give(run, busy, up_to=fair.totals[run])
        for run in runs:
            cluster.give(run, cluster.room_for(run), up_to=fair.totals[run])
    cluster.fill()
    if any(cluster.totals[run] < total for run, total in fair.totals.items()):
        cluster = fair
    cluster.withhold_occupied()
    cluster.overbook()
    return cluster.division


class _Cluster:
    """A division in the making."""

    def __init__(self, claims: Mapping[str, Claim]) -> None:
        self._claims = claims
        self._free: dict[str, tuple[int, int]] = {}
        self._in_use: Counter[str] = Counter()
        for _, claim in sorted(claims.items()):
            for address, usage in claim.workers.items():
                self._free[address] = usage.cores, usage.gpus
                self._in_use[address] += usage.busy * claim.cores
        self.division: Division = {run: Counter() for run in claims}
        self.totals: Counter[str] = Counter()

    def fill(self) -> None:
        """Keep giving a slot to the run with the fewest cores. Wider runs go first, as they fit less well."""
        claims = self._claims
        rooms = {run: self.room_for(run, by_size=True) for run in claims}
        turns = sorted((self.totals[run] * claim.cores, -claim.cores, run) for run, claim in claims.items())
        while turns:
            cores, width, run = heapq.heappop(turns)
            if self.totals[run] < claims[run].slots and self.give(
                run, rooms[run], up_to=self.totals[run] + 1
            ):
                heapq.heappush(turns, (cores - width, width, run))

    def room_for(self, run: str, *, by_size: bool = False) -> Iterator[str]:
        """Yield a worker for as long as a slot fits on it, starting with the idlest or the smallest."""
        claim = self._claims[run]

        def order(address: str) -> tuple[int, int, int, str]:
            size = claim.workers[address]
            # Workers with GPUs come last, since some runs can use no other.
            return size.gpus, 0 if by_size else self._in_use[address], size.cores, address

        for address in sorted(claim.workers, key=order):
            while self._fits(claim, address):
                yield address

    def give(self, run: str, addresses: Iterable[str], *, up_to: int) -> bool:
        """Give the run a slot on each of these workers where one fits. Return whether it reached `up_to`."""
        claim, remaining = self._claims[run], iter(addresses)
        while self.totals[run] < up_to and (address := next(remaining, None)) is not None:
            if self._fits(claim, address):
                cores, gpus = self._free[address]
                self._free[address] = cores - claim.cores, gpus - claim.gpus
                self.division[run][address] += 1
                self.totals[run] += 1
        return self.totals[run] >= up_to

    def withhold_occupied(self) -> None:
        """Take back the slots that other runs still occupy, but leave each run one.

        A task that queued there might wait for a day, while another worker fell idle.
        """
        claims = {run: claim for run, claim in self._claims.items() if self.totals[run]}
        cores, gpus = Counter[str](), Counter[str]()
        for claim in claims.values():
            for address, usage in claim.workers.items():
                cores[address] += usage.busy * claim.cores
                gpus[address] += usage.busy * claim.gpus
        for run, claim in claims.items():
            share, vacant = self.division[run], Counter[str]()
            for address in share:
                usage = claim.workers[address]
                unused = Usage(usage.cores - cores[address], usage.gpus - gpus[address])
                vacant[address] = usage.busy + max(_capacity(claim, unused), 0)
            self.division[run] = share & vacant or Counter([min(share)])

    def overbook(self) -> None:
        """Give each run that has nothing an equal part of one worker, although others have all of that."""
        guests: dict[str, list[str]] = {address: [] for address in self._free}
        for run, claim in sorted(self._claims.items()):
            fitting = [address for address, size in claim.workers.items() if _capacity(claim, size)]
            if claim.slots and fitting and not self.totals[run]:
                guests[min(fitting, key=lambda address: (len(guests[address]), address))].append(run)
        for address, runs in guests.items():
            for run in runs:
                claim = self._claims[run]
                part = _capacity(claim, claim.workers[address]) // len(runs)
                # It takes as many cores in its turn as the widest run there does in one of its own.
                widest = max(
                    self._claims[r].cores for r in self._claims if self.division[r][address] or r == run
                )
                self.division[run][address] = max(1, min(claim.slots, part, widest // claim.cores))

    def _fits(self, claim: Claim, address: str) -> bool:
        cores, gpus = self._free[address]
        return cores >= claim.cores and gpus >= claim.gpus


def _capacity(claim: Claim, size: Usage) -> int:
    by_cores = size.cores // claim.cores
    return min(by_cores, size.gpus // claim.gpus) if claim.gpus else by_cores
