"""Lets the threads of a worker wait for their slots, first come first served."""

import threading
from collections import deque
from collections.abc import Callable

from mpp_dist.cluster.resources.allocation import Allocation, Resources, SlotShape

_CHECK_EVERY = 0.5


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
