"""The table, the filters and the design panel in a real browser, on a wide screen and on a narrow one."""

import csv
import io
import json
import re

import pytest
from playwright.sync_api import expect

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal.records import add_record
from mpp_dist.problem import Problem
from mpp_dist.report import render, report_json
from mpp_dist.results.export import to_csv, to_json
from mpp_dist.results.pick import compromise, suggestions
from mpp_dist.results.result import front_where, load
from tests.report.browser import (  # noqa: F401
    WIDTHS,
    assert_fits,
    at_each_width,
    browser,
    exported,
    page,
    photograph,
    reachable,
    show,
)
from tests.report.runs import beam, beam_problem, beams, bracket, extended, wing
from tests.run.fabricate import fabricate

pytestmark = [pytest.mark.slow, pytest.mark.systems]

# ruff: noqa: F811  (fixtures are imported, then named as arguments)

expect.set_options(timeout=90_000)
RECORD_LABELS = """{
    const original = CanvasRenderingContext2D.prototype.fillText;
    window.labels = new Set();
    CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
        labels.add(text);
        return original.call(this, text, ...rest);
    };
}"""


def type_limit(page, label, text):
    page.fill(f"[aria-label='{label}']", text)
    page.keyboard.press("Enter")


def listed_ids(page):
    return list(map(int, page.locator("#table td:first-child").all_inner_texts()))


@pytest.mark.parametrize("width", WIDTHS)
def test_filters_narrow_the_table_its_export_the_steps_and_the_suggestions(page, tmp_path, width):
    result = show(page, bracket(tmp_path), width=width)
    page.select_option("#filter-add", "height")
    type_limit(page, "Least height", "4.5e1")
    page.select_option("#filter-add", "material")
    page.click("#filter-list >> text=None")
    expect(page.locator("#no-picks")).to_be_visible()
    page.click("#filter-list >> text='All'")
    page.get_by_label("aluminium").uncheck()
    front = front_where(result, ["height>=45", "material=steel"])
    assert any(each not in result.front for each in front), "a dominated design must come to the fore"
    picks = [str(each.id) for each in suggestions(result.problem, front).values()]
    expect(page.locator("#picks td:nth-child(2)")).to_have_text(picks)
    expect(page.locator("#design-id")).to_have_value(picks[0])
    type_limit(page, "Weight of mass", "8")
    weighted = compromise(result.problem, front, {"mass": 8})
    assert str(weighted.id) != picks[0]
    expect(page.locator("#picks td:nth-child(2)")).to_have_text([str(weighted.id), *picks[1:]])
    expect(page.locator("#design-id")).to_have_value(str(weighted.id))
    type_limit(page, "Weight of mass", "-1")
    expect(page.locator("#weights")).to_contain_text("The last weights still hold")
    expect(page.locator("#design-id")).to_have_value(str(weighted.id))
    photograph(page, "weights")
    type_limit(page, "Weight of mass", "")
    page.fill("#design-id", str(front[0].id))
    for each in front[1:3]:
        page.click("#next")
        assert page.input_value("#design-id") == str(each.id)

    for text, advice in [("1,5", "Type a number"), ("40", "first limit is above")]:
        type_limit(page, "Greatest height", text)
        expect(page.locator("#filter-list")).to_contain_text(advice)
        assert sorted(listed_ids(page)) == sorted(each.id for each in front)
    type_limit(page, "Greatest height", "")

    page.check("#show-dominated")
    passing = [e for e in result.evaluations if e.feasible and e.design["height"] >= 45]
    passing = sorted(
        (e for e in passing if e.design["material"] == "steel"), key=lambda e: -e.outputs["mass"]
    )
    for _ in range(2):
        page.locator("#table").get_by_role("button", name="mass (kg)").click()
    assert listed_ids(page) == [each.id for each in passing[:15]]
    page.click("#table-next")
    assert listed_ids(page) == [each.id for each in passing[15:30]] != []
    expected = [each | {"reason": None} for each in json.loads(to_json(result.problem, passing))]
    assert json.loads(exported(page, "json")) == expected
    assert [row["id"] for row in csv.DictReader(io.StringIO(exported(page, "csv")))] == [
        str(e.id) for e in passing
    ]
    photograph(page, "table")
    page.click("#table-previous")
    assert listed_ids(page)[0] == passing[0].id
    page.click("#table-next")
    assert_fits(page)

    page.locator("#table td button").first.click()
    expect(page.locator("#design-id")).to_have_value(str(passing[15].id))
    expect(page.locator("#design-id")).to_be_in_viewport()
    type_limit(page, "Least height", "500")
    expect(page.locator("#no-picks")).to_be_visible()
    expect(page.locator("#export-csv")).to_be_disabled()
    page.get_by_label("Remove the filter on height").click()
    page.locator("#filters").get_by_text("Clear").click()
    expect(page.locator("#picks td:nth-child(2)").first).to_have_text(str(result.pick().id))


