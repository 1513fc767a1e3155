"""The API and its command line, on runs that are really simulated."""

import io
import json
import os
import shutil
import zipfile

import pytest

import mpp_dist
from mpp_dist.evaluation import Outcome
from tests.run.fabricate import fabricate
from tests.service.serving import Gated
from tests.support import mpp, wait_for

pytestmark = pytest.mark.slow

PROBLEM = mpp_dist.Problem(
    variables={"x": {"min": 0, "max": 1}}, objectives={"f": "minimize", "g": "minimize"}
)
ROWS = [({"x": i / 10}, {"f": i, "g": (i - 4) ** 2}) for i in range(10)]


def test_runs_share_the_slots_evenly_and_one_alone_gets_them_all(service, tmp_path):
    runs = [service.submit(Gated(tmp_path / name, budget=10**5, pause=0.1)) for name in "ab"]
    for run in runs:
        service.wait(run, slots=2)
    since = {run: service.status(run)["spent"] + 8 for run in runs}
    wait_for(lambda: all(service.status(run)["spent"] > since[run] + 8 for run in runs), "both to progress")
    for run in runs:
        shared = mpp_dist.load(service.runs / run).history.evaluations[since[run] :]
        assert max(sum(e.started <= other.started < e.finished for e in shared) for other in shared) <= 2
    service.api.post(f"/api/runs/{runs[0]}/stop").raise_for_status()
    service.wait(runs[1], slots=4)
    mpp("stop", service.runs / runs[1])
    service.wait(runs[1], state="stopped", reason="stopped on request")


def test_a_zip_in_a_form_is_run_stopped_resumed_and_extended(service, tmp_path):
    study = Gated(tmp_path, name="Wing / Flügel", gate=5)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/wing/._study.toml", "")
        for name, content in study.files().items():
            archive.writestr(f"wing/{name}", content)
    created = service.api.post("/api/runs", files={"file": buffer.getvalue()}, data={"budget": "10"})
    run, route = created.json()["id"], created.headers["location"]
    assert (created.status_code, created.json()["state"], created.json()["budget"]) == (201, "running", 10)
    assert run.startswith("wing-fl-gel-")
    assert mpp_dist.load(service.runs / run).name == "Wing / Flügel"
    assert service.api.get(f"{route}/front").status_code == 200

    service.wait(run, spent=5)
    assert service.api.post(f"{route}/resume").status_code == 409
    for _ in range(2):
        assert service.api.post(f"{route}/stop").json()["reason"] == "stopped on request"
    assert service.coordinators(run) == []

    study.open()
    assert service.api.post(f"{route}/resume").json()["state"] == "running"
    service.wait(run, state="finished", spent=10)
    for options in ({}, {"budget": 3}, {"retry_failed": True}):
        spent = service.api.post(f"{route}/resume", json=options)
        assert (spent.status_code, "above 10" in spent.text) == (409, True)
    assert service.api.post(f"{route}/resume", json={"budget": 13}).json()["budget"] == 13
    service.wait(run, state="finished", spent=13)
    assert "resuming at 10 of 13" in service.api.get(f"{route}/log").text

    file = service.runs / run / "study" / "wing" / "study.toml"
    file.write_text(file.read_text().replace("max = 1.0", "max = 0.5"))
    changed = service.api.post(f"{route}/resume", params={"budget": 20})
    assert (changed.status_code, "another problem" in changed.text) == (422, True)
    assert service.status(run)["state"] == "finished"

    # Only a coordinator looks for the model.
    file.write_text(file.read_text().replace("max = 0.5", "max = 1.0"))
    file.with_name("model.py").unlink()
    service.api.post(f"{route}/resume", params={"budget": 20}).raise_for_status()
    assert "model.py doesn't exist" in service.wait(run, state="failed")["reason"]


def test_the_command_line_gives_what_it_gives_for_a_directory(service, tmp_path):
    study = Gated(tmp_path, gate=6, more='[start]\nfrom = "first.csv"')
    (study.folder / "first.csv").write_text("x,y,cost,risk\n0.5,0.5,1,1\n")
    (study.folder / "study.toml").rename(study.folder / "wing.toml")
    (study.folder / "other.toml").touch()
    run = mpp("submit", study.folder / "wing.toml", "--server", service.link, "--seed", 7).stdout.strip()
    service.wait(run, spent=5, imported=1, seed=7)

    server, directory = ("--server", service.link), service.runs / run
    assert "running on 4 slots" in mpp("status", run, *server).stdout
    assert "stopped at 5 of 12" in mpp("stop", run, "--server", service.url, "--token", service.token).stderr
    assert mpp("export", run, "--all", *server).stdout == mpp("export", directory, "--all").stdout
    environment = os.environ | {"MPP_TOKEN": service.token}
    remote = json.loads(mpp("status", run, "--json", "--server", service.url, env=environment).stdout)
    assert mpp_dist.load(directory).summary().items() <= remote.items()
    assert [run, "stopped", "5", "12"] in [
        line.split()[:4] for line in mpp("status", *server).stdout.splitlines()
    ]


