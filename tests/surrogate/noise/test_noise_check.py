"""The test for noise that a study does not declare."""

import math

import numpy as np
import pytest

from mpp_dist.problem import Problem
from mpp_dist.surrogate.uncertainty import noise_check
from mpp_dist.surrogate.uncertainty.noise_check import undeclared_noise
from tests.surrogate.noise.sampled import SQUARE, anywhere, evaluated

PROBLEM = Problem(SQUARE, {"f": "minimize", "g": "minimize"})
DESIGNS = anywhere(20) + [{"x": each["x"], "y": 0.5 + 0.05 * each["y"]} for each in anywhere(40, seed=1)]


def test_a_model_finds_the_noisy_output_and_its_size():
    rng = np.random.default_rng(0)
    results = evaluated(
        PROBLEM, DESIGNS, lambda d: {"f": d["x"], "g": rng.normal(math.exp(d["x"] * d["y"]), 0.05)}
    )
    assert undeclared_noise(PROBLEM, results) == {"g": (pytest.approx(0.05, rel=0.3), False)}
    assert not undeclared_noise(PROBLEM, results, by_model=False)
    assert not undeclared_noise(Problem(SQUARE, PROBLEM.objectives, noise={"g": "unknown"}), results)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: math.exp(3 * x * y),
        lambda x, y: abs(x - 0.4) + 3 * abs(y - 0.52),
        lambda x, y: math.floor(8 * x) + y,
        lambda x, y: x + 0.2 * math.sin(30 * x + 9 * y),
        lambda x, y: float(f"{1 + x * y:.4g}"),
        lambda x, y: 1e30 if y > 0.9 else x,
    ],
    ids=["smooth", "kinked", "stepped", "rugged", "rounded", "penalty"],
)
def test_an_output_without_noise_does_not_look_noisy(function):
    assert not undeclared_noise(
        PROBLEM, evaluated(PROBLEM, DESIGNS, lambda d: {"f": 1.0, "g": function(**d)})
    )


def test_smooth_outputs_need_no_model_with_hyperparameters(monkeypatch):
    monkeypatch.setattr(noise_check, "_confirmed", None)
    results = evaluated(PROBLEM, DESIGNS, lambda d: {"f": d["x"], "g": math.exp(d["x"] * d["y"])})
    assert not undeclared_noise(PROBLEM, results)


def test_repeats_that_differ_by_more_than_rounding_are_proof():
    problem = Problem(SQUARE, {"f": "minimize", "peak": "minimize"}, formulas={"peak": "max(loads)"})
    given = iter([{"f": 1.0, "loads": [1.0, 2.0]}, {"f": 1 + 1e-9, "loads": [1.0, 3.0]}])
    results = evaluated(problem, anywhere(1) * 2, lambda _: next(given))
    assert undeclared_noise(problem, results, by_model=False) == {"loads": (pytest.approx(0.5**0.5), True)}


@pytest.mark.parametrize(("ripple", "is_noisy"), [(0.001, False), (0.01, True)])
def test_results_that_crowd_on_a_limit_do_not_make_a_slight_roughness_look_noisy(ripple, is_noisy):
    """The crowd's quartiles are only ten slight ripples apart, but the output varies by hundreds of them."""
    crowd = [{"x": each["x"], "y": 0.985 * each["x"] + 0.015 * each["y"]} for each in anywhere(45, seed=1)]
    results = evaluated(
        PROBLEM,
        anywhere(15) + crowd,
        lambda d: {"f": 1.0, "g": d["y"] - 0.985 * d["x"] + ripple * math.sin(1e5 * d["x"])},
    )
    assert bool(undeclared_noise(PROBLEM, results)) is is_noisy
