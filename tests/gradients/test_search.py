import itertools

import numpy as np
import pytest

from mpp_dist import Problem
from mpp_dist.search.guided.model_search import ModelSearch
from mpp_dist.search.strategy import Streams
from mpp_dist.surrogate.gradients import chain_rule
from tests.gradients.solving import BOWL, CENTRE, best, bowl
from tests.search.guided.solving import run

pytestmark = pytest.mark.slow


def test_inexact_missing_and_diverged_gradients_find_an_optimum_in_fewer_simulations_than_variables():
    rng, factors = np.random.default_rng(0), itertools.cycle([1, np.nan, 1, 1, -1e9, 1, np.nan])

    def simulate(design):
        outputs = bowl(design)
        return outputs | {"df": outputs["df"] * rng.normal(1, 0.05, 20) * next(factors)}

    assert best(BOWL, simulate, 16) < 1e-3


def test_gradients_pass_through_a_formula_of_a_list_and_beside_an_integer():
    problem = Problem(
        {"ribs": {"min": 0, "max": 3, "type": "integer"}, "x": {"min": 0, "max": 1, "count": 20}},
        {"worst": "minimize"},
        formulas={"worst": "max(drag) + 0.1 * ribs"},
        gradients={"drag": "d_drag"},
    )

    def simulate(design):
        away = np.array(design["x"]) - CENTRE + [[0.1], [-0.1]]
        return {"drag": (away**2).sum(axis=1), "d_drag": 2 * away}

    assert best(problem, simulate, 9) < 0.2 + 0.02


def test_gradients_with_the_wrong_sign_are_dropped():
    problem = Problem({"x": {"min": 0, "max": 1, "count": 2}}, {"f": "minimize"}, gradients={"f": "df"})

    def simulate(design):
        away = np.array(design["x"]) - 0.3
        return {"f": away @ away, "df": -2 * away}

    with pytest.warns(UserWarning, match="gradients disagree"):
        assert best(problem, simulate, 16) < 1e-3


def test_a_proposal_follows_from_the_results_alone_and_reads_few_of_their_gradients(monkeypatch):
    search = run(BOWL, bowl, 80, method="sample")._search
    table, read = search._table, []
    original = chain_rule.read_gradients
    monkeypatch.setattr(chain_rule, "read_gradients", lambda *given: read.append(1) or original(*given))

    def choice(*counts):
        models = ModelSearch(table, "normal", lambda points: points)
        keys = [models.choose(table.arrived[:count], [], 0.5, None, Streams(2, count)) for count in counts]
        assert models.error is None
        return keys[-1]

    fresh = choice(80)
    assert 0 < len(read) < 45
    assert choice(30, 80) == fresh


def test_a_design_that_many_limits_hold_is_found_closely():
    sums = np.tri(20)
    problem = Problem(
        BOWL.variables,
        BOWL.objectives,
        {"spare": {"min": 0, "count": 20}},
        gradients={"f": "df", "spare": "d_spare"},
    )

    def simulate(design):
        away, prices = np.array(design["x"]) - CENTRE, sums.sum(axis=0)
        return {"f": prices @ away, "df": prices, "spare": sums @ away, "d_spare": sums}

    assert best(problem, simulate, 8) < 0.02
