"""The models cope with awkward problems. How good their fronts are is measured in benchmarks/quality/."""

import itertools

import numpy as np
import pytest

from mpp_dist.benchmarks import BENCHMARKS, hypervolume_share
from tests.search.guided.solving import cube, run, solve, solve_large, valley

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

SHAPES = {
    "huge and tiny": {"function": lambda x: valley(x) * [1e200, 1e-200]},
    "maximised, far from zero": {"function": lambda x: [1e9, -273] - valley(x), "sense": "maximize"},
    "one objective": {"function": lambda x: valley(x)[:1], "objectives": 1},
    "six objectives": {"function": lambda x: [valley(x[n % 3 :])[n // 3] for n in range(6)], "objectives": 6},
    "constant": {"function": lambda x: [0, 0]},
    "stepped": {"function": lambda x: valley(x).round(1)},
    "penalties": {"function": lambda x: valley(x) if x[2] < 0.7 else [1e30, 1e30]},
    "a failing region": {"function": lambda x: valley(x) if x[1] > 0.4 else None},
}
LIMITS = {
    "an equality": (lambda x: x[1] ** 2 + x[2], {"equals": 0.6}),
    "nothing feasible": (lambda x: 2, {"max": 1}),
    "a clipped violation": (lambda x: max(0, 0.4 - x[1]), {"max": 0}),
}


def with_limits(function, limited, count):
    return lambda x: None if (costs := function(x)) is None else [*costs, *[limited(x)] * count]


@pytest.mark.parametrize(("solver", "variables", "limits"), [(solve, 4, 0), (solve_large, 14, 8)])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_design_comes_from_a_working_model(solver, variables, limits, shape):
    options = SHAPES[shape] | {"function": with_limits(SHAPES[shape]["function"], lambda x: x[3], limits)}
    optimizer = solver(cube(variables), budget=22, limits=[{"max": 0.9}] * limits, slots=2, **options)
    assert len({str(evaluation.design) for evaluation in optimizer.evaluations}) == 22


@pytest.mark.parametrize(("solver", "variables", "count"), [(solve, 3, 40), (solve_large, 14, 8)])
@pytest.mark.parametrize("kind", LIMITS)
def test_awkward_limits_break_no_model(solver, variables, count, kind):
    limited, limit = LIMITS[kind]
    count = count if kind == "a clipped violation" or solver is solve_large else 1
    optimizer = solver(cube(variables), with_limits(valley, limited, count), 20, limits=[limit] * count)
    assert len({str(evaluation.design) for evaluation in optimizer.evaluations}) == 20


@pytest.mark.parametrize(
    "variable",
    [{"min": 1, "max": 20, "type": "integer"}, {"choices": [16, 2, 4, 20]}, {"choices": ["oak", "beech"]}],
    ids=["integer", "catalogue", "unordered"],
)
def test_a_large_problem_may_have_no_real_variable(variable):
    def simulate(x):
        sizes = np.array([len(each) if isinstance(each, str) else each for each in x])
        return [sizes.sum(), *4 / sizes[:8]]

    optimizer = solve_large({f"x{n}": variable for n in range(14)}, simulate, 20, 1, [{"max": 1}] * 8)
    assert len({str(evaluation.design) for evaluation in optimizer.evaluations}) == 20


def test_results_that_begin_after_many_failures_are_used():
    calls = itertools.count()
    optimizer = solve(cube(2), lambda x: valley(x) if next(calls) >= 30 else None, 65)
    # The median distance of random designs from the valley's floor is 0.25.
    assert np.median([abs(e.design["x1"] - 0.3) for e in optimizer.evaluations[50:]]) < 0.15


def test_the_models_find_far_more_than_a_sample_of_five_times_the_size():
    osyczka = BENCHMARKS["osyczka"]
    guided, sample = (
        hypervolume_share(osyczka.problem.costs(optimizer.front), osyczka.front())
        for optimizer in (
            run(osyczka.problem, osyczka.function, 50),
            run(osyczka.problem, osyczka.function, 250, method="sample"),
        )
    )
    assert guided > sample + 0.1


def test_a_large_problems_bars_are_sized_near_their_limits():
    loads = np.linspace(2, 9, 24)
    bars = {f"x{n}": {"min": 1, "max": 20} for n in range(24)}
    optimizer = solve_large(bars, lambda x: [sum(x), *(loads / x)], 35, 1, [{"max": 1}] * 24)
    # The lightest design of one size is 1.64 times as heavy as the best.
    assert optimizer.front[0].outputs["f0"] < 1.4 * loads.sum()
