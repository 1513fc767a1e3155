"""Steering and asking a run through the service: by its routes, its live page and the commands."""

import json
import signal

import pytest
from playwright.sync_api import expect

from mpp_dist import load
from tests.report.browser import browser, page  # noqa: F401
from tests.service.serving import Gated, Served, tar_of
from tests.support import mpp, wait_for

pytestmark = pytest.mark.slow

expect.set_options(timeout=90_000)
MARKUP = '<img src=x onerror="window.ran=1">'


def running(service, run):
    return {each["id"] for each in service.status(run)["running"]}


def test_a_run_is_steered_explained_and_resumed_with_a_changed_study(service, tmp_path):
    study = Gated(tmp_path, gate=6, budget=8)
    run = service.submit(study)
    route = f"/api/runs/{run}"
    wait_for(lambda: running(service, run) == {7, 8}, "the last trials to hang")

    added = service.api.post(
        f"{route}/add", params={"like": 1}, content=b"\xef\xbb\xbfx;note\r\n0,25;mine\r\n"
    ).json()
    assert (added["budget"], added["receipt"]["count"], added["receipt"]["running"]) == (9, 1, True)
    assert service.api.post(f"{route}/resume", json={"budget": 10}).json()["budget"] == 10
    assert service.api.post(f"{route}/stop", params={"trial": 7}).json()["failed"] == 1
    for action, body, words in [
        ("add", {"designs": [{"x": 2, "y": 0}]}, "outside its bounds"),
        ("add", {"x": 0.5}, "x: Extra inputs"),
        ("stop", {"trial": 1}, "already ended"),
        ("stop", {"trial": 8, "drain": True}, "exclude each other"),
        ("stop", {"drian": True}, "drian"),
        ("predict", {"design": {"x": 0.5}}, "no value for y"),
    ]:
        refused = service.api.post(f"{route}/{action}", json=body)
        assert (refused.status_code, words in refused.text) == (422, True), refused.text
    study.open()
    service.wait(run, state="finished", spent=10)
    result = load(service.runs / run)
    assert result.evaluations[8].design == {"x": 0.25, "y": result.evaluations[0].design["y"]}

    explained = service.api.get(f"{route}/explain").json()["outputs"]["cost"]
    assert explained["sensitivity"] == pytest.approx({"x": 0.5, "y": 0.5}, abs=0.1)
    predicted = service.api.post(f"{route}/predict", json={"design": {"x": 0.5, "y": 0.5}}).json()
    assert predicted["cost"]["value"] == pytest.approx(1, abs=0.05)

    text = service.api.get(f"{route}/study").text
    for wrong, words in [
        (text.replace("max = 1.0", "max = 0.5"), "another problem"),
        ("[", "study.toml: not valid"),
    ]:
        assert words in service.api.put(f"{route}/study", content=wrong).json()["detail"]
    assert service.api.get(f"{route}/study").text == text
    (study.folder / "study.toml").write_text(text.replace("max = 1.0", "max = 2.0"))
    link = ["--server", service.link]
    mpp("resume", run, "--study", study.folder, *link)
    # This is sent while the resumed run starts or ends, and must be simulated in either case.
    mpp("add", run, "--set", "x=1.5", "--set", "y=2", *link)
    service.wait(run, state="finished", spent=11)
    assert load(service.runs / run).evaluations[-1].outputs["cost"] == 3.5
    service.api.post(f"{route}/add", json={"designs": [{"x": 2, "y": 2}]}).raise_for_status()
    service.wait(run, state="finished", spent=12)
    assert set(study.starts().values()) == {1}


