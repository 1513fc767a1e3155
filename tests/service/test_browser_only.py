"""A person who has only a browser does all that the client's commands do, on a wide and a narrow screen."""

import io
import json
import shutil
import zipfile

import pytest
from playwright.sync_api import expect

from mpp_dist import load
from mpp_dist.evaluation import UNCORRECTED, Outcome
from mpp_dist.journal.queues import Request
from mpp_dist.problem import Problem
from mpp_dist.results.export import to_csv
from tests.report.browser import WIDTHS, at_each_width, browser, downloaded, page, photograph, reachable  # noqa: F401
from tests.run.fabricate import fabricate
from tests.service.serving import Gated

pytestmark = [pytest.mark.slow, pytest.mark.systems]

# ruff: noqa: F811  (fixtures are imported, then named as arguments)

expect.set_options(timeout=90_000)
MARKUP = '<img src=x onerror="window.ran=1">'
LONG_NAME = "Maße " + "of a part with a long name " * 5 + ".txt"
AT_ITS_END = "(log) => log.scrollTop > 0 && log.scrollHeight - log.scrollTop - log.clientHeight < 2"
MISREAD = """
name = "misread"
budget = 3
variables.x = { min = 1, max = 2 }
objectives.drag = "minimize"
search.method = "sample"
noise.drag = 0.1
simulation.command = "echo drag: {{ x }}"
outputs.drag = { regex = 'Drag = (\\S+)' }
"""


@pytest.fixture
def visitor(service, page):
    """A page that is signed in, and that agrees to every question."""
    page.set_viewport_size({"width": WIDTHS[0], "height": 900})
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(service.link)
    yield page
    assert page.evaluate("window.ran") is None
    page.goto("about:blank")
    page.faults[:] = [fault for fault in page.faults if "status of 4" not in fault]


def choose(page, button, path):
    with page.expect_file_chooser() as chooser:
        page.click(button)
    chooser.value.set_files(path)


def start(page):
    page.click("#upload-send")
    page.wait_for_selector("body[data-spent]")
    return page.url.rpartition("/")[2]


