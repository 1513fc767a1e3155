"""Chances and statistics, against values that are known in closed form."""

import math
import random
from statistics import NormalDist

import numpy as np
import pytest

from mpp_dist import Problem
from mpp_dist.problem.tables.scatter import scattered_copies
from mpp_dist.surrogate.uncertainty.chances import UNKNOWN, scatter_effects
from mpp_dist.surrogate.uncertainty.estimates import estimates
from tests.scatter.support import evaluated, results

CDF = NormalDist().cdf
X = {"x": {"min": 0, "max": 10, "scatter": 0.3}}
LOAD = {"load": {"mean": 10, "scatter": 0.4}}
COST = {"cost": "minimize"}


def linear(x, load=10.0):
    return {"cost": x, "stress": load - x}


def limited(probability, most=7.0, **tables):
    return Problem(X, COST, {"stress": {"max": most, "probability": probability}}, **tables)


@pytest.mark.parametrize(
    ("formula", "limit", "scatter", "risk"),
    [
        ("u[0] + u[1]", {"max": 3 * 2**0.5}, 1, CDF(-3)),
        ("u[0] + u[1] + u[2] + u[3]", {"max": 2 * 5}, 1, CDF(-5)),
        ("u[0] + u[1]", {"min": -3 * 2**0.5, "max": 3.2 * 2**0.5}, 1, CDF(-3) + CDF(-3.2)),
        ("max(u)", {"max": 3.5}, 1, 1 - CDF(3.5) ** 4),
        ("abs(u[0] - u[1])", {"max": 3.5 * 2**0.5}, 1, 2 * CDF(-3.5)),
        ("u[0] ** 2 + u[1] ** 2", {"max": 14}, 1, math.exp(-7)),
        ("max(u[0] + 1, 4 * min(u[1], u[2]))", {"max": 6}, 1, CDF(-1.5) ** 2),
        # No single input has any effect. The risk is the integral of the Bessel function K₀ / π.
        ("u[0] * u[1]", {"max": 4}, 1, 0.00323),
        ("u[0] + u[1]", {"max": 1.9}, {"uniform": 1}, 0.1**2 / 8),
    ],
)
def test_a_far_tail_is_right_whatever_its_shape(formula, limit, scatter, risk):
    problem = Problem(
        {"u": {"min": -1, "max": 1, "count": 4, "scatter": scatter}},
        COST,
        {"gap": limit | {"probability": 1 - 1.5 * risk}},
        formulas={"gap": formula},
    )
    designs = [{"u": [step / 10] * 4} for step in range(5)]
    (effects,) = scatter_effects(
        problem, evaluated(problem, lambda u: {"cost": sum(u)}, designs), designs[:1]
    )
    chance = effects["gap"].chance
    assert 1 - chance.value == pytest.approx(risk, rel=0.15)
    assert chance.low <= 1 - risk <= chance.high and chance.supported


def test_a_design_on_its_limit_is_not_recommended_once_it_scatters():
    plain = Problem({"x": {"min": 0, "max": 10}}, COST, {"stress": {"max": 7}})
    run = evaluated(plain, linear, [{"x": round(3.01 + step / 4, 2)} for step in range(-8, 16)])
    assert plain.front(estimates(plain, run))[0].design == {"x": 3.01}
    problem = limited(0.99)
    found = estimates(problem, map(problem.rejudged, run))
    assert found[8].chances["stress"].value == pytest.approx(CDF(0.01 / 0.3), abs=0.01)
    (best,) = problem.front(found)
    assert best.design == {"x": 3.76} and best.values == {"cost": 3.76, "stress": 6.24} and not best.errors
    assert 1 - best.chances["stress"].value == pytest.approx(CDF(-0.76 / 0.3), rel=0.05)
    assert estimates(problem, random.Random(1).sample(run, len(run))) == found


def test_the_twins_of_a_converged_search_do_not_sway_the_chances():
    def curved(x):
        return {"cost": x, "stress": 30 / (1 + x) + math.sin(x)}

    problem, designs = limited(0.99), [{"x": x} for x in (4, 0, 1, 2, 3, 5, 7, 9)]
    twins = [{"x": (40_000 + step) / 10_000} for step in range(1, 30)]
    few, many = (estimates(problem, evaluated(problem, curved, each)) for each in (designs, designs + twins))
    assert many[0].chances["stress"][:3] == pytest.approx(few[0].chances["stress"][:3]) and len(many) == 37


def test_a_limit_without_a_probability_holds_nominally_and_still_has_its_chance():
    problem = limited(None, uncertain=LOAD)
    (found,) = estimates(problem, results(problem, linear, {"x": 3.25}))
    assert found.feasible and found.chances["stress"].value == pytest.approx(CDF(0.5), abs=0.01)


@pytest.mark.parametrize(("probability", "supported"), [(0.99, True), (0.999999, False)])
def test_thirty_results_cannot_vouch_for_six_nines(probability, supported):
    problem = limited(probability, uncertain=LOAD)
    (found,) = estimates(problem, results(problem, linear, {"x": 5.5}, count=30))
    assert found.chances["stress"].supported is supported


