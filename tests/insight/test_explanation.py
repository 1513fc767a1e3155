"""`explain` against functions whose indices are known, and on awkward runs."""

import json

import numpy as np
import pytest

from benchmarks.insight.samples import ISHIGAMI, ISHIGAMI_INDICES, ishigami, sampled
from mpp_dist import Problem, RunError
from mpp_dist.insight import models, regression
from mpp_dist.insight.explanation import QUICK, explanation
from mpp_dist.insight.models import fit_models

pytestmark = pytest.mark.slow

UNIT = {"min": 0, "max": 1}
PLANE = Problem({"x": UNIT, "y": UNIT})


def explained(problem, simulate, count, **options):
    fitted = fit_models(problem, sampled(problem, simulate, count, 1))
    found = explanation(fitted, **{"optimised": False, "work": QUICK / 4} | options)
    return json.loads(json.dumps(found, allow_nan=False))


def test_ishigami_has_its_known_indices_and_noise_is_unpredictable():
    random = np.random.default_rng(5)
    found = explained(ISHIGAMI, lambda d: ishigami(d) | {"noise": random.normal()}, 200, work=QUICK)
    y, noise = found["outputs"]["y"], found["outputs"]["noise"]
    assert list(ISHIGAMI_INDICES.values()) == pytest.approx([0.5576, 0.4424, 0.2437, 0], abs=1e-4)
    assert y["sensitivity"] == pytest.approx(ISHIGAMI_INDICES, abs=0.05)
    assert y["sensitivity"]["idle"] < 0.005 and y["fit"] == "good" and y["notes"] == found["notes"] == []
    effect = y["main_effects"]["b"]
    assert effect["means"] == pytest.approx(7 * np.sin(effect["at"]) ** 2, abs=0.5)
    assert noise["fit"] == "unpredictable" and noise["r2"] < 0.1 and "noise" in noise["notes"][0]
    assert noise["main_effects"] == {}


def test_choices_integers_steps_and_logs_are_spread_over_their_own_values():
    problem = Problem(
        {
            "metal": {"choices": ["tin", "zinc", "lead"]},
            "ribs": {"min": 0, "max": 2, "type": "integer"},
            "gap": {"min": 0, "max": 1.2, "step": 0.5},
            "rate": {"min": 0.01, "max": 100, "scale": "log"},
            "fixed": {"choices": [7]},
        }
    )
    offsets = {"tin": 0, "zinc": 3, "lead": 0}

    def simulate(d):
        return {"y": offsets[d["metal"]] + d["ribs"] + 2 * d["gap"] + float(np.log10(d["rate"]))}

    y = explained(problem, simulate, 50)["outputs"]["y"]
    variances = np.array([2, 2 / 3, 2 / 3, 4 / 3, 0])
    assert list(y["sensitivity"].values()) == pytest.approx(variances / variances.sum(), abs=0.02)
    assert y["main_effects"]["gap"]["at"] == [0, 0.5, 1]
    assert y["main_effects"]["metal"] == {"at": list(offsets), "means": pytest.approx([2, 5, 2], abs=0.1)}


def test_lists_have_indices_by_item_and_as_a_whole():
    problem = Problem({"x": UNIT | {"count": 3}, "z": UNIT}, {}, {"stress": {"max": 9, "count": 3}})
    outputs = explained(problem, lambda d: {"stress": [d["x"][0] + d["x"][1], 5 + d["z"], 0.0]}, 30)[
        "outputs"
    ]
    assert list(outputs) == ["stress", "stress_1", "stress_2", "stress_3"]
    assert outputs["stress_1"]["sensitivity"] == pytest.approx(
        {"x_1": 0.5, "x_2": 0.5, "x_3": 0, "z": 0}, abs=0.02
    )
    assert outputs["stress_1"]["lists"]["x"] == pytest.approx(1, abs=0.02)
    assert outputs["stress"]["sensitivity"]["z"] == pytest.approx(1, abs=0.02)
    assert (outputs["stress"]["fit"], outputs["stress_3"]["fit"]) == ("good", "constant")


