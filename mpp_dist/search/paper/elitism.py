"""Elitism: which prey enter the archive, and which the archive may replace (section 2.6)."""

import heapq
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from mpp_dist.problem.scoring import is_non_dominated
from mpp_dist.search.paper.dominance import Prey, Scales, Vector, non_dominated


def elite(candidates: Iterable[Prey], size: int, scales: Scales) -> list[Prey]:
    """Return at most `size` non-dominated candidates. Of those with equal costs, only the first is kept."""
    distinct: dict[Vector, Prey] = {}
    for member in non_dominated(list(candidates), scales):
        distinct.setdefault(member.costs, member)
    return thin(list(distinct.values()), size)


def protected_ids(prey: Sequence[Prey], leaders: Sequence[Prey], scales: Scales, omega: float) -> set[int]:
    """Return the ids of those `prey` that no elite may replace: `leaders` in no other leader's hypercube.

    A prey that eq. 9 can't tell from another counts as dominated. Otherwise clipping could put every prey
    exactly on the front, and no elite would ever return to a part of it that the lattice has lost.
    """
    rows = {member.id: row for row, member in enumerate(leaders)}
    ids = [member.id for member in prey if member.id in rows]
    if not ids:
        return set()
    with np.errstate(over="ignore", invalid="ignore"):
        points = (np.array([member.costs for member in leaders]) - scales.origins) / scales.spans
        mine = points[[rows[trial_id] for trial_id in ids], None]
        inside = (np.abs(mine - points) <= omega * np.abs(np.minimum(mine, points))).all(axis=2)
    return {trial_id for trial_id, count in zip(ids, inside.sum(axis=1).tolist(), strict=True) if count <= 1}


def thin(prey: list[Prey], size: int) -> list[Prey]:
    """Return `size` of the prey, dropping one at a time by NSGA-II's crowding distance (Deb et al., 2002)."""
    count = len(prey)
    if count <= size:
        return prey
    lists = [_CrowdingList(column) for column in zip(*(member.costs for member in prey), strict=True)]
    lists = [ordered for ordered in lists if ordered.span]

    def crowding(index: int) -> float:
        total = 0.0
        for ordered in lists:
            total += ordered.gaps[index]
        return total

    # A removal only widens gaps, so a current entry on top of the heap is the least. Ties drop the later.
    heap = [(crowding(index), -index) for index in range(count)]
    heapq.heapify(heap)
    while len(heap) > size:
        recorded, index = heap[0]
        if (current := crowding(-index)) > recorded:
            heapq.heapreplace(heap, (current, index))
        else:
            heapq.heappop(heap)
            for ordered in lists:
                ordered.remove(-index)
    return [prey[index] for index in sorted(-index for _, index in heap)]


class _CrowdingList:
    """A linked list of prey sorted by one objective, with the gap between each one's two neighbours."""

    def __init__(self, costs: Vector) -> None:
        count = len(costs)
        # Halved, so that the difference of two huge values stays finite. Infinities stand beyond both ends.
        self._values = values = [*(cost / 2 for cost in costs), -math.inf, math.inf]
        order = sorted(range(count), key=values.__getitem__)
        self.span = span = values[order[-1]] - values[order[0]]
        self._before, self._after = before, after = [count] * (count + 2), [count + 1] * (count + 2)
        for lower, higher in pairwise(order):
            after[lower], before[higher] = higher, lower
        self.gaps = (
            [(values[a] - values[b]) / span for a, b in zip(after, before, strict=True)] if span else []
        )

    def remove(self, index: int) -> None:
        values, before, after = self._values, self._before, self._after
        lower, higher = before[index], after[index]
        after[lower], before[higher] = higher, lower
        self.gaps[lower] = (values[higher] - values[before[lower]]) / self.span
        self.gaps[higher] = (values[after[higher]] - values[lower]) / self.span


def best(prey: Sequence[Prey], count: int, scales: Scales) -> list[Prey]:
    """Return up to `count` prey: feasible ones front by front, and then the least infeasible ones."""
    feasible = [member for member in prey if not member.violations]
    if len(feasible) <= count:
        infeasible = sorted((member for member in prey if member.violations), key=scales.infeasibility)
        return feasible + infeasible[: count - len(feasible)]
    if len(feasible[0].costs) == 1:
        return sorted(feasible, key=lambda member: member.costs)[:count]
    costs, left = np.array([member.costs for member in feasible]), np.arange(len(feasible))
    chosen: list[Prey] = []
    while len(chosen) < count:
        front = is_non_dominated(costs[left])
        chosen += thin([feasible[index] for index in left[front]], count - len(chosen))
        left = left[~front]
    return chosen
