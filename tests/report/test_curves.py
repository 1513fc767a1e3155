"""Curves in the report, the export and `mpp explain`."""

import csv
import io
import json

import numpy as np
import pytest
from playwright.sync_api import expect

from mpp_dist.errors import RunError, StudyError
from mpp_dist.problem import Problem
from mpp_dist.report import curves as drawn
from mpp_dist.report import model_data, render, report_json
from mpp_dist.results.curves import curve_records
from mpp_dist.results.export import to_csv
from mpp_dist.results.result import load
from tests.report.browser import browser, page, reachable  # noqa: F401
from tests.run.fabricate import fabricate
from tests.support import mpp

# ruff: noqa: F811  (fixtures are imported, then named as arguments)

MARKUP = "<img src=x onerror=ran=1></script><b>"


def calibration(directory, points=50, flux="flux"):
    """Design 1 is the best fit, and design 2 ends early. The curve `drawn` has no measurements."""
    random, at = np.random.default_rng(1), np.linspace(4, 0, 30)
    measured = 3 + 2 * np.sin(at) + random.normal(0, 0.1, 30)
    problem = Problem(
        {"offset": {"min": 0, "max": 10, "unit": "K"}, "swing": {"min": 0, "max": 5}},
        {"misfit": "minimize"},
        units={"time": "s", "level": "K"},
        curves={
            "misfit": {"x": "time", "y": "level", "measured": {"x": at, "y": measured, "sigma": 0.1}},
            "drawn": {"x": "time", "y": flux},
        },
    )
    best = np.polyfit(np.sin(at), measured, 1)[::-1]
    rows = []
    for index, (offset, swing) in enumerate([best.tolist(), *(random.random((14, 2)) * [10, 5]).tolist()]):
        time = np.linspace(0, 2 if index == 1 else 4, points)
        lists = {"time": time, "level": offset + swing * np.sin(time), flux: swing * np.cos(time)}
        rows.append(
            ({"offset": offset, "swing": swing}, {k: v.tolist() for k, v in lists.items()} | {"steps": 7})
        )
    return fabricate(directory, problem, rows)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return load(calibration(tmp_path_factory.mktemp("run")))


def test_tables_have_the_misfit_and_not_the_lists(result):
    header = to_csv(result.problem, result.evaluations).partition("\n")[0].split(",")
    assert header == ["id", "status", "feasible", "offset", "swing", "misfit", "steps", "reason"]
    assert list(result.to_pandas().columns) == header
    assert len(result.front[0].outputs["level"]) == 50


def test_a_curve_is_tabulated_at_the_measured_points(result):
    best, problem = result.front[0], result.problem
    rows = curve_records(problem, "misfit", best)
    x, measured, sigma, simulated, residual = np.array([list(row.values()) for row in rows]).T
    assert simulated == pytest.approx(np.interp(x, best.outputs["time"], best.outputs["level"]))
    assert residual == pytest.approx((simulated - measured) / sigma)
    assert curve_records(problem, "drawn", best)[0] == {"x": 0, "simulated": best.design["swing"]}
    with pytest.raises(RunError, match=r"design 2 has no curve 'misfit': .*ends early"):
        curve_records(problem, "misfit", result.evaluations[1])
    with pytest.raises(StudyError, match="did you mean 'misfit'"):
        curve_records(problem, "misfitt", best)


@pytest.mark.parametrize("count", [201, 999, 10_000])
def test_thinning_keeps_the_ends_and_narrow_peaks(count):
    values = np.sin(np.linspace(0, 9, count))
    values[[count // 3, count - 2]] = 5, -5
    kept = drawn.thinned(values, 200)
    assert len(kept) <= 200 and {0, count // 3, count - 2, count - 1} <= set(kept)
    assert kept.max() == count - 1


def test_the_page_holds_the_best_designs_curves_up_to_its_limit(result, monkeypatch):
    monkeypatch.setattr(drawn, "MAX_CURVE_VALUES", 2 * 3 * 160)
    misfit, _ = json.loads(report_json(result))["curves"]
    solved = sorted((e for e in result.evaluations if not e.failed), key=lambda e: e.outputs["misfit"])
    assert list(misfit["designs"]) == [str(e.id) for e in solved[:3]]
    residuals = misfit["designs"]["1"]["residuals"]
    assert residuals["x"] == misfit["measured"]["x"] == sorted(residuals["x"])
    assert np.sqrt(np.mean(np.square(residuals["y"]))) == pytest.approx(solved[0].outputs["misfit"], rel=1e-3)


@pytest.mark.slow
def test_export_and_explain_on_the_command_line(result):
    rows = list(csv.DictReader(io.StringIO(mpp("export", result.directory, "--curve", "misfit").stdout)))
    expected = curve_records(result.problem, "misfit", result.front[0])
    assert [{key: float(text) for key, text in row.items()} for row in rows] == expected
    text = mpp("explain", result.directory).stdout
    assert "The parameters at the best design, 1:" in text and "offset (K)" in text
    assert "level" not in text


@pytest.mark.slow
@pytest.mark.systems
def test_the_report_draws_the_selected_designs_curves_and_the_errors(page, tmp_path):
    result = load(calibration(tmp_path, 10_000, MARKUP))
    (path := tmp_path / "report.html").write_text(render(result, models=model_data(result)), encoding="utf-8")
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-spent]")
    traces = "charts => charts.map((chart) => chart.data.map((trace) => trace.x.length))"
    (measured, simulated, residuals), (other,) = page.locator("#curves .chart").evaluate_all(traces)
    assert measured == residuals == 30 and 500 < simulated <= 1000 and 500 < other <= 1000
    expect(page.locator("#curves .ytitle").last).to_contain_text(MARKUP[:20])
    expect(page.locator("#calibration tbody tr").first).to_contain_text("offset (K)")
    expect(page.locator("#calibration tbody tr").first).to_contain_text(" to ")
    reachable(page, "curves", "#calibration table", "#curves .chart")
    page.fill("#design-id", "2")
    expect(page.locator("#curves h2")).to_have_text("Curves of design 2")
    expect(page.locator("#curves .y2title")).to_have_count(0)
    assert len(page.locator("#curves .chart").evaluate_all(traces)[0]) == 2
    assert page.evaluate("window.ran") is None
