"""No method proposes a design that breaks a limit on a formula of variables alone."""

import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import mpp_dist as mpp
from mpp_dist.problem.projection import Projection
from mpp_dist.surrogate.exact_outputs import ExactOutputs
from mpp_dist.surrogate.fitting import FitEffort, GroupedFitter
from mpp_dist.surrogate.training_data import TrainingData

BOTH = {"f": "minimize", "g": "minimize"}
SHARES = {"x": {"min": 0, "max": 1, "count": 5}}
MIXTURE = {"total": "sum(x)", "lead": "x[0] - 2 * x[1]"}, {"total": {"equals": 1}, "lead": {"min": 0.05}}


def declared(variables, formulas, constraints, objectives=BOTH):
    return mpp.Problem(variables, objectives, constraints, formulas=formulas)


def is_mixture(x):
    return abs(math.fsum(x) - 1) < 1e-10 and x[0] - 2 * x[1] >= 0.05 - 1e-15


def simulate(design):
    x = np.array(design["x"], dtype=float)
    return {"f": ((x - 0.1) ** 2).sum(), "g": ((x - np.linspace(0, 1, len(x))) ** 2).sum()}


def search(problem, budget, function=simulate, **settings):
    optimizer = mpp.Optimizer(problem, budget=budget, seed=1, **settings)
    while not optimizer.done:
        for trial in list(itertools.islice(iter(optimizer.ask, None), 3)):
            optimizer.tell(trial.id, function(trial.design))
    assert optimizer._search.model_error is None
    return optimizer


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "paper", "sample"])
def test_five_fractions_sum_to_one_in_each_of_100_simulations(method):
    evaluations = search(declared(SHARES, *MIXTURE), 100, method=method).evaluations
    assert len({tuple(e.design["x"]) for e in evaluations}) == 100
    assert all(is_mixture(e.design["x"]) and e.feasible for e in evaluations)


