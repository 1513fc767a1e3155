"""The published algorithm, as a `Method`."""

from mpp_dist.problem import Problem
from mpp_dist.search.dominance import normalized_scales, raw_scales
from mpp_dist.search.lattice import shape
from mpp_dist.search.method import Method, Sizes
from mpp_dist.search.predators import predator_count, weighted_sum
from mpp_dist.search_settings import SearchSettings

PREY = 100
_LEAST_PREY = 4


def paper_method(problem: Problem, settings: SearchSettings) -> Method:
    def sizes(budget: int) -> Sizes:
        if settings.prey is not None and settings.prey < budget:
            prey = settings.prey
        else:
            # A start that took the whole budget would leave nothing to hunt with.
            prey = max(_LEAST_PREY, min(settings.prey or PREY, budget // 4))
        rows, columns = shape(prey, settings.columns)
        start = rows * columns if settings.fill == "new" else prey
        return Sizes(prey, start, settings.predators or predator_count(prey, len(problem.objectives)))

    return Method(sizes, normalized_scales if settings.normalize else raw_scales, weighted_sum)