def test_a_plain_run_is_listed_paged_and_exported(service):
    failure = ({"x": 1.0}, Outcome("failed", reason="bad byte \udcff", log="<b>log</b>"))
    fabricate(service.runs / "by hand?", PROBLEM, [*ROWS, failure])
    route = "/api/runs/by%20hand%3F"
    listed = {each["id"]: each for each in service.api.get("/api/runs").json()}
    assert listed["by hand?"] == service.api.get(route).json()
    assert listed["by hand?"]["failures"] == [{"reason": "bad byte \udcff", "count": 1, "example": 11}]

    assert [row["f"] for row in service.api.get(f"{route}/front").json()] == [0, 1, 2, 3, 4]
    assert service.api.get(f"{route}/front?format=csv").text.startswith(
        "id,status,feasible,x,f,g\n1,ok,true,"
    )
    pages = [service.api.get(f"{route}/evaluations?offset={n}&limit=4").json() for n in (0, 4, 8, 12)]
    assert [[row["id"] for row in page["evaluations"]] for page in pages] == [
        [1, 2, 3, 4],
        [5, 6, 7, 8],
        [9, 10, 11],
        [],
    ]
    assert {page["total"] for page in pages} == {11}
    assert service.api.get(f"{route}/evaluations/11").json()["log"] == "<b>log</b>"

    data = service.api.get("/runs/by%20hand%3F/data")
    assert data.json()["summary"]["spent"] == 11
    again = service.api.get("/runs/by%20hand%3F/data", headers={"If-None-Match": data.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")


def test_damaged_directories_break_nothing_else(service):
    sound = fabricate(service.runs / "sound", PROBLEM, ROWS)
    whole = (sound / "journal.jsonl").read_bytes()
    for name, journal in {
        "flipped": whole.replace(b"0.3", b"0.4"),
        "junk": b"\xff\n\xfe\n",
        "blank": b"",
    }.items():
        (service.runs / name).mkdir()
        (service.runs / name / "journal.jsonl").write_bytes(journal)
    (service.runs / "no-run").mkdir()
    (service.runs / "notes.txt").touch()
    (service.runs / "dangling").symlink_to("nowhere")

    states = {each["id"]: each["state"] for each in service.api.get("/api/runs").json()}
    assert [states[name] for name in ("sound", "flipped", "junk", "blank")] == ["finished", *["damaged"] * 3]
    assert not states.keys() & {"no-run", "notes.txt", "dangling"}
    assert service.api.get("/").status_code == 200
    for response in (
        service.api.get("/api/runs/flipped/front"),
        service.api.post("/api/runs/flipped/resume"),
        service.api.get("/runs/flipped"),
    ):
        assert (response.status_code, "damaged at line 9" in response.text) == (409, True)
    shutil.copy(sound / "journal.jsonl", service.runs / "flipped")
    assert service.status("flipped")["spent"] == 10


@pytest.mark.parametrize(
    ("method", "route", "body", "status", "words"),
    [
        ("GET", "/api/runs/absent", None, 404, "there is no run 'absent'"),
        ("GET", "/api/runs/%2E%2E/journal", None, 404, "there is no run '..'"),
        ("GET", "/api/runs/%00", None, 404, "there is no run"),
        ("GET", f"/api/runs/{'x' * 300}", None, 404, "there is no run"),
        ("GET", "/api/nothing", None, 404, "openapi.json"),
        ("DELETE", "/api/runs/asked", None, 405, "Method Not Allowed"),
        ("GET", "/api/runs/asked/evaluations?limit=10001", None, 422, "limit: "),
        ("GET", "/api/runs/asked/evaluations?offset=-1", None, 422, "offset: "),
        ("GET", "/api/runs/asked/evaluations?page=2", None, 422, "page: "),
        ("GET", "/api/runs/asked/evaluations/99", None, 404, "no evaluation 99"),
        ("POST", "/api/runs/asked/resume", b'{"budgit": 5}', 422, "budgit: "),
        ("POST", "/api/runs/asked/resume", b'{"budget": true}', 422, "budget: "),
        ("POST", "/api/runs/asked/resume", b"budget=5", 422, "Invalid JSON"),
        ("POST", "/api/runs/asked/resume", b" " * 20_000, 413, "10,000 bytes"),
        ("POST", "/api/runs/asked/resume", None, 422, "started by mpp.optimize"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_is_told_what_is_wrong(service, method, route, body, status, words):
    if not (service.runs / "asked").exists():
        fabricate(service.runs / "asked", PROBLEM, ROWS)
    response = service.api.request(method, route, content=body)
    assert response.status_code == status
    assert words in response.json()["detail"]
