"""Clusters that the user starts with Dask's own commands."""

import json
import re
import sys

import pytest
from distributed import Client, Security
from distributed.core import Status

import mpp_dist
from mpp_dist.cluster.dask_backend.contact import ensure_credentials
from tests.support import wait_for

pytestmark = pytest.mark.slow

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")


def dask(role, prelude="pass"):
    return sys.executable, "-c", f"{prelude}; from distributed.cli.dask_{role} import main; main()"


def start_scheduler(rig, *arguments, prelude="pass"):
    file = rig.folder / "scheduler.json"
    rig.start(
        *dask("scheduler", prelude),
        *LOOPBACK,
        "--port",
        0,
        "--no-dashboard",
        "--scheduler-file",
        file,
        *arguments,
        fresh=prelude != "pass",
    )
    wait_for(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
    rig.address = json.loads(file.read_text())["address"]


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_users_cluster_serves_the_command_line_and_a_client(rig, protocol):
    # Credentials of ours that lie around must not get in the way of the user's.
    ensure_credentials(rig.credentials)
    security = None
    if protocol == "tls":
        ensure_credentials(key := rig.folder / "site.pem")
        names = ["CA_FILE", *(f"{role}__CERT" for role in ("CLIENT", "SCHEDULER", "WORKER"))]
        rig.environment |= {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(key) for name in names}
        security = Security(require_encryption=True, tls_ca_file=str(key), tls_client_cert=str(key))
    start_scheduler(rig, "--protocol", protocol)
    rig.start(*dask("worker"), rig.address, *LOOPBACK, "--no-dashboard", "--nthreads", 3)

    rig.write_study(9)
    rig.gate.allow(0)
    run = rig.run()
    rig.gate.await_starts(3)
    rig.gate.open()
    run.ends()
    rig.assert_complete(9)

    problem = mpp_dist.Problem(variables={"x": {"min": 0, "max": 1}}, objectives={"a": "minimize"})
    with Client(rig.address, security=security, set_as_default=False) as client:
        result = mpp_dist.optimize(
            lambda design: {"a": 2 * design["x"]},
            problem,
            budget=6,
            method="paper",
            client=client,
            directory=rig.folder / "from-python",
        )
        assert [each.outputs["a"] for each in result.evaluations] == [
            2 * each.design["x"] for each in result.evaluations
        ]
        assert result.spent == 6
        # The cluster and the client are still the user's to use, with nothing of ours left in them.
        assert client.submit(abs, -1).result() == 1
        wait_for(lambda: not [key for key in client.who_has() if key.startswith("sim-")], "tasks to be freed")


def test_a_scheduler_without_mpp_dist_is_refused_before_any_trial(rig):
    start_scheduler(rig, prelude="import sys; sys.modules['mpp_dist'] = None")
    rig.write_study(4)
    assert "Install mpp-dist where the scheduler runs" in rig.run().ends(1)


ADAPTIVE = """
import asyncio, sys
from pathlib import Path
from distributed import LocalCluster

async def main():
    options = {"processes": False, "asynchronous": True}
    options |= {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    async with LocalCluster(n_workers=0, threads_per_worker=2, **options) as cluster:
        cluster.adapt(minimum=0, maximum=5, interval="200ms")
        print(cluster.scheduler_address, "is ready", flush=True)
        size = None
        while True:
            if size != (size := len(cluster.scheduler.workers)):
                print(f"workers: {size}", flush=True)
            await asyncio.sleep(0.1)

asyncio.run(main())
"""


def test_an_adaptive_cluster_grows_from_zero_and_shrinks_again(rig):
    cluster = rig.start(sys.executable, "-c", ADAPTIVE)
    cluster.says("workers: 0")
    rig.address = re.search(r"(\S+) is ready", cluster.output)[1]
    rig.write_study(8, kind="scheduler", slots=6)
    rig.gate.allow(0)
    rig.gate.hold(7)
    run = rig.run()
    rig.gate.await_starts(6)

    def sizes():
        return [int(size) for size in re.findall(r"workers: (\d+)", cluster.output)]

    rig.gate.open()
    wait_for(lambda: len(rig.gate.ends) == 7 and sizes()[-1] == 1, "one worker for the last simulation")
    (rig.gate.folder / "hold-7").unlink()
    run.ends()
    rig.assert_complete(8)
    wait_for(lambda: sizes()[-1] == 0, "no worker")
    assert (max(sizes()), sizes().count(0)) == (3, 2)


def test_a_paused_worker_is_named_and_workers_that_end_in_order_are_no_trials_fault(rig):
    start_scheduler(rig)

    def start_worker(name, *flags):
        flags = ("--no-dashboard", "--no-nanny", "--memory-limit", 0, "--nthreads", 1, "--name", name, *flags)
        return rig.start(*dask("worker"), rig.address, *LOOPBACK, *flags)

    def set_status(status):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status[status]))

    start_worker("full")
    rig.write_study(3)
    rig.gate.allow(0)
    run = rig.run()
    rig.gate.await_starts(1)
    with Client(rig.address, set_as_default=False) as client:
        set_status("paused")
        rig.gate.allow(1)
        run.says("warning: a worker is paused: Dask has paused full")
        run.says("waiting for Dask to resume its paused workers")
        start_worker("brief", "--lifetime", "8s")
        rig.gate.await_starts(2)
        run.says("worker brief is gone")
        set_status("running")
        rig.gate.await_starts(3)
        rig.gate.open()
        run.ends()
    rig.assert_complete(3, repeats=1)
    assert "worker brief was told to end" in (rig.directory / "coordinator.log").read_text()
