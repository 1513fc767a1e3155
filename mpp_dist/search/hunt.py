"""One predator's visit to a locality."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from mpp_dist.search.prey import Vector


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
