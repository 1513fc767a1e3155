"""The `guided` method: the paper's hunts, with each child chosen from many by a surrogate model."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey, Scales, Vector, normalized_scales, raw_scales
from mpp_dist.search.method import GuideInput, Method, Sizes
from mpp_dist.search_settings import SearchSettings

PREY = 20
PREDATORS = 10
START = 10


def guided_method(problem: Problem, settings: SearchSettings) -> Method:
    def sizes(budget: int) -> Sizes:
        start = max(4, min(START, budget // 3, 2 * len(problem.flat.variables)))
        return Sizes(settings.prey or PREY, start, settings.predators or PREDATORS)

    def scales(problem: Problem, prey: Sequence[Prey], archive: Sequence[Prey]) -> Scales:
        objectives = (normalized_scales if settings.normalize else raw_scales)(problem, prey, archive)
        return replace(objectives, violations=typical_violations(problem, prey))

    @cache
    def load_guide() -> Callable[[GuideInput], Key | None]:
        # Reading a run builds its method too, and shouldn't wait for scipy.
        from mpp_dist.search.guided import guide

        return guide.Guide(problem, settings.effort)

    return Method(sizes, scales, tchebycheff, lambda given: load_guide()(given))


def typical_violations(problem: Problem, prey: Sequence[Prey]) -> Vector:
    """Return each constraint's `scale`, or else its median violation, or else the size of its limit."""
    typical = []
    for index, constraint in enumerate(problem.constraints.values()):
        seen = [p.violations[index] for p in prey if p.violations and 0 < p.violations[index] < 1e300]
        limit = min(map(abs, constraint.limits))
        typical.append(constraint.scale or (statistics.median_low(seen) if seen else limit or 1.0))
    return tuple(typical)


def tchebycheff(costs: Sequence[float], violation: float, weights: Vector) -> float:
    """Return the weighted Tchebycheff distance. Eq. 4's sum would favour the ends of a concave front."""
    worst = max(weight * cost for weight, cost in zip(weights, costs, strict=True))
    return worst + violation