@pytest.mark.systems
def test_the_live_page_shows_what_runs_and_steers_only_with_its_key(service, page, tmp_path):  # noqa: F811
    study = Gated(tmp_path, gate=6, budget=30)
    model = study.folder / "model.py"
    model.write_text(model.read_text().replace("    while", f"    print({MARKUP!r}, flush=True)\n    while"))
    run = service.submit(study)
    service.wait(run, spent=6)
    page.goto(service.link)
    page.goto(f"{service.url}runs/{run}")
    expect(page.locator("#running tbody td:last-child")).to_have_text([MARKUP] * 4)
    expect(page.locator(".driver-row")).to_have_count(2)

    page.click("#queue-open")
    page.fill("[data-variable=x]", MARKUP)
    page.click("#queue-send")
    expect(page.locator("#steering-answer.notice")).to_contain_text("<img")
    page.fill("[data-variable=x]", "0.125")
    page.click("#queue-send")
    expect(page.locator("#figures")).to_contain_text("of 31")
    expect(page.locator("#steering .answer")).to_contain_text("1 design of yours is queued")
    assert page.evaluate("window.ran") is None

    key = page.evaluate("localStorage.getItem('mpp-key')")
    cookies = "; ".join(f"{each['name']}={each['value']}" for each in page.context.cookies())
    assert key not in cookies and key not in page.content() and service.token not in key
    for path, headers, status in [
        (f"/runs/{run}/drain", {"Cookie": cookies}, 401),
        (f"/runs/{run}/drain", {"Cookie": cookies, "X-Mpp-Key": ""}, 401),
        (f"/runs/{run}/drain", {"X-Mpp-Key": key, "Origin": "http://127.0.0.1:1"}, 403),
        (f"/api/runs/{run}/stop", {"X-Mpp-Key": key}, 401),
        ("/api/runs", {"X-Mpp-Key": key}, 401),
    ]:
        assert service.stranger.post(path, headers=headers).status_code == status, (path, headers)
    assert not service.status(run)["draining"]

    page.once("dialog", lambda dialog: dialog.accept())
    page.click("#drain")
    expect(page.locator("#steering .answer")).to_contain_text("Draining.")
    study.open()
    service.wait(run, state="stopped", spent=10, queued=1)
    expect(page.locator("#steering h2")).to_have_text("Not running")
    wait_for(lambda: not (service.runs / run / "service.json").exists(), "the service to let go of the run")
    assert len(study.starts()) == 10
    page.goto("about:blank")
    page.faults[:] = [fault for fault in page.faults if "status of 422" not in fault]


def test_a_drain_holds_when_the_service_is_stopped_before_it_ends(tmp_path):
    study = Gated(tmp_path, gate=0)
    with Served(tmp_path, "--slots", 1) as first:
        run = first.submit(study)
        wait_for(study.starts, "a simulation to start")
        mpp("stop", run, "--drain", "--server", first.link)
        first.end(signal.SIGTERM)
    study.open()
    with Served(tmp_path, "--slots", 1) as second:
        assert second.wait(run, state="stopped")["spent"] == 0
        assert not (second.runs / run / "service.json").exists() and study.starts() == {1: 1}


WRONG_REGEX = """
budget = 3
variables.x = { min = 1, max = 2 }
objectives.drag = "minimize"
search.method = "sample"
simulation.command = "echo drag: {{ x }}"
outputs.drag = { regex = 'Drag = (\\S+)' }
"""


def test_a_wrong_regex_is_corrected_and_a_design_rerun(service, tmp_path):
    run = service.api.post("/api/runs", content=tar_of({"study.toml": WRONG_REGEX.encode()})).json()["id"]
    wait_for(lambda: service.status(run)["state"] in ("finished", "failed"), "the run to end")
    assert service.status(run)["failed"] == 3
    (tmp_path / "study.toml").write_text(WRONG_REGEX.replace("Drag =", "drag:"))
    reread = json.loads(mpp("reread", run, "--study", tmp_path, "--json", "--server", service.link).stdout)
    assert len(reread["changed"]) == 3 and service.status(run)["failed"] == 0
    assert "before a reread: failed" in mpp("show", service.runs / run, 2).stdout
    assert "gives the same result" in mpp("rerun", run, 2, "--server", service.link).stdout
    refused = service.api.post(f"/api/runs/{run}/evaluations/99/rerun")
    assert refused.status_code == 422 and "99" in refused.json()["detail"]
