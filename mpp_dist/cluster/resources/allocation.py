"""Decides which hosts, cores and GPUs each slot of a worker gets, and in which order. It does no I/O."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

_CHECK_EVERY = 0.5


class SlotShape(NamedTuple):
    """What one simulation needs. The cores and GPUs are totals over its nodes."""

    cores: int = 1
    nodes: int = 1
    gpus: int = 0


@dataclass(frozen=True)
class Allocation:
    """What one slot owns."""

    cores: dict[str, tuple[int, ...]]
    """The positions of its cores among those that the worker has on each host."""
    gpus: tuple[int, ...] = ()
    """The positions of its GPUs among those of the worker's own host."""

    @property
    def hosts(self) -> tuple[str, ...]:
        return tuple(self.cores)

    @property
    def ranks(self) -> list[str]:
        """The host of each MPI rank, with one rank for each core."""
        return [host for host, cores in self.cores.items() for _ in cores]


class Resources:
    """Hands out a worker's cores and GPUs. `hosts` has the cores of each host, and starts with its own.

    Only the GPUs of the worker's own host can be told apart. A simulation with GPUs on several hosts
    therefore has those hosts to itself, and uses the GPUs that the batch system gave the job there.
    """

    def __init__(self, hosts: Mapping[str, int], gpus: int = 0) -> None:
        self.hosts, self.gpus = dict(hosts), gpus
        self.own_host = next(iter(hosts))
        self._free = {host: list(range(count)) for host, count in hosts.items()}
        self._free_gpus = list(range(gpus))

    def capacity(self, shape: SlotShape) -> int:
        """Return how many slots of this shape fit when nothing else runs."""
        empty, count = Resources(self.hosts, self.gpus), 0
        while empty.take(shape):
            count += 1
        return count

    def shortfall(self, shape: SlotShape, stage: str = "") -> str | None:
        """Return why not even one slot of this shape fits, or None if one does."""
        if Resources(self.hosts, self.gpus).take(shape):
            return None
        spans = self._spans(shape)
        cores = sum(self.hosts.values()) if spans else self.hosts[self.own_host]
        who = f"stage {stage}" if stage else "a simulation"
        cores_key, gpus_key = ("", "") if stage else (" (cores_per_simulation)", " (gpus_per_simulation)")
        if cores < shape.cores:
            return f"{who} needs {shape.cores} cores{cores_key}, and it has {cores}"
        needed = shape.gpus // shape.nodes if spans else shape.gpus
        return (
            f"{who} needs {needed} GPU{'s' * (needed != 1)} on {self.own_host}{gpus_key}, "
            f"and it has {self.gpus or 'none'}; name them in CUDA_VISIBLE_DEVICES"
        )

    def take(self, shape: SlotShape) -> Allocation | None:
        """Allocate a slot, or return None if it doesn't fit now."""
        counts = self._spread(shape) if self._spans(shape) else {self.own_host: shape.cores}
        if not counts or any(len(self._free[host]) < count for host, count in counts.items()):
            return None
        gpus = -(-shape.gpus // len(counts)) if self.own_host in counts else 0
        if gpus > len(self._free_gpus):
            return None
        cores = {host: _pop(self._free[host], count) for host, count in counts.items()}
        return Allocation(cores, _pop(self._free_gpus, gpus))

    def give_back(self, allocation: Allocation) -> None:
        for host, cores in allocation.cores.items():
            self._free[host] = sorted([*self._free[host], *cores])
        self._free_gpus = sorted([*self._free_gpus, *allocation.gpus])

    def _spans(self, shape: SlotShape) -> bool:
        return shape.nodes > 1 and len(self.hosts) > 1

    def _spread(self, shape: SlotShape) -> dict[str, int]:
        """Return how many cores to take on each host. It is empty if too few are free."""
        idle = [host for host, free in self._free.items() if len(free) == self.hosts[host]]
        usable = idle if shape.gpus else [*idle, *(host for host in self.hosts if host not in idle)]
        each = shape.cores // shape.nodes
        if sum(count >= each for count in self.hosts.values()) >= shape.nodes:
            chosen = [host for host in usable if len(self._free[host]) >= each][: shape.nodes]
            return dict.fromkeys(chosen, each) if len(chosen) == shape.nodes else {}
        # Grid Engine's parallel environment, or an option of the study, has chosen another layout.
        counts, missing = {}, shape.cores
        for host in usable:
            if count := min(missing, len(self._free[host])):
                counts[host], missing = count, missing - count
        return {} if missing else counts


def _pop(free: list[int], count: int) -> tuple[int, ...]:
    taken, free[:count] = tuple(free[:count]), []
    return taken


class SlotQueue:
    """Guards a worker's resources, for all runs. Dask can't: it counts tasks, and forgets a dead client's.

    Nobody overtakes, or narrow simulations would never leave room for a wide one.
    """

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._lock = threading.Lock()
        self._waiting: deque[threading.Event] = deque()

    def take(self, shape: SlotShape, given_up: Callable[[], bool]) -> Allocation | None:
        """Wait for a slot and return it, or return None once `given_up` is true."""
        turn = threading.Event()
        with self._lock:
            self._waiting.append(turn)
        try:
            while not given_up():
                with self._lock:
                    if self._waiting[0] is turn and (allocation := self._resources.take(shape)):
                        return allocation
                    turn.clear()
                turn.wait(_CHECK_EVERY)
            return None
        finally:
            with self._lock:
                self._waiting.remove(turn)
                self._wake_first()

    def give_back(self, allocation: Allocation) -> None:
        with self._lock:
            self._resources.give_back(allocation)
            self._wake_first()

    def _wake_first(self) -> None:
        if self._waiting:
            self._waiting[0].set()
