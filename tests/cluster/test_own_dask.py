"""Clusters that the user starts with Dask's own commands."""

import json
import sys

import pytest
from distributed import Client, Security

import mpp_dist
from mpp_dist.cluster.dask_backend.credentials import ensure_credentials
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
