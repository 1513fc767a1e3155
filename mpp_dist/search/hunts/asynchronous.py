"""The schedule that never lets a slot wait."""

from dataclasses import dataclass
from typing import Any

from mpp_dist.search.hunts.schedule import Schedule
from mpp_dist.search.predators import Hunt


@dataclass
class AsynchronousSchedule(Schedule):
    """Opens a hunt for any free slot, and compares a child with its locality when its result arrives."""

    _finished: int = 0

    def open(self, budget: int) -> None:
        if not self._visit(1, budget):
            self._count_finished(self._table.spent / budget)

    def begin_round(self, wanted: int) -> int:
        return wanted if self._population.populated else 1

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"finished": self._finished}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._finished = snapshot["finished"]

    def _end(self, hunt: Hunt, *, caught: bool) -> None:
        if caught:
            self._population.put(self._population.victim(hunt), self._table.prey(hunt.children[-1]))
        del self.hunts[hunt.number]
        self._count_finished(hunt.progress)

    def _count_finished(self, progress: float) -> None:
        self._finished += 1
        if self._finished >= self.predators:
            self._finished = 0
            self._population.end_generation(self.predators, progress)
