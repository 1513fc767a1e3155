"""Clusters over several hosts, which share no files with the coordinator."""

import sys

import pytest

import mpp_dist
from mpp_dist.cluster.dask_backend.contact import ensure_credentials

pytestmark = [pytest.mark.slow, pytest.mark.systems]

# Dask gives a connection up after 30 s without an acknowledgement. This is the least that it allows.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}


def start_worker(rig, host, slots):
    """Start a worker that has its own disk and can't see the study's folder."""
    host.hide(rig.study)
    host.hide(rig.environment["TMPDIR"])
    return rig.worker(host.name, slots, on=host)


def test_a_study_finishes_across_cut_links_and_strangers_are_refused(rig, network):
    rig.environment |= IMPATIENT
    rig.write_study(24, lost_after=150)
    rig.gate.allow(0)
    hub, desk, near, far = map(network.host, ("hub", "desk", "near", "far"))
    rig.scheduler("--host", "0.0.0.0", on=hub)
    assert rig.address == "tls://hub:8786"
    start_worker(rig, near, 2)
    far_worker = start_worker(rig, far, 2)
    run = rig.run(on=desk)
    rig.gate.await_starts(4)

    network.cut(far)
    rig.gate.allow(8)
    run.says("worker far is gone")
    far_worker.says("can't join")
    rig.gate.await_ends(8)
    network.restore(far)
    rig.gate.await_starts(12)

    network.cut(desk)
    rig.gate.allow(10)
    run.says("lost the scheduler")
    network.restore(desk)
    rig.gate.await_starts(14)

    ensure_credentials(theirs := rig.folder / "theirs.pem")
    for arguments, refusal in [
        (("--scheduler", rig.address, "--credentials", theirs), "it has other credentials"),
        (("--scheduler", "tcp://hub:8786"), "needs --credentials"),
    ]:
        elsewhere = ("--dir", rig.folder / "other")
        assert refusal in rig.mpp("run", rig.study, *elsewhere, *arguments, on=desk).ends(1)
    rig.worker("intruder", 1, "--credentials", theirs, on=desk).says("it has other credentials")
    # The certificate is no secret: a client that trusts it, but has no key, must get no answer either.
    rig.start(sys.executable, "-c", KEYLESS_CLIENT, rig.credentials, on=desk).ends()

    rig.gate.open()
    run.ends()
    rig.assert_complete(24)
    assert {each.worker for each in rig.result().evaluations} == {"near", "far"}
    assert not (rig.directory / "work").exists()


KEYLESS_CLIENT = """
import socket, ssl, sys

def first_bytes(with_key):
    context = ssl.create_default_context(cafile=sys.argv[1])
    context.check_hostname = False
    if with_key:
        context.load_cert_chain(sys.argv[1])
    try:
        with context.wrap_socket(socket.create_connection(("hub", 8786))) as stream:
            return stream.recv(8)
    except (ssl.SSLError, ConnectionResetError):
        return b""

assert first_bytes(with_key=True) and not first_bytes(with_key=False)
"""

SCRIPT = """
import sys
import mpp_dist as mpp
import physics

def make(offset):
    def simulate(design):
        physics.check(design["x"])
        return {"a": design["x"] + offset, "b": physics.load() - design["x"]}
    return simulate

problem = mpp.Problem(variables={"x": {"min": 0, "max": 1}}, objectives={"a": "minimize", "b": "minimize"})
mpp.optimize(make(100), problem, budget=12, seed=1, directory="runs/s", method="paper", case="case",
             kind="scheduler", address=sys.argv[1])
"""

PHYSICS = """
from materials.steel import LIMIT

def check(x):
    if x > LIMIT:
        print("the mesh folded at", x)
        raise ValueError("too steep")

def load():
    return float(open("load.txt").read())
"""


def test_a_closure_its_modules_and_a_case_reach_a_late_worker_and_logs_come_back(rig, network):
    files = {
        "script.py": SCRIPT,
        "physics.py": PHYSICS,
        "materials/__init__.py": "",
        "materials/steel.py": "LIMIT = 0.6",
        "case/load.txt": "7",
    }
    for name, text in files.items():
        (rig.study / name).parent.mkdir(parents=True, exist_ok=True)
        (rig.study / name).write_text(text)
    hub, late = map(network.host, ("hub", "late"))
    rig.scheduler("--host", "hub", on=hub)
    run = rig.start(sys.executable, "script.py", rig.address, on=hub, cwd=rig.study)
    run.says("waiting for workers")
    start_worker(rig, late, 2)
    run.ends()

    evaluations = mpp_dist.load(rig.directory).evaluations
    assert len(evaluations) == 12
    assert {each.status for each in evaluations} == {"ok", "failed"}
    for each in evaluations:
        x = each.design["x"]
        if x > 0.6:
            assert "too steep" in each.reason
            assert f"the mesh folded at {x}" in each.log
        else:
            assert each.outputs == {"a": x + 100, "b": 7 - x}


def test_a_run_whose_only_worker_is_behind_a_firewall_stops_and_says_so(rig, network):
    rig.write_study(4, lost_after=4)
    hub, walled = map(network.host, ("hub", "walled"))
    rig.scheduler("--host", "hub", on=hub, env={"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"})
    walled.do("ip", "address", "add", "10.88.0.1/32", "dev", "lo")
    rig.worker("walled", 1, "--host", "10.88.0.1", on=walled).says("joined")
    output = rig.run(on=hub).ends(1)
    assert "worker walled is left out: the scheduler can't call it" in output
    assert "no worker can run this study" in output
