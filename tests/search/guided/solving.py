"""Runs guided search on small functions, for the tests and for benchmarks/quality/."""

import numpy as np

from mpp_dist import Optimizer, Problem
from mpp_dist.benchmarks import hypervolume_share
from mpp_dist.surrogate.fitting import is_large

SEED = 1
LINE = np.column_stack([np.linspace(0, 1, 500), np.linspace(1, 0, 500)])


def cube(dimension):
    return {f"x{n}": {"min": 0, "max": 1} for n in range(dimension)}


def valley(x):
    """Return two costs whose front is `LINE`, where every variable but the first is 0.3."""
    return np.array([x[0], 1 - x[0]]) + np.sum((np.array(x[1:]) - 0.3) ** 2)


def run(problem, simulate, budget, slots=1, repeat=0, **options):
    optimizer, pending = Optimizer(problem, budget=budget, seed=SEED + repeat, **options), []
    while not optimizer.done:
        while len(pending) < slots and (trial := optimizer.ask()):
            pending.append(trial)
        trial = pending.pop(0)
        if (outputs := simulate(trial.design)) is None:
            optimizer.fail(trial.id)
        else:
            optimizer.tell(trial.id, outputs)
    assert optimizer._search.model_error is None
    assert len(optimizer.evaluations) == budget
    return optimizer


def solve(variables, function, budget, objectives=2, limits=(), sense="minimize", **options):
    """`function` takes the design's values, and gives the objectives and then the limited outputs."""
    costs = {f"f{n}": sense for n in range(objectives)}
    problem = Problem(variables, costs, {f"g{n}": limit for n, limit in enumerate(limits)})

    def simulate(design):
        values = function(list(design.values()))
        return None if values is None else dict(zip(problem.output_names, values, strict=True))

    return run(problem, simulate, budget, **options)


def designs(optimizer):
    return np.array([list(evaluation.design.values()) for evaluation in optimizer.front])


def share(optimizer):
    """Return the front's share of the valley's hypervolume, by its true costs."""
    return hypervolume_share([valley(x) for x in designs(optimizer)], LINE)


def solve_large(*arguments, **options):
    optimizer = solve(*arguments, **options)
    assert is_large(optimizer.problem)
    return optimizer
