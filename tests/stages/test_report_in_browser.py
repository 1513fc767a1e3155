"""The report of a run with stages, in a real browser."""

import pytest
from playwright.sync_api import expect

from tests.report.browser import browser, page, reachable  # noqa: F401
from tests.report.test_browser import plotted, show
from tests.stages.made_runs import DESIGNS, made_run, plate

pytestmark = [pytest.mark.slow, pytest.mark.systems]

# ruff: noqa: F811  (fixtures are imported, then named as arguments)


def test_core_hours_screened_designs_and_tasks_are_shown(page, tmp_path):
    show(page, made_run(tmp_path))
    expect(page.locator("#figures")).to_contain_text("Designs6Cost in full simulations5 of 5")
    expect(page.locator("#figures")).to_contain_text("Screened1Failed1")
    expect(page.locator("#usage .answer")).to_contain_text("core-hours: 80% on designs with a full result")
    assert page.locator("#usage td:first-child").all_inner_texts() == [
        "mesh",
        "solve at takeoff",
        "solve at cruise",
    ]

    page.check("#show-screened")
    expect(page.locator("#front-note")).to_contain_text("1 screened design can't be drawn, for lack of worst")
    assert plotted(page, "screened") == []
    page.select_option("#y", "h")
    expect(page.locator("#front-note")).not_to_contain_text("screened")
    assert plotted(page, "screened") == [3]

    panel = page.locator("#design-body")
    page.fill("#design-id", "3")
    expect(panel).to_contain_text("screened after stage mesh: mass is 50")
    expect(panel).not_to_contain_text("stress")
    page.fill("#design-id", "4")
    expect(panel.locator(".task").last).to_have_text("solve at cruisefailed, 15 min on 4 cores")
    page.fill("#design-id", "2")
    panel.get_by_role("button", name="design 1").click()
    expect(page.locator("#design-id")).to_have_value("1")
    reachable(page, "stages", "#show-screened", "#usage table", "#design .task")


def test_a_run_of_screened_designs_alone_shows_what_blocks_it(page, tmp_path):
    show(page, made_run(tmp_path, plate(tmp_path, mass=5, baseline=DESIGNS[0])))
    expect(page.locator("#blocked")).to_contain_text("None has passed the screens. No design meets mass ≤ 5")
    expect(page.locator("#failures .answer")).to_contain_text("No simulation has failed")
    assert plotted(page, "screened") == [1, 2, 3, 4, 5, 6]


def test_a_screened_design_has_no_place_in_3d_without_every_objective(page, tmp_path):
    objectives = dict.fromkeys(["mass", "worst", "stress_cruise"], "minimize")
    show(page, made_run(tmp_path, plate(tmp_path, objectives=objectives)))
    page.check("#show-screened")
    expect(page.locator("#front-note")).to_contain_text("for lack of worst and stress_cruise")
    assert plotted(page, "screened", "#space") == []
