"""The page that compares runs."""

import moocore
import pytest
from playwright.sync_api import expect

from mpp_dist.errors import StudyError
from mpp_dist.problem import Problem
from mpp_dist.report import render_comparison
from mpp_dist.report.comparison import comparison_data
from mpp_dist.results.result import load
from tests.report.browser import assert_fits, at_each_width, browser, page  # noqa: F401
from tests.report.runs import noisy, two_levels
from tests.run.fabricate import fabricate

GOALS = {"mass": "minimize", "lift": "maximize"}


def run(directory, points, goals=GOALS, **keys):
    problem = Problem({"x": {"min": 0, "max": 9}}, goals)
    rows = [
        ({"x": float(x)}, dict(zip(goals, map(float, each), strict=True))) for x, each in enumerate(points)
    ]
    return load(fabricate(directory, problem, rows, **keys))


def test_runs_are_scored_on_one_scale_whatever_the_order_of_their_objectives(tmp_path):
    first = run(tmp_path / "a/run", [(5, 0), (0, 0), (10, 10)])
    second = run(tmp_path / "b/run", [(5, 5), (9, 10)], {"lift": "maximize", "mass": "minimize"})
    one, other = comparison_data([first, second])["runs"]

    def volume(*points):
        return moocore.hypervolume([(mass / 10, 1 - lift / 10) for mass, lift in points], ref=[1.1, 1.1])

    whole = volume((0, 0), (5, 5), (10, 10))
    curve = [volume((5, 0)), volume((0, 0)), volume((0, 0), (10, 10))]
    assert one["curve"] == {"costs": [1, 2, 3], "values": pytest.approx([each / whole for each in curve])}
    assert other["curve"]["values"][-1] == pytest.approx(volume((5, 5), (10, 9)) / whole)
    assert [(each["label"], each["unbeaten"]) for each in (one, other)] == [("a/run", 2), ("b/run", 1)]


def test_other_objectives_and_settings_are_pointed_out_and_secrets_stay_out(tmp_path):
    first = run(tmp_path / "a", [(1, 4), (2, 7)], simulation={"command": "solve --key SECRET"})
    second = run(tmp_path / "b", [(3,), (9,), (5,)], {"lift": "maximize"})
    data = comparison_data([first, second, run(tmp_path / "empty", [])])
    assert [each["curve"] and each["curve"]["values"] for each in data["runs"]] == [[4, 7], [3, 9, 9], None]
    assert "only in lift" in data["cautions"][0] and "set up differently" in data["cautions"][1]
    assert ("budget", ["2", "3", "1"]) in data["differences"]
    assert "SECRET" not in str(data) and "simulation.command" in dict(data["differences"])


def test_runs_that_cannot_be_compared_are_refused(tmp_path):
    first = run(tmp_path / "a", [(1,)], {"mass": "minimize"}, units={"mass": "kg"})
    second = run(tmp_path / "b", [(1,)], {"mass": "minimize"}, units={"mass": "lb"})
    with pytest.raises(StudyError, match=r"in common \(a: minimize mass \(kg\); b: minimize mass \(lb\)\)"):
        comparison_data([first, second])
    with pytest.raises(StudyError, match="given twice"):
        comparison_data([first, first])


@pytest.mark.slow
@pytest.mark.systems
def test_the_page_draws_each_front_and_keeps_text_as_text(page, tmp_path):  # noqa: F811
    markup = "<img src=x onerror=ran=1><b>"
    results = [load(noisy(tmp_path / markup)), load(two_levels(tmp_path / "levels"))]
    path = tmp_path / "page.html"
    path.write_text(render_comparison(results), encoding="utf-8")
    page.context.set_offline(True)
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-drawn]")
    expect(page.locator("#scores .answer")).to_contain_text(f"{markup} is ahead")
    expect(page.locator("#warnings")).to_contain_text("judge designs differently")
    expect(page.locator("#compromises tr", has_text="sag")).to_contain_text("±")
    for _ in at_each_width(page):
        for name, read in [("width", lambda e: e.design["width"]), ("sag", lambda e: e.values["sag"])]:
            for axis in "xy":
                page.select_option(f"#{axis}", name)
            traces = page.evaluate("scatter.data")
            expected = [list(map(read, result.front)) for result in results]
            assert [each["x"] for each in traces] == [each["y"] for each in traces] == expected
        assert ["error_y" in each for each in traces] == [True, False]
        assert_fits(page)
    assert page.locator("img").count() == 0