@pytest.mark.parametrize("width", WIDTHS)
def test_the_panel_compares_with_the_baseline_and_with_another_design(page, tmp_path, width):
    page.add_init_script(RECORD_LABELS)
    show(page, wing(tmp_path), width=width)
    items = {label for label in page.evaluate("[...labels]") if re.match(r"sk\w*…", label)}
    assert len(items) > 1 and all(re.search(r"…_\d+$", label) for label in items)
    assert page.locator(".profile-chart").count() == 2
    before = page.input_value("#design-id")
    page.locator(".profile-chart").first.click(position={"x": 60, "y": 30})
    expect(page.locator("#design-id")).not_to_have_value(before)
    expect(page.locator("#tooltip")).to_contain_text(f"Design {page.input_value('#design-id')}")
    photograph(page, "profiles")
    assert_fits(page)

    panel = page.locator("#design-body")
    page.fill("#design-id", "25")
    expect(panel).to_contain_text(re.compile(r"span12 mbaseline 10\sm\+20%materialaluminiumbaseline steel"))
    expect(panel).to_contain_text("40 of 40 differ from the baseline")
    assert panel.locator(".profile u").count() == 40
    expect(panel).to_contain_text(re.compile("stringersunusedbaseline 4"))
    panel.get_by_text("Its row in the catalogue").click()
    expect(panel.locator("details[open] .entry")).to_have_text(["density2.7−65.6%", "grade<b>7075</b>"])
    photograph(page, "panel")

    page.click("#pin")
    page.fill("#design-id", "2")
    row = panel.locator(".paired", has_text="span (m)").locator("> span")
    expect(row).to_have_text(["span (m)", "12", "8−33.3%"])
    expect(page.locator("#scatter .pin")).to_be_visible()
    photograph(page, "beside")
    page.fill("#beside-id", "1")
    expect(row).to_have_text(["span (m)", "10", "8−20%"])
    expect(panel.locator(".paired", has_text="stringers").locator("> span")).to_have_text(
        ["stringers", "4", "unused"]
    )
    expect(panel.locator(".paired", has_text="density")).to_have_text("density7.852.7−65.6%")
    assert_fits(page)
    page.fill("#beside-id", "77")
    expect(page.locator("#beside-note")).to_have_text("There is no design 77.")
    page.click("#pin")
    expect(page.locator("#beside-id")).to_have_value("")

    for text, answer in [("99", "There is no design 99."), ("2x", "Type a design's number.")]:
        page.fill("#design-id", text)
        expect(panel).to_have_text(answer)
        expect(page.locator("#scatter .ring")).to_be_hidden()


