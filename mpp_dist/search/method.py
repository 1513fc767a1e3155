"""The parts in which methods differ, and the paper's choice of them. Everything else is shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey, Scales, Vector, normalized_scales, raw_scales
from mpp_dist.search.predators import predator_count, weighted_sum
from mpp_dist.search_settings import SearchSettings

PREY = 100
_LEAST_PREY = 4


@dataclass(frozen=True, slots=True)
class Sizes:
    """How many prey the lattice holds, how many good designs start it, and how many predators hunt on it.

    With fewer start designs than prey, clones fill the lattice; with more, the best are taken.
    """

    prey: int
    start: int
    predators: int


@dataclass(frozen=True, slots=True)
class GuideInput:
    """All that a guide may know when it chooses. Under `generational`, none of it depends on arrival.

    Attributes:
        evaluations: what every hunt sees, failures included. Each call's list begins with the last call's,
            so a guide can keep a model of it. Read it during the call only, and never change it.
        own: this hunt's results that are not in `evaluations` yet; always empty under `async`.
        pending: designs that are being simulated, or whose results this hunt may not see.
        weights, locality: the predator's weights, and its four prey from the strongest to the weakest. Both
            are empty when the design is wanted outside any hunt.
        rng: a random stream that is keyed by the seed and this trial's place in the run.
        allowed: whether a design may be proposed: new, valid and, for a retry under `generational`, this
            hunt's to take, which about one design in `predators` is. It calls the user's `valid`, so ask
            about the best candidates first.
        progress: the share of the budget that was spent when the hunt began, or 0 outside any hunt.
        seconds: the CPU time that this choice may take without idling a slot, or None if that is unknown.
            It is always None under `generational`.
        project: moves points of the unit cube onto the limits on formulas of variables alone, where it can.
    """

    evaluations: Sequence[Evaluation]
    own: Sequence[Evaluation]
    pending: Sequence[Key]
    weights: Vector
    locality: Sequence[Prey]
    rng: np.random.Generator
    allowed: Callable[[Key], bool]
    progress: float = 0.0
    seconds: float | None = None
    project: Callable[[Array], Array] = np.asarray


Fitness = Callable[[Sequence[float], float, Vector], float]
"""Maps scaled costs, the scaled violation and a predator's weights to a number. Lower is stronger."""


@dataclass(frozen=True, slots=True)
class Method:
    """One way to search.

    `sizes`, `scales` and `fitness` run again when a journal is replayed, so they use plain arithmetic, draw
    nothing and keep no state. `guide` is never called in a replay.

    Attributes:
        sizes: gives the sizes for a budget. It honours the `prey` and `predators` settings.
        scales: computes scales from prey and the archive. It gets every good start design when the lattice is
            filled, and the lattice after each generation.
        fitness: ranks a locality.
        guide: chooses each child, and each start design beyond the first `Sizes.start`. When it is absent,
            returns None or raises, the paper's breeding or the Sobol sequence stands in. It may cache, but
            its answer must follow from the `GuideInput` alone, or a resumed run would differ.
    """

    sizes: Callable[[int], Sizes]
    scales: Callable[[Problem, Sequence[Prey], Sequence[Prey]], Scales]
    fitness: Fitness
    guide: Callable[[GuideInput], Key | None] | None = None


def paper_method(problem: Problem, settings: SearchSettings) -> Method:
    def sizes(budget: int) -> Sizes:
        if settings.prey is not None and settings.prey < budget:
            prey = settings.prey
        else:
            # A start that took the whole budget would leave nothing to hunt with.
            prey = max(_LEAST_PREY, min(settings.prey or PREY, budget // 4))
        rows, columns = lattice_shape(prey, settings.columns)
        start = rows * columns if settings.fill == "new" else prey
        return Sizes(prey, start, settings.predators or predator_count(prey, len(problem.objectives)))

    return Method(sizes, normalized_scales if settings.normalize else raw_scales, weighted_sum)


def survey_method(problem: Problem, settings: SearchSettings) -> Method:
    """Return the method of a sample or a grid, in which every design is a start design and nothing hunts."""
    return Method(lambda budget: Sizes(_LEAST_PREY, budget, 1), raw_scales, weighted_sum)


def lattice_shape(prey: int, columns: int) -> tuple[int, int]:
    """Return the rows and columns, I × J. There are at least two of each, so that a cell has four corners."""
    columns = max(2, min(columns, prey // 2))
    return max(2, -(-prey // columns)), columns
