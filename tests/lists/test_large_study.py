"""A study with 200 variables and 200 constraints, through the service, the commands and the report."""

import json

import pytest
from playwright.sync_api import expect

import mpp_dist
from mpp_dist.report import render
from tests.report.browser import browser, page  # noqa: F401
from tests.service.serving import Served, tar_of
from tests.support import mpp

pytestmark = [pytest.mark.slow, pytest.mark.systems]

# ruff: noqa: F811  (fixtures are imported, then named as arguments)

STUDY = """
budget = 12
seed = 1
variables.area = { min = 1, max = 9, count = 200, unit = "cm²" }
objectives = { mass = "minimize", sag = "minimize" }
constraints.stress = { max = 160, count = 200, unit = "MPa" }
simulation = { function = "model.py:simulate", timeout = "1m" }
outputs.stress = { file = "bars.csv", column = "mises", row = "all" }
search.method = "paper"
"""
MODEL = """
def simulate(design):
    stress = [165 / area for area in design["area"]]
    with open("bars.csv", "w") as file:
        file.write("bar,mises\\n" + "".join(f"{bar},{value}\\n" for bar, value in enumerate(stress, 1)))
    return {"mass": sum(design["area"]), "sag": sum(stress)}
"""


def test_every_command_and_the_report(tmp_path, page):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "model.py").write_text(MODEL)
    checked = " ".join(mpp("check", tmp_path, "--set", "area_7=1").stdout.split())
    assert "200 variables, 2 objectives, 200 constraints" in checked
    assert "area_1 to area_6 5 cm² area_7 1 cm² area_8 to area_200 5 cm²" in checked
    assert "stress_7, the worst 165 <= 160: met by 199 of 200 bars.csv, lines 2 to 201" in checked

    with Served(tmp_path, "--slots", 1) as service:
        archive = tar_of({"study.toml": STUDY.encode(), "model.py": MODEL.encode()})
        run = service.api.post("/api/runs", content=archive).raise_for_status().json()["id"]
        service.wait(run, state="finished")
        row = service.api.get(f"/api/runs/{run}/front").json()[0]
    result = mpp_dist.load(service.runs / run)
    assert row["stress_200"] == 165 / row["area_200"] == result.front[0].outputs["stress"][199]
    assert len(mpp("status", result.directory).stdout) < 2000
    assert result.front and result.warnings == []
    for evaluation in result.evaluations:
        assert evaluation.outputs["stress"] == [165 / area for area in evaluation.design["area"]]
        assert evaluation.feasible == (max(evaluation.outputs["stress"]) <= 160)
    chosen = result.pick()
    lines = mpp("show", result.directory, chosen.id).stdout.splitlines()
    shown = {words[0]: words[1:] for words in map(str.split, lines) if words}
    assert float(shown["area_200"][0]) == chosen.design["area"][199]
    assert float(shown["stress_9"][1]) == pytest.approx(160 - chosen.outputs["stress"][8], rel=1e-5)
    picked = json.loads(mpp("pick", result.directory, "--where", "stress<=160", "--json").stdout)
    assert picked["compromise"]["stress_200"] == chosen.outputs["stress"][199]

    page.set_content(render(result))
    page.wait_for_selector("body[data-spent]")
    worst = page.locator("#design .entry", has_text="stress, worst of 200").locator("b")
    assert float(worst.inner_text()) == pytest.approx(max(chosen.outputs["stress"]), rel=1e-5)
    expect(page.locator("#design .profile i")).to_have_count(200)
    page.locator("#design summary").first.click()
    expect(page.locator("#design details .entry")).to_have_count(200)
    expect(page.locator("#bounds .histogram")).to_have_count(10)
    page.get_by_text("Show all 200 items of area").click()
    expect(page.locator("#bounds .histogram")).to_have_count(200)
