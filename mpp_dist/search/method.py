"""The parts in which methods differ. Everything else, from the lattice to the hunt loop, is shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Key
from mpp_dist.search.dominance import Prey, Scales, Vector


@dataclass(frozen=True, slots=True)
class Sizes:
    """How many prey the lattice holds, how many good designs start it, and how many predators hunt on it.

    With fewer start designs than prey, clones fill the lattice; with more, the best are taken.
    """

    prey: int
    start: int
    predators: int


@dataclass(frozen=True, slots=True)
class Quarry:
    """The hunt that needs a child: its weights, its four prey from the strongest, and its trials so far."""

    weights: Vector
    locality: Sequence[Prey]
    trials: int


@dataclass(frozen=True, slots=True)
class Situation:
    """All that a guide may know when it chooses. Under `generational`, none of it depends on arrival.

    Attributes:
        evaluations: what every hunt sees, failures included. Each call's list begins with the last call's,
            so a guide can keep a model of it. Read it during the call only, and never change it.
        own: this hunt's results that are not in `evaluations` yet; always empty under `async`.
        pending: designs that are being simulated, or whose results this hunt may not see.
        archive: the elites; empty until the lattice is filled.
        quarry: the hunt, or None when a further start design is wanted.
        progress: the share of the budget that is spent.
        rng: a stream keyed by the seed and this trial's place in the run.
        allowed: whether a design may be proposed: new, valid and, for a retry under `generational`, this
            hunt's to take, which about one design in `predators` is. It calls the user's `valid`, so ask
            about the best candidates first.
    """

    evaluations: Sequence[Evaluation]
    own: Sequence[Evaluation]
    pending: Sequence[Key]
    archive: Sequence[Prey]
    quarry: Quarry | None
    progress: float
    rng: np.random.Generator
    allowed: Callable[[Key], bool]


Fitness = Callable[[Sequence[float], float, Vector], float]
"""From scaled costs, the scaled violation and a predator's weights to a number: the lower, the stronger."""

Guide = Callable[[Situation], Key | None]


@dataclass(frozen=True, slots=True)
class Method:
    """One way to search.

    `sizes`, `scales` and `fitness` run again when a journal is replayed, so they use plain arithmetic, draw
    nothing and keep no state. `guide` never does.

    Attributes:
        sizes: for a budget. It honours the `prey` and `predators` settings.
        scales: from the prey and the archive. Called with every good start design when the lattice is filled,
            and with the lattice after each generation.
        fitness: ranks a locality.
        guide: chooses each child, and each start design beyond the first `Sizes.start`. When it is absent,
            returns None or raises, the paper's breeding or the Sobol sequence stands in. It may cache, but
            its answer must follow from the `Situation` alone, or a resumed run would differ.
    """

    sizes: Callable[[int], Sizes]
    scales: Callable[[Problem, Sequence[Prey], Sequence[Prey]], Scales]
    fitness: Fitness
    guide: Guide | None = None
