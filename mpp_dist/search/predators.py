"""How many predators there are, and what each one prefers (eq. 3, 4, 10 and 11)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, Self

from mpp_dist.search.dominance import Vector
from mpp_dist.search.streams import StableStream

_BITS = 30
_MOST_FOR_OTHERS = 0.75


def predator_count(prey: int, objectives: int) -> int:
    return objectives * -(-prey // 20)  # eq. 3


def weighted_sum(costs: Sequence[float], violation: float, weights: Vector) -> float:
    """Eq. 4, with the violation objective at weight 1."""
    total = violation
    for cost, weight in zip(costs, weights, strict=True):
        total += weight * cost
    return total


def section_at(spent: int, budget: int, sections: int) -> int:
    """The primary iteration: 0, which is global, and each section take equal shares of the budget."""
    return min(sections, spent * (sections + 1) // budget)


@lru_cache(maxsize=16)
def predator_weights(
    count: int, objectives: int, seed: int, section: int, sections: int
) -> tuple[Vector, ...]:
    """Each predator's weights, which sum to 1, in primary iteration `section` of `sections`."""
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
    """Sobol points as the gaps between their sorted coordinates, which cover the simplex evenly."""
    from scipy.stats import qmc  # Slow to import, and two objectives do without it.

    # Replay repeats this, so the scrambling is a digital shift of our own: scipy's may change.
    plain = qmc.Sobol(parts - 1, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    shifts = [stream.below(2**_BITS) for _ in range(parts - 1)]
    points = []
    for row in plain.tolist():
        cuts = sorted((int(x * 2**_BITS) ^ shift) / 2**_BITS for x, shift in zip(row, shifts, strict=True))
        points.append(tuple(high - low for low, high in pairwise([0.0, *cuts, 1.0])))
    return points


@dataclass(slots=True)
class Hunt:
    """Up to `hunt_trials` children, one after another, until one qualifies.

    Attributes:
        number: counts the run's hunts from 0.
        rank: of its victim, from the weakest; 1 for the second kill of eq. 12.
        progress: the paper's t / t_max when the hunt began.
        funds: how many more new designs it may have, where a schedule shares out the budget.
        children: their trial ids. A child that repeats a known design has that design's id.
        state: "ready" for another child, "waiting" for the last one's result, or ended, as "caught" when the
            last child qualified and else as "missed".
    """

    number: int
    cell: int
    weights: Vector
    rank: int
    progress: float
    funds: int
    children: list[int] = field(default_factory=list)
    state: Literal["ready", "waiting", "caught", "missed"] = "ready"

    def snapshot(self) -> list[Any]:
        weights, children = list(self.weights), list(self.children)
        return [self.number, self.cell, weights, self.rank, self.progress, self.funds, children, self.state]

    @classmethod
    def restore(cls, snapshot: list[Any]) -> Self:
        number, cell, weights, rank, progress, funds, children, state = snapshot
        return cls(number, cell, tuple(weights), rank, progress, funds, list(children), state)