def test_a_folder_is_corrected_started_steered_and_downloaded(service, visitor, tmp_path):
    page, study = visitor, Gated(tmp_path, gate=6, budget=99)
    model, file = study.folder / "model.py", study.folder / "study.toml"
    model.write_text(model.read_text().replace("    while", f"    print({MARKUP!r}, flush=True)\n    while"))
    extra = {
        LONG_NAME: "x",
        "bin/run": "#!/bin/sh",
        ".git/HEAD": "",
        "runs/old/journal.jsonl": "",
        "empty": "",
    }
    for name, text in extra.items():
        (study.folder / name).parent.mkdir(exist_ok=True, parents=True)
        (study.folder / name).write_text(text)
    good = file.read_text()
    file.write_text(good.replace("budget", f"'{MARKUP}'"))
    choose(page, "#choose-folder", study.folder)
    expect(page.locator("#upload-files")).to_contain_text("study: 5 files")
    page.click("#upload-send")
    expect(page.locator("#upload-answer.notice")).to_contain_text("<img")
    reachable(page, "upload", "#choose-folder", "#choose-files", "#upload-name", "#upload-send", "#sign-out")
    file.write_text(good)
    page.click("#upload-send")
    expect(page.locator("#upload-answer")).to_contain_text("Choose the study again")
    choose(page, "#choose-folder", study.folder)
    expect(page.locator("#upload-answer")).to_be_hidden()
    page.fill("[name=budget]", "30")
    page.fill("[name=seed]", "5")
    run = start(page)
    sent = service.runs / run / "study/study"
    assert {path.name for path in sent.iterdir()} - {"__pycache__"} == {
        "study.toml",
        "model.py",
        LONG_NAME,
        "bin",
        "empty",
    }
    assert [(sent / name).stat().st_mode & 0o100 for name in ("bin/run", "model.py")] == [0o100, 0]
    assert (load(service.runs / run).study.seed, service.status(run)["budget"]) == (5, 30)

    answer = page.locator("#steering-answer")
    page.wait_for_selector("body[data-spent='6']")
    expect(page.locator("#running tbody td:nth-child(4)")).to_have_text([MARKUP] * 4)
    page.click("#queue-open")
    page.fill("[data-variable=x]", MARKUP)
    page.click("#queue-send")
    expect(page.locator("#steering-answer.notice")).to_contain_text("<img")
    page.fill("[data-variable=x]", "0.125")
    page.click("#queue-send")
    expect(answer).to_have_text("Added 1 design, so the budget is 31; its number is 11.")
    page.fill("#design-id", "11")
    expect(page.locator("#design-body")).to_have_text("Design 11 has no result yet.")
    expect(page.locator("#steering .answer")).to_contain_text("1 design of yours is queued")
    page.click("#running tr:has(td:text-is('7')) >> text=End")
    expect(answer).to_contain_text("Trial 7 is stopped")
    expect(page.locator("#running td:text-is('11')")).to_be_visible()
    reachable(page, "queue", "#running .link", "#drain", "#stop", "#queue-send", "#predict", "#queue-choose")

    page.click("#budget-open")
    page.fill("#budget-total", "11")
    page.click("#budget-send")
    expect(answer).to_have_text("The budget is 11.")
    page.click("#stop")
    expect(page.locator("#state")).to_have_text("Stopped")
    expect(answer).to_be_hidden()
    page.click("#queue-open")
    (tmp_path / "mine.csv").write_text("x;y\r\n0,25;0,5\r\n0,75;0,5\r\n")
    choose(page, "#queue-choose", tmp_path / "mine.csv")
    expect(answer).to_contain_text("their numbers are 12 to 13.")
    expect(page.locator("#steering .answer")).to_contain_text(
        "2 designs of yours are queued until you resume the run. Yours with no result yet: 11, 12 and 13."
    )
    reachable(page, "stopped", "#resume")
    page.click("#resume")
    expect(page.locator("#running tbody tr")).to_have_count(4)
    page.click("#drain")
    expect(page.locator("#steering .answer")).to_contain_text("Draining.")
    study.open()
    expect(page.locator("#steering h2")).to_have_text("Not running")
    service.wait(run, state="stopped", spent=11, queued=2)

    page.click("#budget-open")
    page.fill("#budget-total", "14")
    page.check("#retry-failed")
    reachable(page, "budget", "#budget-total", "#retry-failed", "#budget-send")
    page.click("#budget-send")
    page.wait_for_selector("body[data-spent='14'] #state:text('Finished')")
    result = load(service.runs / run)
    assert [each.design["x"] for each in result.evaluations[10:13]] == [0.125, 0.25, 0.75]
    assert result.evaluations[13].design == result.evaluations[6].design

    page.click("#queue-open")
    for name in "xy":
        page.fill(f"[data-variable={name}]", "0.5")
    page.click("#predict")
    cost = answer.locator("tr:has(td:text-is('cost')) td").nth(1).inner_text()
    assert float(cost.split()[-1]) == pytest.approx(1, abs=0.05)
    reachable(page, "predicted", "#steering-answer table")
    page.click("#queue-send")
    expect(page.locator("#steering .answer")).to_contain_text("Results of designs that you queued: 15, 13")
    page.wait_for_selector("body[data-spent='15'] #state:text('Finished')")

    page.click("#downloads-open")
    reachable(page, "downloads", "#downloads a")
    result = load(service.runs / run)
    for name, rows in (("front", result.front), ("all", result.evaluations)):
        assert downloaded(page, f"[download$='-{name}.csv']").decode() == to_csv(result.problem, rows)
    assert len(json.loads(downloaded(page, "[download$='-all.json']"))) == 15
    assert downloaded(page, "[download$='-timed.csv']").startswith(b"id,status,feasible,seconds,core_hours,")
    assert b'"cost"' in downloaded(page, "[download$='-explanation.json']")
    report = downloaded(page, "[download$='.html']")
    assert b"Plotly" in report and b"data-api" not in report


def test_a_resumed_run_does_not_show_what_ran_before_the_stop(service, visitor, tmp_path):
    page, study = visitor, Gated(tmp_path, gate=0)
    choose(page, "#choose-folder", study.folder)
    row = {"id": 1, "hosts": ["a host of before"], "age": 1, "attempt": 1, "last_line": ""}
    answers = [{"running": [row], "queued": 0, "draining": False}]
    # Only the first request is answered, as if the stop and the resume came between two of them.
    page.route("**/running", lambda route: route.fulfill(json=answers.pop() if answers else False))
    run = start(page)
    expect(page.locator("#running")).to_contain_text("a host of before")
    page.click("#stop")
    page.click("#resume")
    expect(page.locator("#steering h2")).to_have_text("Running now")
    assert "a host of before" not in page.inner_text("#steering")
    study.open()
    service.wait(run, state="finished")


