"""Requests that must be refused, clearly, and leave nothing behind."""

import os
import re
import tarfile

import pytest

from tests.service.serving import Gated, tar_of
from tests.support import mpp, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def files(service, tmp_path):
    """A good study's files. After the test, no file or process may have been added to the service."""

    def service_files():
        paths = [*service.home.iterdir(), *service.runs.iterdir(), *service.temporary.iterdir()]
        return {path for path in paths if "dask" not in path.name}

    before = service_files()
    yield Gated(tmp_path).files()
    # Dask makes temporary files for an instant while the service's cluster starts.
    wait_for(lambda: service_files() <= before, "the refused upload's files to go", 10)
    assert service.processes("mpp_dist.service.uploads.validation") == []


def refused(response, status, words):
    assert (response.status_code, words in response.json()["detail"]) == (status, True), response.text


def test_every_route_but_the_health_check_needs_the_token(service, files):
    schema = service.api.get("/openapi.json").json()
    routes = [
        (method, re.sub(r"\{\w+\}", "1", path))
        for path in schema["paths"]
        for method in schema["paths"][path]
    ]
    assert {("post", "/api/runs"), ("get", "/api/runs/1/front"), ("post", "/api/runs/1/stop")} <= set(routes)
    assert schema["security"] == [{"token": []}]
    routes.remove(("get", "/health"))
    routes += [
        ("get", path) for path in ("/", "/runs/1", "/runs/1/data", "/openapi.json", "/docs", "/health/x")
    ]
    routes += [("get", "/compare"), ("post", "/session")]
    wrong = [
        {},
        {"headers": {"Authorization": "Bearer wrong"}},
        {"headers": {"Authorization": "Bearer"}},
        {"headers": {"Authorization": b"Bearer \xe9"}},
        {"headers": {"Authorization": f"Bearer {service.token[:-1]}"}},
        {"headers": {"Cookie": f"mpp-{service.api.base_url.port}=wrong"}},
        {"params": {"token": "wrong"}},
        {"params": {"token": ""}},
    ]
    for method, path in routes:
        for options in wrong:
            body = tar_of(files) if method == "post" else None
            response = service.stranger.request(method, path, content=body, **options)
            assert (response.status_code, "token" in response.text) == (401, True), (path, options)
    assert service.stranger.get("/health").json() == {"status": "ok"}
    assert service.stranger.get("/api/runs", params={"token": service.token}).status_code == 200
    assert service.api.get("/docs").status_code == 404


def test_the_cookie_of_the_link_only_reads(service, files):
    opened = service.stranger.get(service.link)
    service.stranger.cookies.clear()
    assert (opened.status_code, opened.headers["location"]) == (303, "./")
    cookie = opened.headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and service.token not in cookie
    headers = {"Cookie": cookie.partition(";")[0]}
    assert service.stranger.get("/api/runs", headers=headers).status_code == 200

    form = {"files": {"file": tar_of(files)}}
    refused(service.stranger.post("/api/runs", headers=headers, **form), 401, "token is needed")
    for origin in ("http://elsewhere.invalid", "http://127.0.0.1:1", "null"):
        response = service.stranger.post("/api/runs", headers=headers | {"Origin": origin}, **form)
        refused(response, 403, "another site")
    as_token = {"Authorization": f"Bearer {headers['Cookie'].partition('=')[2]}"}
    refused(service.stranger.post("/api/runs", headers=as_token, **form), 401, "token is wrong")


