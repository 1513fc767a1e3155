"""The `guided` method: the paper's hunts, with each trial the best of many children on a cheap model."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key, Space
from mpp_dist.search.dominance import Prey, Scales, Vector, normalized_scales, raw_scales
from mpp_dist.search.method import Guide, Method, Situation, Sizes
from mpp_dist.search_settings import SearchSettings

PREY = 20
PREDATORS = 10
START = 10


def guided_method(problem: Problem, settings: SearchSettings, space: Space) -> Method:
    def sizes(budget: int) -> Sizes:
        start = max(4, min(START, budget // 3))
        return Sizes(settings.prey or PREY, start, settings.predators or PREDATORS)

    def scales(problem: Problem, prey: Sequence[Prey], archive: Sequence[Prey]) -> Scales:
        objectives = (normalized_scales if settings.normalize else raw_scales)(problem, prey, archive)
        return replace(objectives, violations=typical_violations(problem, prey))

    @cache
    def load_guide() -> Guide:
        # Reading a run builds its method too, and shouldn't wait for scipy.
        from mpp_dist.search.guided import guide

        return guide.Guide(problem, space)

    def choose(situation: Situation) -> Key | None:
        return load_guide()(situation)

    return Method(sizes, scales, tchebycheff, choose)


def typical_violations(problem: Problem, prey: Sequence[Prey]) -> Vector:
    """For each constraint: its `scale`, else the median of its violations, else the size of its limit."""
    typical = []
    for index, constraint in enumerate(problem.constraints.values()):
        seen = [p.violations[index] for p in prey if p.violations and 0 < p.violations[index] < 1e300]
        limit = min(map(abs, constraint.limits))
        typical.append(constraint.scale or (statistics.median_low(seen) if seen else limit or 1.0))
    return tuple(typical)


def tchebycheff(costs: Sequence[float], violation: float, weights: Vector) -> float:
    """Stands in for eq. 4, whose weighted sum favours only the ends of a front that isn't convex."""
    worst = max(weight * cost for weight, cost in zip(weights, costs, strict=True))
    return worst + violation