def test_a_tail_far_beyond_all_results_is_not_supported():
    problem = limited(0.99)
    run = evaluated(problem, linear, [{"x": (39 + step) / 10} for step in range(25)])
    found = [each.chances["stress"].supported for each in estimates(problem, run)]
    assert not found[0] and found[-1]


@pytest.mark.parametrize("seed", range(4))
def test_a_model_that_has_missed_a_resonance_promises_no_more_than_is_true(seed):
    def resonant(x, a, b, c, d, e):
        return {"cost": x, "stress": np.exp(0.2 * (d + e)) / np.hypot(0.5, 1 + 0.3 * (a - b + c)) - x}

    inputs, rng = {name: {"mean": 0, "scatter": 1} for name in "abcde"}, np.random.default_rng(seed)
    problem = Problem(
        {"x": {"min": 0, "max": 3}}, COST, {"stress": {"max": 1, "probability": 0.99}}, uncertain=inputs
    )
    parts = [[rng.uniform(0, 3), *rng.normal(0, 1.2, 5).tolist()] for _ in range(40)]
    run = evaluated(problem, resonant, [dict(zip("xabcde", part, strict=True)) for part in parts])
    (effects,) = scatter_effects(problem, run, [problem.design({"x": 1.75})])
    true = (resonant(1.75, *rng.standard_normal((5, 100_000)))["stress"] <= 1).mean()
    assert effects["stress"].chance.low <= true


def test_a_tail_in_which_the_solver_fails_is_not_supported():
    problem = limited(0.99)
    run = evaluated(problem, lambda x: x > 3.5 and linear(x), [{"x": step / 5} for step in range(50)])
    (best,) = problem.front(estimates(problem, run))
    assert not best.chances["stress"].supported


@pytest.mark.parametrize("count", [1, 12])
def test_nothing_is_claimed_from_too_few_results_or_of_an_input_that_never_varied(count):
    problem = limited(0.99, uncertain=LOAD)
    run = evaluated(problem, linear, [problem.design({"x": 9 - step / 4}) for step in range(count)])
    assert all(each.chances == {"stress": UNKNOWN} and not each.feasible for each in estimates(problem, run))


def test_confirming_copies_are_data_and_never_candidates():
    problem = limited(0.99, uncertain=LOAD)
    run = evaluated(problem, linear, [problem.design({"x": x}) for x in (4.5, 2, 6, 8)])
    copies = [*scattered_copies(problem, run[0].design, 30, [1]), {"x": -50.0, "load": 10.0}]
    found = estimates(problem, run + evaluated(problem, linear, copies, first=5, confirms=1))
    assert [each.id for each in found] == [1, 2, 3, 4]
    assert 1 - found[0].chances["stress"].value == pytest.approx(CDF(-3), rel=0.1)


def test_each_item_of_a_list_has_its_chance_and_a_formula_may_use_an_uncertain_input():
    problem = Problem(
        X,
        COST,
        {"use": {"max": 7, "count": 2, "probability": 0.9}},
        formulas={"use": "load - strength"},
        uncertain=LOAD,
    )
    run = results(problem, lambda x, load: {"cost": x, "strength": [x, x + 0.5]}, {"x": 3.5})
    (found,) = estimates(problem, run)
    values = {name: chance.value for name, chance in found.chances.items()}
    assert values == pytest.approx({"use_1": CDF(1), "use_2": CDF(2)}, abs=0.01) and not found.feasible


def test_a_statistic_takes_the_place_of_the_simulated_value_with_an_error():
    goals = {"mean": "mean", "high": 0.95, "low": 0.05, "plain": "nominal"}
    problem = Problem(X, {name: {"goal": "minimize", "statistic": each} for name, each in goals.items()})
    run = evaluated(problem, lambda x: dict.fromkeys(goals, x * x), [{"x": 2 + n / 4} for n in range(-6, 12)])
    found = estimates(problem, run)[6]
    true = {"mean": 4.09, "high": (2 + 0.3 * 1.645) ** 2, "low": (2 - 0.3 * 1.645) ** 2, "plain": 4}
    assert found.values == pytest.approx(true, rel=0.005)
    assert found.errors.keys() == {"mean", "high", "low"} and all(
        0 < each < 0.2 for each in found.errors.values()
    )


def test_the_shares_of_the_variance_show_which_scatter_matters_even_without_objectives():
    problem = Problem(X, {}, {"stress": {"max": 7, "count": 1}}, uncertain=LOAD)
    run = results(problem, lambda x, load: {"stress": [load - x]}, {"x": 1})
    (effects,) = scatter_effects(problem, run, [problem.design({"x": 4})])
    assert effects["stress_1"].deviation == pytest.approx(0.5, rel=0.01)
    assert effects["stress_1"].shares == pytest.approx({"x": 0.36, "load": 0.64}, abs=0.01)
    assert effects["stress_1"].chance.value == pytest.approx(CDF(2), abs=0.003)