def test_the_export_is_that_of_the_command_and_a_log_opens_at_its_end(page, tmp_path):
    texts = ["=1+1", " @SUM(A1)", "-2", 'a,"b";\tc\nd', "'x", "true", "007", "1e5", "", "Ω", "＝1"]
    problem = Problem(
        {"=kind": {"choices": ["+a", "1", "b"]}, "on": {"choices": [False, True]}}, {"f": "minimize"}
    )
    rows = [
        ({"=kind": ["+a", "1"][n % 2], "on": n < 3}, {"f": -0.1 - 0.2, "tiny": (n + 1) / 3e9, "remark": text})
        for n, text in enumerate(texts)
    ]
    log = "\n".join(f"line {n}" for n in range(200))
    rows.append(({"=kind": "b", "on": True}, Outcome("failed", reason="diverged", log=log)))
    result = show(page, fabricate(tmp_path, problem, rows), width=400)
    ours, theirs = (
        list(csv.DictReader(io.StringIO(text, newline="")))[: len(texts)]
        for text in (exported(page, "csv"), to_csv(problem, result.evaluations))
    )
    assert [row | {"tiny": float(row["tiny"])} for row in ours] == [
        row | {"tiny": float(row["tiny"])} for row in theirs
    ]
    assert json.loads(exported(page, "json")) == json.loads(to_json(problem, result.evaluations))[:-1]

    for _ in at_each_width(page):
        page.fill("#design-id", "1")
        page.click("#causes button")
        expect(log := page.locator("#design pre")).to_be_in_viewport()
        below = log.evaluate("(log) => [log.scrollTop, log.scrollHeight - log.clientHeight]")
        assert below[0] == pytest.approx(below[1], abs=1) and below[0] > 0
        photograph(page, "failure")


def test_a_queued_design_is_marked_and_its_receipt_goes_when_it_has_a_result(page, tmp_path):
    """The browser's own routes stand in for the service, so nothing is sent anywhere."""
    design = {"width": 40.0, "height": 21.0}
    fabricate(tmp_path, beam_problem(), [(each, beam(each)) for each in beams(8)], state=None)

    def answer(route):
        part = route.request.url.rpartition("/")[2].rstrip("?")
        if not tmp_path.joinpath("journal.jsonl").exists():
            return route.fulfill(status=404, json={})
        if part == "add":
            extended(tmp_path, [], None, add_record([design], [], 9))
            return route.fulfill(json={"receipt": {"message": "queued 1 design", "warnings": []}})
        if part == "run":
            html = render(load(tmp_path), poll="/data", service="/run", api="/api")
            return route.fulfill(body=html, content_type="text/html")
        return route.fulfill(body=report_json(load(tmp_path))) if part == "data" else route.fulfill(json=None)

    page.route("http://127.0.0.1/**", answer)
    page.set_viewport_size({"width": 400, "height": 900})
    page.goto("http://127.0.0.1/run")
    page.click("#queue-open")
    page.click("#queue-send")
    expect(page.locator("#steering-answer")).to_have_text("Queued 1 design.")
    expect(page.locator("#parallel-note")).to_contain_text("Squares mark a design that you have queued")
    reachable(page, "waiting", "#steering-answer", "#queue-fill", "#parallel")

    extended(tmp_path, [Trial(0, design)], lambda trial: beam(trial.design))
    expect(page.locator("#steering-answer")).to_be_hidden()
    page.wait_for_selector("body[data-spent='9']")
    for _ in at_each_width(page):
        for is_shown, marked in ((False, None), (True, [9])):
            page.set_checked("#show-added", is_shown)
            assert page.evaluate("scatter.data.find(({name}) => name === 'added')?.customdata") == marked
        assert page.evaluate("scatter.data.find(({name}) => name === 'infeasible').customdata") == [9]
        photograph(page, "queued")
        page.fill("#design-id", "1")
        page.locator("#steering .answer").get_by_text("9").click()
        expect(page.locator("#design .tags")).to_have_text("InfeasibleQueued by you")
        expect(page.locator("#design-id")).to_be_in_viewport()
    page.click("#queue-fill")
    expect(page.locator("[data-variable=height]")).to_have_value("21")

    tmp_path.joinpath("journal.jsonl").unlink()
    expect(page.locator("#connection")).to_contain_text("deleted")
    expect(page.locator("#state")).to_have_text("Deleted")
    expect(page.locator("#steering")).to_be_hidden()
    reachable(page, "deleted", "#connection")
    page.goto("about:blank")
    page.faults[:] = [fault for fault in page.faults if "status of 404" not in fault]
