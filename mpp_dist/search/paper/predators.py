"""Predators: how many there are, what each one prefers (eq. 3, 4, 10 and 11), and the state of a hunt."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Literal, TypeVar

from mpp_dist.search.paper.dominance import Vector

_BITS = 30
_MOST_FOR_OTHERS = 0.75
_Item = TypeVar("_Item")


class StableStream:
    """A stream for draws that a replay repeats. Python promises never to change `random.Random.random`."""

    def __init__(self, seed: int, *place: int | str) -> None:
        self._random = random.Random("/".join(map(str, (seed, *place)))).random

    def below(self, limit: int) -> int:
        return int(self._random() * limit)

    def sample(self, items: list[_Item], count: int) -> list[_Item]:
        """Return `count` of the items, in random order."""
        items = items.copy()
        for place in range(count):
            other = place + self.below(len(items) - place)
            items[place], items[other] = items[other], items[place]
        return items[:count]


def predator_count(prey: int, objectives: int) -> int:
    return objectives * -(-prey // 20)  # eq. 3


def weighted_sum(costs: Sequence[float], violation: float, weights: Vector) -> float:
    """Return the weighted sum of eq. 4, in which the violation has a weight of 1."""
    total = violation
    for cost, weight in zip(costs, weights, strict=True):
        total += weight * cost
    return total


def section_at(spent: float, budget: int, sections: int) -> int:
    """Return the paper's primary iteration. The global one, 0, and each section get equal budgets."""
    return min(sections, int(spent * (sections + 1) // budget))


@lru_cache(maxsize=16)
def predator_weights(
    count: int, objectives: int, seed: int, section: int, sections: int
) -> tuple[Vector, ...]:
    """Return each predator's weights, which sum to 1, in primary iteration `section` of `sections`."""
    predators = range(1, count + 1)
    if objectives == 1:
        return ((1.0,),) * count
    if objectives == 2:
        if section:
            firsts = [((section - 1) * count + m) / (sections * count + 1) for m in predators]  # eq. 10
        else:
            firsts = [(m - 1) / (count - 1) if count > 1 else 0.5 for m in predators]
        return tuple((first, 1 - first) for first in firsts)

    spread = _simplex_points(count, objectives, StableStream(seed, "weights", section))
    if not section:
        return tuple(spread)
    each = sections // objectives
    favoured, turn = divmod(section - 1, each)  # eq. 11b, counting from 0
    biased = []
    for m, shares in zip(predators, spread, strict=True):
        most = (turn * count + m) / (each * count + 1) * _MOST_FOR_OTHERS  # eq. 11a
        others = [most * share for share in shares[1:]]
        biased.append((*others[:favoured], 1 - most * (1 - shares[0]), *others[favoured:]))  # eq. 11c
    return tuple(biased)


def _simplex_points(count: int, parts: int, stream: StableStream) -> list[Vector]:
    """Return points that cover the simplex evenly: the gaps between Sobol points' sorted coordinates."""
    from scipy.stats import qmc  # Slow to import, and two objectives do without it.

    # Replay repeats this, so the scrambling is a digital shift of our own: scipy's may change.
    plain = qmc.Sobol(parts - 1, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    shifts = [stream.below(2**_BITS) for _ in range(parts - 1)]
    points = []
    for row in plain.tolist():
        cuts = sorted((int(x * 2**_BITS) ^ shift) / 2**_BITS for x, shift in zip(row, shifts, strict=True))
        points.append(tuple(high - low for low, high in pairwise([0.0, *cuts, 1.0])))
    return points


@dataclass(slots=True, eq=False)
class Hunt:
    """One predator's attempt to replace a prey. It tries up to `hunt_trials` children until one qualifies.

    Attributes:
        number: counts the run's hunts from 0.
        rank: its victim's place from the weakest prey. It is 1 for the second kill of eq. 12, and else 0.
        progress: the paper's t / t_max when the hunt began.
        allowance: how many more new designs it may have, where a schedule shares out the budget.
        children: their trial ids. A child that repeats a known design has that design's id.
        state: "ready" for another child, "waiting" for the last one's result, or ended, as "caught" when the
            last child qualified and else as "missed".
    """

    number: int
    cell: int
    weights: Vector
    rank: int
    progress: float
    allowance: int
    children: list[int] = field(default_factory=list)
    state: Literal["ready", "waiting", "caught", "missed"] = "ready"