def test_every_route_that_changes_something_takes_the_key_of_our_pages_and_no_other_site(service):
    session = service.api.post("/session")
    service.api.cookies.clear()
    key, cookie = session.json()["key"], session.headers["set-cookie"].partition(";")[0]
    assert service.token not in key and key not in cookie
    paths = service.api.get("/openapi.json").json()["paths"]
    changing = [(method, path) for path in paths for method in paths[path] if method != "get"]
    assert len(changing) >= 9
    for method, path in changing:
        for headers, statuses in [
            ({"Cookie": cookie}, [401]),
            ({"Cookie": cookie, "X-Mpp-Key": ""}, [401]),
            ({"X-Mpp-Key": cookie.partition("=")[2]}, [401]),
            ({"Authorization": f"Bearer {key}"}, [401]),
            ({"X-Mpp-Key": key, "Origin": "http://elsewhere.invalid"}, [403]),
            ({"X-Mpp-Key": key, "Origin": "https://proxy.invalid", "Sec-Fetch-Site": "same-site"}, [403]),
            ({"Cookie": cookie, "Sec-Fetch-Site": "same-origin"}, [401]),
            # The route itself answers: the upload is empty, or there is no such run.
            ({"X-Mpp-Key": key, "Origin": service.url.rstrip("/")}, [400, 404]),
            (
                {"X-Mpp-Key": key, "Origin": "https://proxy.invalid", "Sec-Fetch-Site": "same-origin"},
                [400, 404],
            ),
        ]:
            response = service.stranger.request(method, re.sub(r"\{\w+\}", "1", path), headers=headers)
            assert response.status_code in statuses, (path, headers)
    assert service.stranger.post("/session", headers={"Cookie": cookie}).status_code == 401


@pytest.mark.parametrize(
    ("more", "status", "words"),
    [
        ({"../../escaped": b"x"}, 400, "'../../escaped' lies outside"),
        ({"up": {"type": tarfile.SYMTYPE, "linkname": "../.."}, "up/escaped": b"x"}, 400, "'up' is a link"),
        ({"zeros": bytes(5_000_001)}, 413, "unpacks to more than the limit of 5 MB"),
        ({"study.toml": b"budget = ["}, 422, "study.toml: not valid TOML"),
        ({"study.toml": b"budgit = 3"}, 422, "budgit: unknown key"),
        ({"model.py": b"def simulate(:"}, 422, "model.py"),
        ({"model.py": b"import absent_solver\ndef simulate(design): ..."}, 422, "absent_solver"),
    ],
)
def test_a_bad_archive_or_study(service, files, more, status, words):
    response = service.api.post("/api/runs", content=tar_of(files | more))
    refused(response, status, words)
    assert ".upload." not in response.text


def test_a_study_that_kills_its_importer_does_not_kill_the_service(service, files):
    files["study.toml"] += b'valid = "fatal.py:valid"'
    files["fatal.py"] = b"import os\nos._exit(7)\ndef valid(design): ..."
    refused(service.api.post("/api/runs", content=tar_of(files)), 422, "ended its process (exit code 7)")


def test_an_upload_that_is_no_study(service, files):
    refused(service.api.post("/api/runs"), 400, "is empty")
    refused(service.api.post("/api/runs", content=files["study.toml"]), 400, "not a zip, tar or tar.gz")
    refused(service.api.post("/api/runs", content=tar_of({"a.txt": b""})), 422, "has no study.toml")
    refused(
        service.api.post("/api/runs", content=tar_of({"a.toml": b"", "b.toml": b""})), 422, "a.toml, b.toml"
    )
    refused(service.api.post("/api/runs?study=../x.toml", content=tar_of(files)), 422, "has no ../x.toml")
    refused(service.api.post("/api/runs?budget=0", content=tar_of(files)), 422, "budget: ")
    refused(service.api.post("/api/runs", files={"budget": (None, "3")}), 400, "has no file")
    refused(service.api.post("/api/runs", files={"a": tar_of(files), "b": b""}), 400, "Too many files")


def test_an_oversized_upload_however_it_is_sent(service, files, tmp_path):
    noise = os.urandom(1_100_000)
    archive = tar_of(files | {"noise": noise})
    for options in ({"content": archive}, {"content": iter([archive])}, {"files": {"file": archive}}):
        refused(service.api.post("/api/runs", **options), 413, "has more than the limit of 1 MB")
    (tmp_path / "study" / "noise").write_bytes(noise)
    assert "limit of 1 MB" in mpp("submit", tmp_path / "study", "--server", service.link, expect=2).stderr
