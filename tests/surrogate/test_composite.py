"""Formulas of outputs are computed on the models of those outputs."""

import math

import numpy as np
import pytest

from mpp_dist import Optimizer, Problem
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem.space import Space
from mpp_dist.surrogate.composite.plan import Planner
from mpp_dist.surrogate.composite.sources import COMPONENTS, Source
from mpp_dist.surrogate.exact_outputs import ExactOutputs
from mpp_dist.surrogate.fitting import FitEffort, GroupedFitter, SeparateFitter
from mpp_dist.surrogate.training_data import TrainingData

INF = math.inf
VARIABLES = {"x": {"min": 1, "max": 2, "count": 2}, "k": {"choices": [0, 1]}}


def limited(text, **limit):
    return Problem(VARIABLES, {"cost": "minimize"}, {"g": limit}, formulas={"g": text})


def linear(design):
    u, v = design["x"]
    outputs = {"cost": u + v, "a": u - v, "b": u + 2 * v - 4.5, "s": [u, 3 - u, 2 * v - 1.5]}
    return outputs | {"long": (u + np.linspace(-2, 2, 300) * v).tolist()}


def read(problem, simulate=linear, count=16, status=lambda row: "ok"):
    """Return a planner that has read some random designs' results, with their points and evaluations."""
    space = Space(problem)
    points = space.snap(np.random.default_rng(0).random((count, len(space.names))))
    designs = [space.design(key) for key in space.decode(points)]
    evaluations = [
        problem.flatten(problem.evaluation(Trial(row, design), Outcome(status(row), simulate(design))))
        for row, design in enumerate(designs)
    ]
    planner = Planner(problem)
    planner.update(evaluations)
    return planner, points, evaluations


def fitted(problem, fitter=SeparateFitter, **how):
    planner, points, _ = read(problem, **how)
    data = TrainingData.empty(planner.plan.flat).extended(points, np.array(planner.rows))
    return fitter(ExactOutputs(problem, planner.plan.flat), planner.plan).fit(data, FitEffort(steps=2))


@pytest.mark.parametrize(
    ("text", "limit", "expected"),
    [
        ("max(s)", {"max": 2}, [(-INF, 2)] * 3),
        ("min(a, min(s))", {"min": 0}, [(0, INF)] * 4),
        ("1 - max(a, b) / 4", {"min": 0.5}, [(-INF, 2)] * 2),
        ("2 * max(abs(s)) + 1", {"max": 5}, [(-2, 2)] * 3),
        ("6 / max(s)", {"min": 3}, [(-INF, 2)] * 3),
        ("-min([a, 2 * b, 7])", {"max": 1}, [(-1, INF), (-0.5, INF)]),
        ("max(a, b)", {"min": 0, "max": 1}, [(-INF, 1), (-INF, 1), (0, INF)]),
        ("max(abs(long))", {"max": 5}, [(-INF, 5)] * 128 + [(-5, INF)] * 128),
        ("max(s)", {"min": 2}, [(2, INF)]),
        ("2 * a", {"max": 1}, [(-INF, 1)]),
    ],
)
def test_a_limit_is_split_into_terms_that_allow_the_same_designs(text, limit, expected):
    planner, _, evaluations = read(limited(text, **limit))
    flat = planner.plan.flat
    assert list(flat.limits[1:]) == expected
    violations = flat.array_violations(np.array(planner.rows)[:, : len(flat.limits)])
    assert (violations == 0).all(axis=1).tolist() == [each.feasible for each in evaluations]


def proposals(problem, simulate, count):
    optimizer, designs = Optimizer(problem, budget=count, seed=1), []
    while not optimizer.done:
        trial = optimizer.ask()
        designs.append(trial.design)
        optimizer.tell(trial.id, simulate(trial.design))
    return designs


def test_a_limit_on_a_max_gives_the_proposals_of_limits_on_its_terms():
    terms = Problem(VARIABLES, {"cost": "minimize"}, {"s": {"max": 1.7, "count": 3}})
    assert proposals(limited("max(s)", max=1.7), linear, 7) == proposals(terms, linear, 7)


