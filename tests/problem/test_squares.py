"""Which objectives are sums of squares, and their residuals."""

import numpy as np
import pytest

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.problem.squares import SumOfSquares

VARIABLES = {"x": {"min": 0, "max": 9}, "v": {"min": 0, "max": 9, "count": 2}}
DESIGN = {"x": 5.0, "v": [1.0, 7.0]}
OUTPUTS = {"a": 3.0, "b": -2.0, "r": [1.0, -2.0, 4.0]}
HELPERS = {"w": "[4, 0, 1]", "gap": "r - [1, 1, 1]", "size": "hypot(a, b)", "total": "sum(r**2)"}


def problem_of(formula, sense="minimize", **others):
    return Problem(VARIABLES, {"f": sense}, formulas=HELPERS | {"f": formula}, **others)


@pytest.mark.parametrize(
    ("formula", "sense", "expected"),
    [
        ("sum(r**2)", "minimize", [1, -2, 4]),
        ("sum(r * r)", "minimize", [1, -2, 4]),
        ("sum(abs(r)**2)", "minimize", [1, -2, 4]),
        ("sqrt(sum(gap**2) / len(gap))", "minimize", np.array([0, -3, 3]) / 3**0.5),
        ("sum(w * r**2)", "minimize", [2, 0, 4]),
        ("sum(r**2 / a**2)", "minimize", np.array([1, -2, 4]) / 3),
        ("sum(r**2 + a**2)", "minimize", [1, -2, 4, 3, 3, 3]),
        ("a**2 + 4 * (b - x)**2 - 7", "minimize", [3, -14]),
        ("hypot(size, x)", "minimize", [3, -2, 5]),
        ("(2 * size)**2 + total / 4", "minimize", [6, -4, 0.5, -1, 2]),
        ("20 * log10(total**0.5)", "minimize", [1, -2, 4]),
        ("total + sum((v - 2)**2)", "minimize", [1, -2, 4, -1, 5]),
        ("abs(a - 1)", "minimize", [2]),
        ("1 - total / 5", "maximize", [1, -2, 4]),
        ("-a**2 - b**2", "maximize", [3, -2]),
        ("-2 * size", "maximize", [3, -2]),
    ],
)
def test_the_residuals_of_a_sum_of_squares_are_found(formula, sense, expected):
    problem = problem_of(formula, sense, constraints={"r": {"max": 9, "count": 3}})
    evaluation = problem.evaluation(Trial(1, DESIGN), Outcome("ok", OUTPUTS))
    for form in (evaluation, problem.flatten(evaluation)):
        assert SumOfSquares.of(problem).residuals(form) == pytest.approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        *("a", "3", "a**2 - b**2", "a**2 + b", "a * total", "-total", "1 / total", "total**-1", "a**3"),
        *("size + abs(x)", "sum(abs(r))", "max(r**2)", "sum([1, -1, 1] * r**2)", "cos(total)", "a * b"),
        *("log(total, 0.5)", "(total - 5)**3"),
    ],
)
def test_other_formulas_are_not_taken_for_one(formula):
    assert SumOfSquares.of(problem_of(formula)) is None


def test_a_maximised_sum_and_a_plain_output_are_not_taken_for_one():
    assert SumOfSquares.of(problem_of("total", "maximize")) is None
    assert SumOfSquares.of(Problem(VARIABLES, {"a": "minimize"})) is None


def test_one_of_several_objectives_must_be_named():
    problem = Problem(VARIABLES, {"total": "minimize", "a": "minimize"}, formulas=HELPERS)
    assert SumOfSquares.of(problem) is None
    assert SumOfSquares.of(problem, "total") is not None


def test_weighted_misfits_of_curves_give_residuals_whose_squares_add_up_to_the_objective():
    curves = {
        "one": {"x": "t", "y": "r", "measured": {"x": [0, 1, 2], "y": [0, 0, 0], "sigma": 2}},
        "two": {"x": "t", "y": "r", "measured": {"x": [0.5, 2], "y": [1, 1]}},
    }
    problem = problem_of("one**2 + 3 * two**2", curves=curves)
    evaluation = problem.evaluation(Trial(1, DESIGN), Outcome("ok", OUTPUTS | {"t": [0.0, 1.0, 2.0]}))
    residuals = SumOfSquares.of(problem).residuals(evaluation)
    assert len(residuals) == 5
    assert residuals @ residuals == pytest.approx(evaluation.outputs["f"])
