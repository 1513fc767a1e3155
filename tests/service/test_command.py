"""Starting `mpp serve`: its token, TLS and errors, and the client's errors."""

import contextlib
import os
import signal
import socket
import ssl
import subprocess
import sys

import psutil
import pytest

from mpp_dist.errors import RunError, StudyError
from mpp_dist.service.client import ServiceClient
from tests.service.serving import Gated, Served
from tests.support import mpp, need

pytestmark = pytest.mark.slow


def test_over_tls_with_a_given_token_that_reaches_no_log_or_simulation(tmp_path):
    need("openssl")
    certificate, key, token = tmp_path / "certificate.pem", tmp_path / "key.pem", "a-long-lived-secret"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    subprocess.run(
        [*request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    trust = ssl.create_default_context(cafile=certificate)
    study = Gated(tmp_path, budget=2)
    flags = ("--slots", 1, "--tls-cert", certificate, "--tls-key", key)
    with Served(tmp_path, *flags, token=token, fresh=True, verify=trust) as service:
        assert service.link.startswith("https://127.0.0.1:") and token not in service.link
        assert "Secure" in service.stranger.get("/", params={"token": token}).headers["set-cookie"]
        with pytest.raises(RunError, match="SSL_CERT_FILE"):
            ServiceClient(service.url, token).statuses()
        environment = os.environ | {"MPP_TOKEN": token, "SSL_CERT_FILE": str(certificate)}
        run = mpp("submit", study.folder, "--server", service.url, env=environment).stdout.strip()
        service.wait(run, state="finished")
        sockets = []
        for process in service.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                sockets += process.net_connections()
        listening = [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]
        assert len(listening) >= 3 and set(listening) == {"127.0.0.1"}
        assert service.end(signal.SIGHUP) == 143
    assert "TEST_PROCESS_MARK" in (study.control / "environment").read_text()
    assert [
        path for path in tmp_path.rglob("*") if path.is_file() and token.encode() in path.read_bytes()
    ] == []


def test_a_service_that_cannot_start_says_why(service, tmp_path):
    taken = mpp("serve", tmp_path / "runs", "--port", service.api.base_url.port, expect=1)
    assert "choose another --port" in taken.stderr
    assert "another service uses" in mpp("serve", service.runs, "--port", 0, expect=1).stderr
    no_certificate = mpp("serve", tmp_path / "runs", "--port", 0, "--tls-cert", tmp_path / "no", expect=2)
    assert "can't serve TLS" in no_certificate.stderr
    assert (
        "like https://HOST:PORT"
        in mpp("serve", tmp_path / "runs", "--port", 0, "--public-url", "hub", expect=2).stderr
    )
    assert list(tmp_path.iterdir()) == []


def test_the_clients_errors(service, monkeypatch):
    monkeypatch.delenv("MPP_TOKEN", raising=False)
    for link, token, words in [
        (service.url, None, "needs its token"),
        (service.link, "wrong", "token is wrong"),
        ("ftp://127.0.0.1/?token=secret", None, "no http"),
        ("http://127.0.0.1:port/?token=secret", None, "no http"),
    ]:
        with pytest.raises(StudyError, match=words) as caught:
            ServiceClient(link, token).statuses()
        assert "secret" not in str(caught.value)
    with pytest.raises(StudyError, match="there is no run 'absent'"):
        ServiceClient(service.link, None).load("absent")
    with pytest.raises(StudyError, match="no run's id"):
        ServiceClient(service.link, None).stop("runs/a")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="Check that `mpp serve` runs"):
            ServiceClient(f"127.0.0.1:{reserved.getsockname()[1]}", "token").statuses()


WITHOUT_THE_EXTRA = """
import sys
sys.modules.update(fastapi=None, httpx=None)
from mpp_dist.cli import main

for command in ("serve", "submit", "status", "export", "stop"):
    sys.argv[1:] = [command, "x", *(["--port", "0"] if command == "serve" else ["--server", LINK])]
    try:
        main()
    except SystemExit as exit:
        print(exit.code)
"""


def test_without_the_service_extra_it_says_what_to_install(service, tmp_path):
    program = f"LINK = {service.link!r}{WITHOUT_THE_EXTRA}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.split() == ["1"] * 5
    assert done.stderr.count("pip install 'mpp-dist[service]'") == 5