FORMULAS = [
    "hypot(a, b)",
    "max(s) / x[1] + [3, 5][k] * a",
    "sqrt(sum(2 * (long - 1)**2) / len(long))",
    "sum([a, b, x[0]][1:] * s[:2]) - min(a, b)**2",
    "min(long) * long[7]",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_of_simple_outputs_is_predicted_closely_with_its_true_slopes(text):
    problem = Problem(VARIABLES, {"f": "minimize"}, {"cost": {"max": 9}}, formulas={"f": text})
    model = fitted(problem, GroupedFitter, count=24).model
    _, points, evaluations = read(problem, count=40)
    truth = np.array([each.outputs["f"] for each in evaluations])
    for mean in (model.mean(points), model.predict(points)[0]):
        assert model.warps[0].backward(mean[0]) == pytest.approx(truth, abs=0.01 * truth.std())

    at, weights = model.features.encoded(points[-1:]), np.array([[1.0, 0.5], [2.0, -1.0]])
    mean, _, gradient = model.differentiate(at)
    assert mean == pytest.approx(model.predict(points[-1:])[0][:, 0], abs=1e-6)
    for axis, slope in enumerate(gradient(*weights)):
        ends = [
            model.differentiate(model.features.with_numbers(at.plain + step * np.eye(2)[axis], at.codes))[:2]
            for step in (1e-4, -1e-4)
        ]
        assert slope == pytest.approx((weights * np.subtract(*ends)).sum() / 2e-4, rel=0.02, abs=1e-3)


def test_the_deviation_of_a_sum_is_that_of_its_independent_terms():
    def wavy(design):
        return {"cost": design["x"][0], "a": math.sin(9 * design["x"][0]), "b": math.sin(9 * design["x"][1])}

    model, points = fitted(limited("a + b", max=0), simulate=wavy, count=4).model, np.full((1, 3), 0.3)
    terms = Problem(VARIABLES, {"cost": "minimize"}, {"a": {"max": 5}, "b": {"max": 5}})
    apart = fitted(terms, simulate=wavy, count=4).model
    units = [warp.unit for warp in apart.warps[1:]]
    expected = np.hypot(*apart.predict(points)[1][1:, 0] * units)
    assert model.predict(points)[1][1, 0] * model.warps[1].unit == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("length", [100, 10_000])
def test_a_curve_of_any_length_has_a_few_sources_that_keep_its_misfit(length):
    x = np.linspace(0, 1, length)
    curve = {"x": "t", "y": "y", "measured": {"x": x, "y": np.cos(40 * x), "sigma": 0.5}}
    problem = Problem(VARIABLES, {"misfit": "minimize"}, curves={"misfit": curve})

    def simulate(design):
        t = np.linspace(0, 1, int(100 * design["x"][1]))
        return {"t": t.tolist(), "y": np.sin(30 * design["x"][0] * t).tolist()}

    planner, _, evaluations = read(problem, simulate)
    (source,) = planner.plan.sources
    modelled = source.modelled(np.array(planner.rows)[:, 1:], 10)
    assert modelled.shape == (16, COMPONENTS + 1)
    misfits = np.linalg.norm(modelled, axis=1) / length**0.5
    assert misfits == pytest.approx([each.outputs["misfit"] for each in evaluations])


@pytest.mark.parametrize("value", ["text", None, [1.0, math.nan], [1.0]])
def test_a_source_that_is_not_the_expected_numbers_reads_as_missing(value):
    assert Source("s", lambda values: values["s"], 2, 2).read({"s": value}) is None


def test_a_list_whose_length_varies_leaves_the_value_to_be_modelled_however_the_results_arrive():
    problem = limited("max(s)", max=2)
    planner, _, evaluations = read(problem, lambda design: linear(design) | {"s": [1.0] * (2 + design["k"])})
    assert planner.plan.flat.output_names == ("cost", "g") and not planner.plan.followed
    stepwise = Planner(problem)
    for count in range(len(evaluations) + 1):
        stepwise.update(evaluations[:count])
    assert np.array_equal(stepwise.rows, planner.rows)


def test_a_negative_divisor_ends_the_split_of_a_safety_factor():
    planner, _, _ = read(limited("1 / max(a, b)", min=2))
    assert planner.plan.flat.output_names == ("cost", "g") and planner.plan.followed


def test_a_formula_that_is_undefined_at_many_samples_is_modelled_itself():
    def close(design):
        a = math.sin(40 * design["x"][0] * design["x"][1])
        return {"cost": design["x"][0], "a": a, "b": a - 1e-6 * design["x"][1]}

    problem = limited("log(a - b)", max=0)
    model = fitted(problem, simulate=close).model
    predicted = model.warps[1].backward(model.mean(np.full((1, 3), 0.5))[1, 0])
    assert predicted == pytest.approx(math.log(1.5e-6), abs=0.05)


def test_screened_results_teach_the_sources_that_they_have():
    problem = limited("hypot(a, b)", max=1)
    rows = iter(range(16))

    def staged(design):
        return {name: linear(design)[name] for name in (("a",) if next(rows) > 3 else ("cost", "a", "b"))}

    planner, _, _ = read(problem, staged, status=lambda row: "screened" if row > 3 else "ok")
    assert np.isfinite(planner.rows).sum(axis=0).tolist() == [4, 4, 16, 4]
    rows = iter(range(16))
    surrogates = fitted(problem, simulate=staged, status=lambda row: "screened" if row > 3 else "ok")
    assert surrogates.columns.tolist() == [0, 1]
    assert np.isfinite(surrogates.model.predict(np.full((1, 3), 0.5))).all()
