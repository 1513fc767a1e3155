"""The test problems against pymoo's, and their fronts against designs that pymoo or a grid finds."""

import doctest
import itertools
import subprocess
import sys

import numpy as np
import pytest
from pymoo.problems import get_problem
from pytest import approx

import mpp_dist.benchmarks
from mpp_dist.benchmarks import BENCHMARKS, gamma, hypervolume_share, igd_plus

# pymoo's name, and the factors by which its constraints differ from ours.
IN_PYMOO = {
    **{name: (name, {}, []) for name in ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6")},
    "dtlz1": ("dtlz1", {"n_var": 7}, []),
    "dtlz2": ("dtlz2", {"n_var": 12}, []),
    "srn": ("srn", {}, [1, 1]),
    "tnk": ("tnk", {}, [1, 2]),
    "binh": ("bnh", {}, [1 / 25, 1 / 7.7]),
    "osyczka": ("osy", {}, [1 / 2, 1 / 6, 1 / 2, 1 / 2, 1 / 4, 1 / 4]),
}


def bounds(name):
    return np.array([(v.min, v.max) for v in BENCHMARKS[name].problem.variables.values()]).T


def evaluate(name, rows):
    """Objectives and constraints, each of shape (rows, count)."""
    problem, function = BENCHMARKS[name].problem, BENCHMARKS[name].function
    results = [function(dict(zip(problem.variables, row, strict=True))) for row in np.asarray(rows).tolist()]
    assert set(results[0]) == set(problem.output_names)
    return [
        np.array([[r[n] for n in names] for r in results])
        for names in (problem.objectives, problem.constraints)
    ]


def test_there_are_fifteen_and_each_is_importable_by_name():
    assert len(BENCHMARKS) == 15
    assert all(getattr(mpp_dist.benchmarks, name) is case.function for name, case in BENCHMARKS.items())
    assert all(getattr(mpp_dist.benchmarks, name) for name in mpp_dist.benchmarks.__all__)
    assert doctest.testmod(mpp_dist.benchmarks) == (0, 4)


def test_a_slot_gets_a_function_without_numpy():
    code = "import sys; from mpp_dist.benchmarks import zdt1; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", IN_PYMOO)
def test_values_and_bounds_agree_with_pymoo(name):
    theirs, options, factors = IN_PYMOO[name]
    peer = get_problem(theirs, **options)
    assert bounds(name) == approx(np.array([peer.xl, peer.xu]))
    rows = np.random.default_rng(1).uniform(*bounds(name), (50, peer.n_var))
    costs, constraints = evaluate(name, rows)
    expected = peer.evaluate(rows, return_as_dictionary=True)
    assert costs == approx(expected["F"])
    assert bool(factors) == (peer.n_ieq_constr > 0)
    if factors:
        assert constraints * factors == approx(expected["G"])


def test_zdt5_agrees_with_pymoo_bit_for_bit():
    low, high = bounds("zdt5")
    rows = np.random.default_rng(1).integers(low, high + 1, (200, 11))
    widths = [30] + [5] * 10
    bits = [
        [int(bit) for x, width in zip(row, widths, strict=True) for bit in f"{x:0{width}b}"] for row in rows
    ]
    assert evaluate("zdt5", rows)[0] == approx(get_problem("zdt5", normalize=False).evaluate(np.array(bits)))


@pytest.mark.parametrize(
    ("name", "row", "costs", "constraints"),
    [
        ("fonseca_fleming", [0, 0, 0], [1 - 1 / np.e] * 2, []),
        ("fonseca_fleming", [3**-0.5] * 3, [0, 1 - np.e**-4], []),
        ("coello", [1 / 16, 0.1], [1 / 16, 2 - 1 / 512 - 1 / 16], []),
        ("constr", [0.5, 2], [0.5, 6], [-0.5, -1.5]),
        ("tnk", [1, 0], [1, 0], [0.1, 0]),
    ],
)
def test_values_that_pymoo_lacks(name, row, costs, constraints):
    assert [table[0].tolist() for table in evaluate(name, [row])] == [approx(costs), approx(constraints)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"])
def test_zdt_fronts_agree_with_pymoo_s_formulas(name):
    ours, theirs = BENCHMARKS[name].front(), get_problem(name).pareto_front(5000)
    assert gamma(ours, theirs) < 1e-3
    assert gamma(theirs, ours) < 2e-3


def test_fronts_with_a_closed_form():
    assert BENCHMARKS["zdt5"].front().tolist() == [[ones, 10 / ones] for ones in range(1, 32)]
    assert BENCHMARKS["dtlz1"].front().sum(axis=1) == approx(0.5)
    assert (BENCHMARKS["dtlz2"].front() ** 2).sum(axis=1) == approx(1)
    assert len(BENCHMARKS["dtlz2"].front()) == 496
    f1, f2 = BENCHMARKS["fonseca_fleming"].front().T
    assert f2 == approx(1 - np.exp(-((2 - np.sqrt(-np.log(1 - f1))) ** 2)), abs=1e-6)


def test_front_points_are_evenly_spaced_and_the_caller_s_own():
    front = BENCHMARKS["zdt1"].front()
    steps = np.linalg.norm(np.diff(front, axis=0), axis=1)
    assert (len(front), steps.max() / steps.min()) == (500, approx(1, abs=0.1))
    front[:] = 0
    assert BENCHMARKS["zdt1"].front().any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coello", "constr", "srn", "tnk", "binh", "osyczka"])
def test_a_grid_comes_close_to_the_front_and_never_passes_it(name):
    low, high = bounds(name)
    if name == "osyczka":
        axes = [
            np.arange(0, 5.01, 1 / 8),
            np.arange(0, 2.01, 1 / 8),
            np.arange(1, 5.01, 0.25),
            [0],
            [1, 5],
            [0],
        ]
    else:
        axes = np.linspace(low, high, 200).T
    costs, constraints = evaluate(name, list(itertools.product(*axes)))
    feasible, front = costs[(constraints <= 0).all(axis=1)], BENCHMARKS[name].front(5000)
    assert 0.97 < hypervolume_share(feasible, front) <= 1.0001
    span = np.ptp(front, axis=0)
    best = feasible[np.argsort(feasible[:, 0])]
    best = best[best[:, 1] <= np.minimum.accumulate(best[:, 1])]
    assert max(igd_plus(front / span, [point / span]) for point in best) < 2e-3