def test_a_formula_of_variables_is_exact_and_its_limit_is_mentioned():
    formulas = {"wave": "sin(90 * x)", "root": "sqrt(y - 0.2)", "total": "x + y", "twice": "2 * mass"}
    problem = Problem(PLANE.variables, {}, {"total": {"max": 1}}, formulas=formulas)
    found = explained(problem, lambda d: {"mass": d["y"]}, 20)
    outputs = found["outputs"]
    assert outputs["wave"]["sensitivity"] == pytest.approx({"x": 1, "y": 0}, abs=0.02)
    assert outputs["root"]["sensitivity"]["x"] == 0 and outputs["root"]["sensitivity"]["y"] > 0.9
    assert [outputs[name]["fit"] for name in formulas] == ["exact", "exact", "exact", "good"]
    assert any("limits on total rule out about 50%" in note for note in found["notes"])


def test_failures_penalties_gaps_and_texts_are_left_out_and_mentioned():
    def simulate(d):
        if d["x"] < 0.1:
            return None
        rare = {"rare": d["x"]} if d["x"] < 0.15 else {}
        partial = {"partial": 1e-200 * d["x"] if d["y"] < 0.7 else None}
        return (
            {"f": 1e30 if d["x"] > 0.95 else d["y"], "cells": 1200, "solver": "a", "ok": True}
            | rare
            | partial
        )

    found = explained(Problem(PLANE.variables, {"f": "minimize"}), simulate, 40, optimised=True)
    outputs, notes = found["outputs"], " ".join(found["notes"])
    assert set(outputs) == {"f", "cells", "partial"} and outputs["f"]["results"] == 34
    assert outputs["f"]["sensitivity"] == pytest.approx({"x": 0, "y": 1}, abs=0.02)
    assert outputs["partial"]["sensitivity"] == pytest.approx({"x": 1, "y": 0}, abs=0.02)
    assert outputs["partial"]["fit"] == "good"
    assert (outputs["cells"]["fit"], outputs["cells"]["sensitivity"]) == ("constant", {"x": 0, "y": 0})
    for words in (
        "crowd round the front",
        "4 failed simulations",
        "2 results with a huge",
        "no model of rare",
    ):
        assert words in notes


def test_too_few_results_or_no_numbers_are_refused():
    with pytest.raises(RunError, match=r"needs 5 different designs, and the run has 4 successful ones \(6 f"):
        explained(PLANE, lambda d: {"f": d["x"]} if d["x"] < 0.4 else None, 10)
    with pytest.raises(RunError, match="2 successful ones"):
        explained(Problem({"x": {"choices": [1, 2]}}), lambda d: {"f": d["x"]}, 20)
    with pytest.raises(RunError, match="nothing to model"):
        explained(PLANE, lambda d: {"f": "text"}, 10)
    found = explained(PLANE, lambda d: {"f": d["x"]}, 5)
    assert found["outputs"]["f"]["fit"] != "good" and "5 results are few" in found["notes"][0]


def test_no_fold_sees_a_design_that_it_predicts_even_if_it_was_repeated(monkeypatch):
    seen = []

    class Spy(regression.Regression):
        def __init__(self, data, batch, rows):
            super().__init__(data, batch, rows)
            self.known = set(map(tuple, data.points[rows]))

        def distribution(self, points):
            seen.extend(tuple(point) in self.known for point in points)
            return super().distribution(points)

    monkeypatch.setattr(models, "Regression", Spy)
    fit_models(PLANE, sampled(PLANE, lambda d: {"f": d["x"]}, 10, 1) * 3)
    assert seen == [False] * 30


def test_two_hundred_variables_report_their_progress():
    problem, steps = Problem({"x": UNIT | {"count": 200}}, {"f": "minimize"}), []
    simulate = lambda d: {"f": 3 * d["x"][7] + d["x"][150] ** 2}  # noqa: E731
    found = explained(problem, simulate, 100, on_step=lambda *step: steps.append(step))
    shares = found["outputs"]["f"]["sensitivity"]
    assert sorted(shares, key=shares.get)[-2:] == ["x_151", "x_8"] and sum(shares.values()) < 1.3
    assert ("measuring what drives the outputs", 201, 201) in steps and "are few for 200" in found["notes"][0]
