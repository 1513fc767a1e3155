"""Whether a child may take a prey's place (sections 2.1 and 2.4), and how many prey die (2.7)."""

from collections.abc import Sequence

from mpp_dist.search.paper.dominance import Prey, Scales, Vector, dominates
from mpp_dist.search.paper.predators import weighted_sum


def window(progress: float, initial: float) -> float:
    """Return the hypercube's relative size ω (eq. 9), which shrinks tenfold over the run."""
    return float(initial * 10.0**-progress)


def in_hypercube(child: Sequence[float], other: Sequence[float], omega: float) -> bool:
    for new, old in zip(child, other, strict=True):  # noqa: SIM110 (a generator takes twice as long)
        if abs(new - old) > omega * abs(min(new, old)):  # eq. 9
            return False
    return True


def weakness(prey: Prey, weights: Vector, scales: Scales) -> tuple[int, float]:
    """Return what a predator ranks prey by: eq. 4, in which screened ones come after all others."""
    return prey.missing, weighted_sum(scales.costs(prey), scales.violation(prey), weights)


def qualifies(
    child: Prey, victim: Prey, others: Sequence[Prey], weights: Vector, scales: Scales, omega: float
) -> bool:
    """Return whether the child is stronger than the victim, and neither dominated by nor close to another."""
    if not weakness(child, weights, scales) < weakness(victim, weights, scales):
        return False
    if any(dominates(other, child, scales) for other in others):
        return False
    point = [*scales.costs(child), scales.violation(child)]
    alike = (other for other in others if other.missing == child.missing)
    return not any(in_hypercube(point, [*scales.costs(o), scales.violation(o)], omega) for o in alike)


def kills(elites: int) -> int:
    """Return how many prey die in a locality that has this many prey in the archive (eq. 12)."""
    return 0 if elites >= 3 else 1 if elites else 2