def test_a_lone_study_file_is_edited_reread_and_confirmed_and_a_zip_is_compared(service, visitor, tmp_path):
    page, answer = visitor, visitor.locator("#steering-answer")
    (tmp_path / "drag.toml").write_text(MISREAD)
    choose(page, "#choose-files", tmp_path / "drag.toml")
    run = start(page)
    page.wait_for_selector("body[data-spent='3'] #resume:visible")
    with (service.runs / run / "coordinator.log").open("a") as log:
        log.write("a line\n" * 100 + MARKUP)
    for _ in at_each_width(page):
        page.click("#log-open")
        expect(shown := page.locator("#log pre")).to_contain_text(MARKUP)
        page.wait_for_function(AT_ITS_END, arg=shown.element_handle())
        photograph(page, "log")
        shown.evaluate("(log) => log.scrollTo(0, 0)")
        page.click("#log-open")

    page.click("#study-open")
    expect(page.locator("#study textarea")).to_have_value(MISREAD)
    page.fill("#study textarea", "[")
    page.click("#study-save")
    expect(answer).to_contain_text("drag.toml: not valid")
    page.fill("#study textarea", corrected := MISREAD.replace("Drag =", "drag:"))
    page.click("#reread")
    expect(answer).to_contain_text("3 results changed (1, 2, 3)")
    expect(page.locator("#front")).to_be_visible()
    reachable(page, "study", "#study-save", "#reread")
    page.click("#study-open")

    page.fill("#design-id", "2")
    page.click("#rerun")
    expect(page.locator("#design-answer")).to_contain_text("it gives the same result")
    reachable(page, "design", "#files", "#rerun", "#samples", "#confirm-send", "#design-answer a")
    with zipfile.ZipFile(io.BytesIO(downloaded(page, "#design-answer [download$='.zip']"))) as archive:
        assert archive.read("work/2/mpp.log") == downloaded(page, "#design-answer >> text=reruns/2/mpp.log")
    page.fill("#design-id", "1")
    expect(page.locator("#design-answer")).to_be_empty()
    page.click("#files")
    expect(page.locator("#design-answer")).to_contain_text("work/1/mpp.log")
    page.fill("#samples", "2")
    page.click("#confirm-send")
    expect(page.locator("#design-body")).to_contain_text("Counted in 2 further simulations")
    page.fill("#design-id", "99")
    expect(page.locator("#design-actions")).to_be_hidden()

    page.click("text=All runs")
    with zipfile.ZipFile(tmp_path / "drag.zip", "w") as archive:
        archive.writestr("drag/study.toml", corrected.replace("noise.drag = 0.1", ""))
    choose(page, "#choose-files", tmp_path / "drag.zip")
    other = start(page)
    service.wait(other, state="finished")
    shutil.copytree(service.runs / other, service.runs / "copied")
    page.click("text=All runs")
    expect(page.locator("#compare button")).to_be_disabled()
    for each in (other, "copied"):
        page.check(f"#runs [value='{each}']")
    reachable(page, "runs", "#compare button")
    page.click("#compare button")
    expect(page.locator("main.comparison")).to_contain_text("copied")


def test_a_level_is_chosen_an_uncorrected_design_is_queued_and_a_curve_is_saved(service, visitor):
    page, design = visitor, {"x": 0.5}
    levels, curves = {"rough": {"cost": 0.1}, "fine": {}}, {"path": {"x": "t", "y": "v"}}
    problem = Problem({"x": {"min": 0, "max": 1}}, {"f": "minimize"}, fidelities=levels, curves=curves)
    doubted = Outcome("ok", {"f": 1.0, "t": [0.0, 1.0], "v": [2.0, 3.0]}, warnings={UNCORRECTED: "not kept"})
    run = fabricate(service.runs / "levels", problem, [(design, doubted)], state="stopped")
    page.goto(f"{service.url}runs/levels")
    page.click("#files")
    expect(page.locator("#design-answer")).to_contain_text("were not kept")
    assert downloaded(page, "text=The curve path") == b"x,simulated\n0.0,2.0\n1.0,3.0\n"
    page.click("#queue-open")
    expect(page.locator("#queue-level select")).to_have_value("fine")
    page.select_option("#queue-level select", "rough")
    reachable(page, "levels", "text=The curve path", "#queue-level select", "#uncorrected")
    for button, queued in (("#queue-send", "1 design"), ("#uncorrected", "2 designs")):
        page.click(button)
        expect(page.locator("#steering .answer")).to_contain_text(f"{queued} of yours")
    added = load(run).history.added
    assert (added.requests, added.plain) == ([Request(design, "rough")], [design])
