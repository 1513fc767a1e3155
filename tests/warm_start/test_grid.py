"""A grid's points on its limits, and the budget that it needs beside a start."""

import itertools
from fractions import Fraction

import pytest

from mpp_dist import Optimizer, Problem, Real, StudyError
from mpp_dist.study import Study
from mpp_dist.warm_start import read_study_start


def points(problem, budget, levels, **options):
    optimizer, found = Optimizer(problem, budget=budget, method="grid", levels=levels, **options), []
    while trial := optimizer.ask():
        optimizer.tell(trial.id, {})
        found.append(trial.design)
    return found


@pytest.mark.parametrize("levels", [4, 7, 8, 13])
@pytest.mark.parametrize(("low", "high"), [(0, 1), (1000, 1001), (-3, 7)])
@pytest.mark.parametrize("side", ["min", "max"])
def test_a_point_on_a_limit_is_kept_and_meets_it(levels, low, high, side):
    limit = 2 * low + high
    problem = Problem({"x": Real(low, high, count=3)}, {}, {"sum": {side: limit}}, formulas={"sum": "sum(x)"})
    values = [low + Fraction(level * (high - low), levels - 1) for level in range(levels)]
    sign = 1 if side == "max" else -1
    expected = [x for x in itertools.product(values, repeat=3) if sign * sum(x) <= sign * limit]
    found = points(problem, len(expected), levels)
    assert [x for design in found for x in design["x"]] == pytest.approx(
        [float(x) for point in expected for x in point], rel=1e-11, abs=1e-12
    )
    assert not any(map(problem.broken_limit, found))


def test_a_point_on_a_curved_limit_is_kept_and_one_just_past_it_is_not():
    def count(limit):
        variables = {"x": Real(1, 10, scale="log", count=2)}
        return len(points(Problem(variables, {}, {"p": {"max": limit}}, formulas={"p": "x[0] * x[1]"}), 9, 3))

    assert (count(10), count(10 - 1e-9)) == (6, 3)


@pytest.mark.parametrize(
    ("rows", "baseline", "needed", "message"),
    [
        ("0,3\n4,2\n8,5\n", None, 2, r"\[start\] has the results of only 3"),
        ("0,3\n1,2\n", None, 4, "results of only 1"),
        ("0,\n1,\n3,\n", None, 7, "designs beside the grid take 2 simulations"),
        ("1,2\n", {"x": 1}, 5, "5 points"),
        ("1,\n", {"x": 1}, 6, "take 1 simulation;"),
        ("0,2\n", {"x": 1}, 5, "the baseline is not one"),
    ],
)
def test_a_grid_needs_a_budget_for_what_the_start_leaves_and_adds(tmp_path, rows, baseline, needed, message):
    (tmp_path / "start.csv").write_text("x,y\n" + rows)
    study = Study(
        folder=tmp_path,
        budget=needed,
        variables={"x": {"min": 0, "max": 8}},
        objectives={"y": "minimize"},
        baseline=baseline,
        search={"method": "grid", "levels": 5},
        start={"from": "start.csv"},
    )
    read_study_start(study)
    with pytest.raises(StudyError, match=message):
        read_study_start(study.replace(budget=needed - 1))