KINDS = {
    "steps": (declared({"x": SHARES["x"] | {"step": 0.05}}, *MIXTURE), is_mixture),
    "no tolerance": (
        declared(SHARES, {"total": "sum(x)"}, {"total": {"equals": 1, "tolerance": 0}}),
        lambda x: sum(round(each * 1e12) for each in x) == 10**12,
    ),
    "integers": (
        declared({"x": mpp.Integer(0, 99, count=3)}, {"a": "sum(x * [3, 5, 7])"}, {"a": {"equals": 331}}),
        lambda x: 3 * x[0] + 5 * x[1] + 7 * x[2] == 331,
    ),
    "choices": (
        declared({"x": mpp.Choice([8, 1, 3, 2], count=9)}, {"a": "sum(x)"}, {"a": {"min": 14, "max": 15}}),
        lambda x: 14 <= sum(x) <= 15,
    ),
    "a sphere, on a log scale": (
        declared({"x": mpp.Real(1e-3, 10, scale="log", count=4)}, {"a": "sum(x**2)"}, {"a": {"equals": 2}}),
        lambda x: abs(sum(each**2 for each in x) - 2) <= 2e-4,
    ),
    "a domain": (
        declared(SHARES, {"a": "log(x[0] - x[1] - 0.7)"}, {"a": {"max": -2}}),
        lambda x: 0.7 < x[0] - x[1] <= 0.7 + math.exp(-2),
    ),
    "a large ordered list": (
        declared(
            {"x": mpp.Real(0, 1, count=60)}, {"a": "x[1:] - x[:-1]"}, {"a": {"min": 0.002, "count": 59}}
        ),
        lambda x: min(np.diff(x)) >= 0.002,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "paper"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_limit_is_kept(kind, method):
    problem, is_met = KINDS[kind]
    designs = [e.design["x"] for e in search(problem, 18, method=method).evaluations]
    assert len(set(map(tuple, designs))) == 18
    assert [x for x in designs if not is_met(x)] == []


def test_a_projection_is_the_nearest_point():
    points = np.random.default_rng(0).random((20, 5))
    moved = Projection(declared(SHARES, {"total": "sum(x)"}, {"total": {"equals": 1}}))(points)
    # The nearest point of the simplex lowers every coordinate by one amount, as far as zero.
    shifts = ((np.cumsum(-np.sort(-points), axis=1) - 1) / np.arange(1, 6)).max(axis=1, keepdims=True)
    assert moved == pytest.approx(np.maximum(points - shifts, 0), abs=2e-6)


@pytest.mark.slow
def test_an_exact_objective_on_an_exact_limit_is_optimised_at_once():
    formulas = {"f": "sum(x * [5, 4, 3, 2, 1])", "size": "sum(x**2)"}
    problem = declared({"x": mpp.Real(-1, 1, count=5)}, formulas, {"size": {"max": 1}}, {"f": "minimize"})
    assert search(problem, 16, lambda _: {}).front[0].outputs["f"] < -0.999 * math.sqrt(55)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["guided", "paper"])
def test_the_corner_of_two_limits_is_not_simulated_again_with_other_last_digits(method):
    formulas, limits = {"a": "x[0] + x[1]", "b": "x[0] - x[1]"}, {"a": {"max": 1}, "b": {"max": 0.2}}
    problem = declared({"x": mpp.Real(0, 1, count=2)}, formulas, limits, {"f": "maximize"})
    optimizer = search(problem, 40, lambda design: {"f": 2 * design["x"][0] + design["x"][1]}, method=method)
    points = np.array([e.design["x"] for e in optimizer.evaluations])
    assert optimizer.front[0].design["x"] == pytest.approx([0.6, 0.4], abs=1e-5)
    assert pdist(points).min() > 1e-8 and (points.sum(axis=1) <= 1).all()


def test_a_large_model_has_the_formulas_true_values_and_slopes():
    variables = {"x": mpp.Real(1, 2, count=58), "k": mpp.Choice([3, 1]), "t": mpp.Choice([4, 1, 2])}
    problem = declared(variables, {"f": "k * sum(x**2)", "a": "t * x[0]"}, {"a": {"max": 5}, "h": {"min": 0}})
    exact, rng = ExactOutputs(problem), np.random.default_rng(0)
    space = exact.formulas.space
    points = space.snap(rng.random((21, 60)))
    f, a = exact.formulas.at(points).T
    values = np.column_stack([f, points[:, 0], a, points[:, 1]])
    data = TrainingData.empty(problem.flat).extended(points[1:], values[1:])
    model, design = (
        GroupedFitter(exact).fit(data, FitEffort(steps=1)).model,
        space.design(space.decode(points[:1])[0]),
    )
    mean, _, gradient = model.differentiate(model.features.encoded(points[:1]))
    assert (len(exact.modelled.output_names), len(mean)) == (3, 4)
    assert mean == pytest.approx(model.predict(points[:1])[0][:, 0])
    truth = design["k"] * sum(each**2 for each in design["x"]), design["t"] * design["x"][0]
    assert [model.warps[row].backward(mean[row]) for row in (0, 2)] == pytest.approx(truth)
    slopes = gradient(np.array([model.warps[0].unit, 0, 0, 0]), np.ones(4) * [1, 0, 1, 0])
    assert slopes == pytest.approx([*(2 * design["k"] * np.array(design["x"])), 0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "formulas", "constraints", "message"),
    [
        (
            SHARES,
            MIXTURE[0] | {"pair": "x[2] + x[3]", "last": "x[4]"},
            MIXTURE[1] | {"pair": {"min": 1.2}, "last": {"max": 0.5}},
            "no design was found that meets total = 1 and pair >= 1.2 together with the values that x may",
        ),
        (SHARES, {"a": "x[0] - x[1]"}, {"a": {"min": 2}}, r"meets a >= 2 with .* \(the nearest is 1\)"),
        (
            {"x": mpp.Integer(0, 9, count=3)},
            {"a": "2 * sum(x)"},
            {"a": {"equals": 7}},
            "no design meets a = 7",
        ),
        (SHARES, {"a": "sqrt(x[0] - 2)"}, {"a": {"min": 0}}, "it can't be computed for any"),
    ],
)
def test_limits_that_conflict_are_named_before_any_trial(variables, formulas, constraints, message):
    with pytest.raises(mpp.StudyError, match=message):
        mpp.Optimizer(declared(variables, formulas, constraints), budget=10)


def test_the_baseline_goes_first_unless_it_breaks_a_limit():
    problem, x = declared(SHARES, *MIXTURE), [0.25, 0.1, 0.35, 0.2, 0.1]
    assert mpp.Optimizer(problem, budget=9, baseline={"x": x}).ask() == mpp.Trial(1, {"x": x})
    with pytest.raises(mpp.StudyError, match=r"baseline: total is 1\.25, above its max"):
        mpp.Optimizer(problem, budget=9, baseline={"x": [0.5, *x[1:]]})


def surveyed(problem, budget, **settings):
    optimizer = search(problem, budget, lambda _: {"y": 1}, **settings)
    assert optimizer.front == optimizer.archive == []
    return [e.design for e in optimizer.evaluations], optimizer.stop_reason


def test_a_sample_fills_the_space_and_needs_no_objective():
    points = np.array([design["x"] for design in surveyed(mpp.Problem(SHARES), 64, method="sample")[0]])
    assert (np.sort(points * 64, axis=0).astype(int) == np.arange(64)[:, None]).all()
    assert qmc.discrepancy(points) < 0.5 * qmc.discrepancy(np.random.default_rng(0).random((64, 5)))
    with pytest.raises(mpp.StudyError, match=r'objectives: is missing or empty; .* method = "sample"'):
        mpp.Optimizer(mpp.Problem(SHARES), budget=64)


def test_a_sample_of_a_simplex_is_about_uniform():
    problem = declared(SHARES, {"total": "sum(x)"}, {"total": {"equals": 1}}, {})
    shares = np.array([design["x"] for design in surveyed(problem, 512, method="sample")[0]]).ravel()
    for limit in (0.01, 0.1, 0.3, 0.6):
        assert (shares > limit).mean() == pytest.approx((1 - limit) ** 4, abs=0.02)


GRID = {"a": mpp.Real(0.01, 1, scale="log"), "b": mpp.Real(0, 0.3, step=0.1), "c": mpp.Choice(["p", "q"])}


def test_a_grid_has_every_combination_in_order():
    designs, reason = surveyed(mpp.Problem(GRID), 30, method="grid", levels=3)
    combinations = itertools.product([0.01, 0.1, 1], [0, 0.1, 0.2, 0.3], "pq")
    assert ([tuple(each.values()) for each in designs], reason) == (
        list(combinations),
        "the grid is complete",
    )


def test_a_grid_needs_a_budget_only_for_the_points_within_the_limits():
    problem = declared(
        {"x": mpp.Real(0, 1, step=0.1, count=3)}, {"a": "sum(x)"}, {"a": {"min": 1, "max": 1}}, {}
    )
    tenths = [[i / 10 for i in each] for each in itertools.product(range(11), repeat=3) if sum(each) == 10]
    assert [design["x"] for design in surveyed(problem, 66, method="grid")[0]] == tenths
    with pytest.raises(mpp.StudyError, match="budget: is 65, but the grid has 66 points within the limits"):
        surveyed(problem, 65, method="grid")


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (mpp.Problem(GRID), {"levels": 4}, r"budget: is 24, but the grid has 32 points \(4 × 4 × 2\)"),
        (mpp.Problem(GRID), {"levels": 3, "baseline": {"a": 0.5, "b": 0, "c": "p"}}, "baseline is not one"),
        (mpp.Problem({"x": mpp.Real(0, 1, count=1000)}), {}, "about 1e699 points"),
        (declared(SHARES, *MIXTURE), {"levels": 1000}, "too many to test against the limits"),
        (declared(SHARES, {"a": "x[0]"}, {"a": {"equals": 0.3}}), {}, "none of the grid's 3,125 points"),
        (mpp.Problem(GRID), {"levels": 1}, "levels: expected greater than or equal to 2"),
        (mpp.Problem(GRID), {"levels": 3, "method": "sample"}, "levels: belongs to a grid"),
    ],
)
def test_a_grid_that_cannot_be_run_is_refused(problem, settings, message):
    with pytest.raises(mpp.StudyError, match=message):
        mpp.Optimizer(problem, budget=24, **{"method": "grid"} | settings)
