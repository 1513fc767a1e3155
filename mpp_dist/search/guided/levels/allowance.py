"""How a budget is divided between coarse and fine simulations, and when each fine one is due."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

COARSE_SHARE = 0.5
"""The coarse levels get at most this share of the budget, and less as their cost nears the last level's."""
TRIALS_PER_VARIABLE, TRIALS_PER_UNIT = 10, 2
"""Each coarse trial takes a proposal, however cheap it is. They are limited to this many for each variable,
and this many more for each unit of the budget."""
CHECK_STEP = 0.04
"""While a level is in doubt, a fine simulation is due whenever the coarse search has progressed this far."""
EVEN_SHARE, POWER = 0.08, 12
"""With these as e and p, a share u of the fine simulations is due at progress e·u + (1 − e)(1 − (1 − u)ᵖ)."""
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Allowance:
    """What has been used of a budget, counting pending trials in full.

    Attributes:
        costs: each level's, the last included.
        spent, counts: the cost and the number of the trials at each level.
    """

    budget: int
    variables: int
    costs: Sequence[float]
    spent: Sequence[float]
    counts: Sequence[int]

    @property
    def left(self) -> float:
        return self.budget - math.fsum(self.spent)

    def affords(self, level: int) -> bool:
        """Return whether a trial at this level would still leave a fine simulation to end on."""
        return self.left - self.costs[level] >= 1 - _ROUNDING

    def is_free(self, level: int) -> bool:
        """Return whether a trial at this level fits in what the last fine simulation would leave unspent."""
        is_last = self.affords(level) and self.left < 2 - _ROUNDING
        return is_last and sum(self.counts[:-1]) < 1.25 * self._most_trials

    @property
    def _most_trials(self) -> int:
        return TRIALS_PER_VARIABLE * self.variables + TRIALS_PER_UNIT * self.budget

    def coarse_budget(self, cheapest: int, trust: float) -> float:
        """Return the most that the coarse trials may cost, given the share of outputs that may be useful."""
        cost = self.costs[cheapest]
        return COARSE_SHARE * (1 - cost) ** 2 * trust * self.budget

    def progress(self, cheapest: int, trust: float) -> float:
        """Return the share of the coarse trials' allowance that is used."""
        most = self.coarse_budget(cheapest, trust)
        shares = zip(self.spent[:-1], self.counts[:-1], strict=True)
        return math.fsum(max(cost / most, count / self._most_trials) for cost, count in shares)

    def search_level(self, used: Sequence[int], progress: float) -> int:
        """Return the level to search on. It rises with the progress, and cheap levels last longest.

        Many rough trials find more than a few better ones. So the cheapest level keeps as much of the
        allowance as its most trials would cost, which may be all of it.
        """
        cheapest = used[0]
        if min(progress, 1) * self.coarse_budget(cheapest, 1) <= self.costs[cheapest] * self._most_trials:
            return cheapest
        weights = [self.costs[level] ** -0.5 for level in used]
        reached = 0.0
        for level, weight in zip(used, weights, strict=True):
            if progress < (reached := reached + weight / sum(weights)):
                return level
        return used[-1]

    def fine_to_come(self, progress: float) -> int:
        """Return how many more fine simulations there will be, if the coarse ones go on as they have."""
        coarse = math.fsum(self.spent[:-1])
        to_spend = coarse * max(1 / max(progress, 1e-9) - 1, 0)
        return max(min(round(self.left - to_spend), math.floor(self.left + _ROUNDING)), 1)

    def is_fine_due(self, progress: float, *, in_doubt: bool) -> bool:
        """Return whether the next trial should be a fine one.

        Most come late, when the coarse front is good. The few early ones correct the coarse search's aim.
        """
        done, to_come = self.counts[-1], self.fine_to_come(progress)
        if in_doubt and to_come > 2 * (done + 1) and progress >= CHECK_STEP * (done + 1):
            return True
        share = (done + 1) / (done + to_come)
        return progress >= EVEN_SHARE * share + (1 - EVEN_SHARE) * (1 - (1 - share) ** POWER)
