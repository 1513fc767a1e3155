"""`predict`'s intervals and warnings, and both commands as processes."""

import json
import re

import numpy as np
import pytest

from benchmarks.guided.problems import MAIN
from benchmarks.insight.samples import sampled
from mpp_dist import Problem, StudyError
from mpp_dist.insight import api
from mpp_dist.insight.api import prediction
from mpp_dist.insight.models import fit_models
from tests.report.runs import with_baseline
from tests.run.fabricate import fabricate
from tests.support import mpp

pytestmark = pytest.mark.slow

UNIT = {"min": 0, "max": 1}


def test_most_fresh_designs_fall_inside_the_intervals_but_not_all():
    random, shares = np.random.default_rng(0), []
    noisy = Problem({"x": UNIT}), lambda d: {"y": d["x"] + random.normal(0, 0.1)}
    tasks = [(task.problem, task.simulate) for task in MAIN if task.name in ("kursawe", "truss", "dtlz2")]
    for problem, simulate in [noisy, *tasks]:
        models = fit_models(problem, sampled(problem, simulate, 100, 1))
        fresh = sampled(problem, simulate, 300, 2)
        for name, (_, low, high) in models.intervals(models.data.points_of(fresh)).items():
            actual = np.array([evaluation.outputs[name] for evaluation in fresh])
            shares.append(np.mean((low <= actual) & (actual <= high)))
    assert 0.9 <= np.mean(shares) <= 0.99 and min(shares) > 0.85


def test_a_prediction_says_when_it_is_far_from_the_data_or_near_a_failure():
    problem = Problem({"x": UNIT, "y": UNIT, "metal": {"choices": ["tin", "zinc"]}})
    simulated = sampled(problem, lambda d: None if d["x"] < 0.1 else {"f": d["x"] + d["y"] ** 2}, 150, 1)
    simulated = [e for e in simulated if e.design["y"] < 0.5 and e.design["metal"] == "tin"]
    models = fit_models(problem, simulated)

    def answer(**changes):
        return prediction(models, {"x": 0.5, "y": 0.25, "metal": "tin"} | changes, optimised=False)["f"]

    near, far = answer(), answer(y=1.0)
    assert near["notes"] == [] and near["low"] < 0.5625 < near["high"] < near["low"] + 0.01
    assert "far from all data" in far["notes"][0] and "y = 1" in far["notes"][1]
    assert far["high"] - far["low"] > near["high"] - near["low"]
    assert "metal = zinc" in answer(metal="zinc")["notes"][-1]
    assert "may fail too" in answer(x=0.02)["notes"][-1]
    known = next(e for e in simulated if e.feasible)
    assert f"was simulated as {known.id}" in answer(**known.design)["notes"][-1]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return with_baseline(tmp_path_factory.mktemp("run"))


def test_python_completes_designs_and_refuses_wrong_ones(run):
    from_baseline, refused = api.predict(run, [{"x": 1.5}, {"x": "2", "y": 0.1}])
    assert from_baseline["cost"]["value"] == pytest.approx(1.5**2 + 1.5**2, rel=0.01)
    assert [from_baseline["gap"][key] for key in ("low", "value", "high", "fit")] == [0, 0, 0, "exact"]
    assert "never be simulated: gap is 1.9" in refused["gap"]["notes"][0]
    for design, like, words in [
        ({"x": 3}, None, "outside its bounds"),
        ({"xx": 1}, None, "did you mean 'x'"),
        ({}, 999, "no trial 999"),
        ("x=1", None, "maps the variables"),
    ]:
        with pytest.raises(StudyError, match=words):
            api.predict(run, design, like=like)


def test_no_answer_lies_outside_the_plausible_range(tmp_path):
    problem = Problem({"a": UNIT, "b": UNIT}, {"leak": "minimize"})
    results = sampled(problem, lambda d: {"leak": d["a"] + d["b"] / 9 - 0.5}, 40, 1)
    rows = [(e.design, e.outputs) for e in results if e.outputs["leak"] >= 0]
    run = fabricate(tmp_path, problem, rows, outputs={"leak": {"plausible": {"min": 0}}})
    outside, inside = (
        answer["leak"] for answer in api.predict(run, [{"a": a, "b": 0.5} for a in (0.3, 0.8)])
    )
    assert (outside["value"], outside["low"]) == (0, 0) and "outside the output's plausible" in outside[
        "notes"
    ][0]
    assert inside["low"] > 0 and "plausible" not in " ".join(inside["notes"])
    assert min(api.explain(run)["outputs"]["leak"]["main_effects"]["a"]["means"]) == 0


def test_an_output_with_a_large_mean_is_printed_with_the_digits_that_differ(tmp_path):
    problem = Problem({"a": UNIT}, {"p": "minimize", "q": "maximize"})
    results = sampled(problem, lambda d: {"p": 1e8 + 12 * d["a"], "q": d["a"]}, 12, 1)
    run = fabricate(tmp_path, problem, [(e.design, e.outputs) for e in results])
    ends = re.search(r"rises from (\S+) to (\S+)", mpp("explain", run).stdout).groups()
    assert list(map(float, ends)) == pytest.approx([1e8, 1e8 + 12], abs=1)
    _, value, low, high, *_ = mpp("predict", run, "--set", "a=0.5").stdout.splitlines()[1].split()
    assert float(low) <= float(value) <= float(high) and float(value) == pytest.approx(1e8 + 6, abs=0.1)
    assert len(set(mpp("pick", run).stdout.splitlines()[2].split()[1:])) == 3


def test_the_commands_print_json_and_words(run):
    found = json.loads(mpp("explain", run, "--json").stdout)["outputs"]
    assert found["cost"]["r2"] > 0.99 and set(found["cost"]["sensitivity"]) == {"x", "y"}
    text = mpp("explain", run).stdout
    assert "cost: good fit" in text and "rises from" in text and "crowd round the front" in text
    answers = json.loads(mpp("predict", run, "--set", "x=1", "--set", "y=1", "--json").stdout)
    assert answers["cost"]["low"] <= 2 <= answers["cost"]["high"]
    rows = [
        line.split() for line in mpp("predict", run, "--set", "x=0.2", "--set", "y=0.3").stdout.splitlines()
    ]
    assert (rows[2][0], rows[2][-2:], rows[3][-2:]) == ("load", ["likely", "broken"], ["exact", "met"])
