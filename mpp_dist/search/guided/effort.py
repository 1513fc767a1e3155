"""How much thought a proposal gets. The search has no clock, so it estimates times from the sizes."""

from dataclasses import dataclass, field, replace

from mpp_dist.problem import Choice, Problem
from mpp_dist.surrogate.fitting import FIT_SIZE, MODELLED_CONSTRAINTS, FitEffort, is_large

LATE = 384
"""With this many evaluations, one more teaches little and simulations are likely to be quick, so `normal`
thinks less from here on."""


@dataclass(frozen=True, slots=True)
class Effort:
    """The settings of one level.

    Attributes:
        batch: the models are fitted again after this many results.
        pending: how many of the latest pending designs are taken into account.
        rounds, polishes: on a small problem, how many candidates each round breeds, and how many of the best
            are polished. A fraction is the chance of polishing one.
        steps: on a large problem, about how many gradients a climb takes.
    """

    batch: int = 1
    pending: int = 512
    rounds: tuple[int, ...] = (96, 48, 48)
    polishes: float = 1
    steps: int = 80
    fitting: FitEffort = field(default_factory=FitEffort)


NORMAL = Effort()
HIGH = replace(
    NORMAL, rounds=(192, 96, 96), polishes=4, steps=100, fitting=FitEffort(growth=1.1, groups=10, steps=14)
)
LIGHT = Effort(pending=64, rounds=(64, 32), polishes=0.15, steps=40)
_QUICK_FIT = FitEffort(growth=2, groups=3, steps=5)
QUICK = Effort(pending=24, rounds=(40,), polishes=0, steps=12, fitting=_QUICK_FIT)
LEAST = replace(QUICK, pending=8, rounds=(16,), steps=4)


def effort_for(
    problem: Problem, setting: str, count: int, seconds: float | None, *, sources: int = 0, steps: int = 0
) -> Effort:
    """Return the effort for a proposal after `count` evaluations, which may take `seconds` under "auto".

    The formulas that are computed on the models have this many `sources` and `steps`.
    """
    if setting == "high":
        return HIGH
    if setting == "normal" or seconds is None:
        if count < LATE:
            return NORMAL
        batch = 4 if count < 2 * LATE else 8 if count < 4 * LATE else 16
        return replace(NORMAL, batch=batch, rounds=LIGHT.rounds, polishes=LIGHT.polishes)
    for level, batches in ((HIGH, (1,)), (NORMAL, (1, 2, 4)), (LIGHT, (4, 8, 16)), (QUICK, (16, 32, 64))):
        choosing, fitting = _seconds(problem, level, count, sources, steps)
        for batch in batches:
            if choosing + fitting / batch <= seconds:
                return replace(level, batch=_bounded(batch, count))
    return replace(LEAST, batch=_bounded(64, count))


def _bounded(batch: int, count: int) -> int:
    """Return a batch that is small beside the results so far, since the first few teach the most."""
    return min(batch, 1 << max(count.bit_length() - 3, 0))


def _seconds(problem: Problem, level: Effort, count: int, sources: int, steps: int) -> tuple[float, float]:
    """Return the CPU time of a proposal with its share of the tuning, and of a fit, on a slow server core."""
    variables, objectives = len(problem.variables), len(problem.objectives)
    limited = len(problem.output_names) - objectives
    rows = min(count, FIT_SIZE) / FIT_SIZE
    proposals_per_tuning = max(5, count * (level.fitting.growth - 1))
    formulas = 5e-4 + 3e-5 * steps if steps else 0
    if is_large(problem, sources):
        limited += sources
        kernels = objectives + min(limited, level.fitting.groups)
        work = kernels * rows * (1 + variables / 60)
        fit = 2e-3 + 5e-5 * limited + 1.2e-3 * work
        tuning = 2.5 * fit * level.fitting.steps
        climbs = 1 + any(isinstance(v, Choice) for v in problem.variables.values())
        choosing = (climbs + 2) * (level.steps / 2 + 8) * (7e-4 + 4e-5 * work + formulas)
        choosing += 1e-5 * level.pending * work
    else:
        work = (objectives + min(limited, MODELLED_CONSTRAINTS) + sources) * rows * (1 + variables / 30)
        fit, tuning = 1e-3 + 1.5e-3 * work, 0.08 * work
        scorings = len(level.rounds) + 12 * level.polishes
        points = sum(level.rounds) + min(level.pending, 64) + 12 * level.polishes * variables
        choosing = 2e-3 + scorings * (8e-4 + 1e-4 * work) + points * (1e-5 * objectives + 7e-6 * work)
        choosing += scorings * formulas + points * 1e-6 * (sources + steps)
    return choosing + tuning / proposals_per_tuning, fit
