"""Prey, and how two of them are compared (the paper's section 2.3 and eq. 2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpp_dist.problem import Problem
from mpp_dist.problem.scoring import is_non_dominated
from mpp_dist.problem.space import Key
from mpp_dist.search.strategy import TrialTable, known_values

Vector = tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Prey:
    """An evaluation as the search sees it.

    `costs` are the objectives, with maximised ones negated. `violations` has one unscaled term of eq. 2 for
    each constraint, and is empty when all are met.

    A screened design has the violations that are known, and zeros in the place of all its costs. `missing`
    counts the outputs that it lacks, and is at least 1. Prey that lack fewer always rank higher. Otherwise
    designs that just fail the screen would drive out those that pass it and then break a later limit by more.
    """

    id: int
    key: Key
    costs: Vector
    violations: Vector = ()
    missing: int = 0

    @classmethod
    def of(cls, table: TrialTable, trial_id: int) -> "Prey":
        """Return the prey for a trial that `is_good`."""
        problem, evaluation = table.problem, table.evaluations[trial_id]
        if evaluation.status == "screened":
            limits = problem.flat.constraints
            pairs = zip(limits.values(), known_values(evaluation, limits), strict=True)
            known = tuple(0.0 if math.isnan(value) else limit.violation(value) for limit, value in pairs)
            missing = sum(map(math.isnan, known_values(evaluation, problem.flat.output_names)))
            return cls(trial_id, table.keys[trial_id], (0.0,) * len(problem.signs), known, max(missing, 1))
        violations = () if evaluation.feasible else problem.violation_vector(evaluation.outputs)
        return cls(trial_id, table.keys[trial_id], problem.cost_vector(evaluation.outputs), violations)


def all_prey(table: TrialTable) -> list[Prey]:
    return [Prey.of(table, trial_id) for trial_id in sorted(table.evaluations) if table.is_good(trial_id)]


@dataclass(frozen=True, slots=True)
class Scales:
    """The offsets and the finite, positive divisors that make costs and violations comparable."""

    origins: Vector
    spans: Vector
    violations: Vector

    def costs(self, prey: Prey) -> list[float]:
        return [(cost - o) / span for cost, o, span in zip(prey.costs, self.origins, self.spans, strict=True)]

    def violation(self, prey: Prey) -> float:
        """Return the total violation (eq. 2). It is positive for infeasible prey, even on underflow."""
        if not prey.violations:
            return 0.0
        total = 0.0
        for violation, scale in zip(prey.violations, self.violations, strict=True):
            total += violation / scale
        return total or math.ulp(0.0)

    def infeasibility(self, prey: Prey) -> tuple[int, float]:
        """Return what ranks infeasible prey, from the best."""
        return prey.missing, self.violation(prey)


def raw_scales(problem: Problem) -> Scales:
    """Return the paper's scales, which change only those violations whose constraint gives a `scale`."""
    count = len(problem.objectives)
    return Scales((0.0,) * count, (1.0,) * count, tuple(c.scale or 1.0 for c in problem.constraints.values()))


def normalized_scales(problem: Problem, prey: Sequence[Prey]) -> Scales:
    """Return scales that map each cost to 0 to 1 over the population, as the paper suggests below eq. 4."""
    complete = [member for member in prey if not member.missing]
    columns = list(zip(*(member.costs for member in complete or prey), strict=True))
    spans = (max(column) - min(column) for column in columns)
    return Scales(
        origins=tuple(map(min, columns)),
        spans=tuple(span if 0 < span < math.inf else 1.0 for span in spans),
        violations=raw_scales(problem).violations,
    )


def dominates(first: Prey, second: Prey, scales: Scales) -> bool:
    """Return whether `first` has the lesser violation or, if both are feasible, Pareto-dominates `second`."""
    if first.violations or second.violations:
        return scales.infeasibility(first) < scales.infeasibility(second)
    for mine, theirs in zip(first.costs, second.costs, strict=True):
        if mine > theirs:
            return False
    return first.costs != second.costs


def non_dominated(prey: Sequence[Prey], scales: Scales) -> list[Prey]:
    """Return those of `prey` that none of them dominates, ties included, in the order given."""
    feasible = [member for member in prey if not member.violations]
    if not feasible:
        least = min(map(scales.infeasibility, prey), default=None)
        return [member for member in prey if scales.infeasibility(member) == least]
    best = is_non_dominated(np.array([member.costs for member in feasible]))
    return [member for member, keep in zip(feasible, best.tolist(), strict=True) if keep]
