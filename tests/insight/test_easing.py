"""What easing gains, against problems whose eased optimum is known."""

import tomllib

import pytest

from benchmarks.insight.samples import sampled
from mpp_dist import Integer, Problem, Real, load
from mpp_dist.insight.easing import Easing, eased_bound
from mpp_dist.report import model_data
from tests.run.fabricate import fabricate

RANGE = {"min": 0.1, "max": 2}


def easings(directory, problem, simulate, optimum):
    """Return the easings of a run of sampled designs and `optimum`, by name and side."""
    designs = [*(e.design for e in sampled(problem, simulate, 40, 1)), optimum]
    run = fabricate(directory, problem, [(design, simulate(design)) for design in designs])
    return {(each["name"], each["side"]): each for each in model_data(load(run))["easings"]}


def gain(easing):
    return {change["name"]: change["by"] for change in easing["changes"]}


@pytest.mark.slow
def test_a_limit_and_a_bound_gain_what_their_multipliers_say(tmp_path):
    variables = dict.fromkeys(["x", "y", "z", "idle"], RANGE)
    problem = Problem(variables, {"profit": "maximize"}, {"load": {"min": 2}})

    def simulate(d):
        return {"profit": 3 * d["z"] - d["x"] ** 2 - d["y"] ** 2, "load": d["x"] + d["y"]}

    found = easings(tmp_path, problem, simulate, {"x": 1, "y": 1, "z": 2, "idle": 2})
    assert set(found) == {("load", "min"), ("z", "max"), ("idle", "max")}
    assert (found["load", "min"]["edit"], found["z", "max"]["value"]) == ("load = { min = 1.9 }", 2.2)
    assert gain(found["load", "min"])["profit"] == pytest.approx(2 - 1.9**2 / 2, rel=0.05)
    assert gain(found["z", "max"])["profit"] == pytest.approx(0.6, rel=0.05)
    assert gain(found["idle", "max"]) == {"profit": 0}


@pytest.mark.slow
def test_another_limit_cuts_the_gain_short_and_the_other_objective_is_held(tmp_path):
    problem = Problem(
        {"x": RANGE, "z": RANGE},
        {"a": "minimize", "b": "minimize"},
        {"reach": {"max": 2.1}},
        formulas={"reach": "z"},
    )
    found = easings(tmp_path, problem, lambda d: {"a": d["x"] - d["z"], "b": -2 * d["x"]}, {"x": 1, "z": 2})
    assert gain(found["z", "max"]) == pytest.approx({"a": -0.1, "b": -0.2}, rel=0.05)


@pytest.mark.slow
def test_a_poor_model_gives_the_edit_and_no_estimate(tmp_path):
    problem = Problem({"x": RANGE}, {"f": "minimize"})
    found = easings(tmp_path, problem, lambda d: {"f": (2 - d["x"]) * 1e6 % 1}, {"x": 2})
    assert (found["x", "max"]["doubtful"], found["x", "max"]["changes"]) == (["f"], [])


@pytest.mark.slow
def test_a_whole_step_is_taken_when_every_variable_is_coarse(tmp_path):
    problem = Problem(dict.fromkeys("mn", Integer(1, 4)), {"a": "minimize", "b": "minimize"})
    found = easings(tmp_path, problem, lambda d: {"a": d["m"], "b": 2 * d["n"]}, {"m": 1, "n": 1})
    assert gain(found["n", "min"]) == pytest.approx({"a": 0, "b": -2}, rel=0.02)


@pytest.mark.parametrize(
    ("variable", "eased"),
    [
        (Real(20, 80), (15, 85)),
        (Real(1, 60), (0.5, 65)),
        (Real(-1, -0.1, count=3, unit='"µm"'), (-1.1, -0.05)),
        (Real(1e-4, 1, scale="log"), (5e-5, 3)),
        (Real(0.3, 2, step=0.25), (0.05, 2.05)),
        (Real(0.1, 2, step=0.25), (None, 2.1)),
        (Integer(0, 6), (None, 7)),
        (Integer(2, 100, step=2, scale="log"), (None, 150)),
    ],
)
def test_an_eased_bound_keeps_its_sign_and_steps_and_its_edit_is_valid_toml(variable, eased):
    name = 'wall "thickness"'
    problem = Problem({name: variable})
    for side, value in zip(("min", "max"), eased, strict=True):
        easing = eased_bound(name, side, variable)
        assert easing == (value and Easing(name, side, value))
        if easing:
            edited = Problem(tomllib.loads(easing.edit(problem))).variables[name]
            assert edited.as_table() == variable.as_table() | {side: value}
