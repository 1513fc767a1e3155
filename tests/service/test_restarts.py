"""Whatever dies, runs end at their exact budgets, and nothing is left behind."""

import contextlib
import os
import shutil
import signal
import socket
from subprocess import DEVNULL

import pytest

import mpp_dist
from mpp_dist.cluster.dask_backend.contact import ensure_credentials
from mpp_dist.service.runs.run_supervisor import MAX_CRASHES
from tests import preloaded
from tests.service.serving import Gated, Served
from tests.support import MPP, mpp, wait_for

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def ignoring_sigint():
    """Ignore SIGINT, as a script's background jobs do."""
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def test_two_runs_outlive_a_kill_and_a_shutdown(tmp_path):
    budgets = (21, 26)
    studies = [Gated(tmp_path / str(budget), budget=budget, gate=0) for budget in budgets]
    finished = [{}, {}]
    """How often each trial had started when it was seen finished."""

    def began(service, run):
        return mpp_dist.load(service.runs / run).history.begin["time"]

    def settle_at(service, gate):
        # Until a coordinator has begun, the journal shows the slots of the one before.
        wait_for(lambda: all(began(service, run) > service.started for run in runs), "the runs to begin")
        # The run that starts first may hold every slot until its gate opens, which leaves the other only one.
        wait_for(lambda: all(service.status(run)["slots"] in (1, 2) for run in runs), "the runs to share")
        for study in studies:
            study.open(gate)
        for run, study, seen in zip(runs, studies, finished, strict=True):
            service.wait(run, spent=gate, state="running")
            assert len(service.coordinators(run)) == 1
            seen |= {trial: count for trial, count in study.starts().items() if trial <= gate} | seen

    with Served(tmp_path, "--slots", 4) as first:
        runs = [first.submit(study) for study in studies]
        settle_at(first, 6)
        first.end(signal.SIGKILL)
    assert [mpp_dist.load(first.runs / run).state for run in runs] == ["crashed"] * 2
    assert not any(b"PRIVATE KEY" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())

    with Served(tmp_path, "--slots", 4) as second:
        assert [second.status(run)["state"] for run in runs] == ["running"] * 2
        settle_at(second, 12)
        assert second.end(signal.SIGTERM) == 143
    assert [mpp_dist.load(first.runs / run).reason for run in runs] == ["stopped by SIGTERM"] * 2

    with ignoring_sigint(), Served(tmp_path, "--slots", 4, fresh=True) as third:
        for study in studies:
            study.open()
        for run, study, budget, seen in zip(runs, studies, budgets, finished, strict=True):
            third.wait(run, state="finished", spent=budget, evaluations=budget, failed=0)
            assert len(study.starts()) == budget
            assert len(seen) == 12 and seen.items() <= study.starts().items()
            assert third.coordinators(run) == []
        assert third.end(signal.SIGINT) == 130
    assert sorted(path.name for path in third.runs.iterdir()) == sorted(runs)

    mpp("resume", third.runs / runs[0], "--budget", 24)
    assert mpp_dist.load(third.runs / runs[0]).spent == 24


def test_only_what_was_running_or_queued_goes_on(tmp_path):
    held, failing, waiting, dropped = (Gated(tmp_path / name, gate=2, budget=4) for name in "abcd")
    (failing.folder / "model.py").write_text("def simulate(design):\n    raise ValueError('no mesh')\n")
    with (failing.folder / "study.toml").open("a") as file:
        file.write("max_consecutive_failures = 2\n")
    with Served(tmp_path, "--slots", 1, "--max-runs", 1) as service:
        failed = service.submit(failing)
        stopped = service.submit(held)
        assert "no mesh" in service.wait(failed, state="failed")["reason"]
        queued, unqueued = service.submit(waiting, budget=2), service.submit(dropped)
        service.wait(stopped, spent=2)
        assert "at most 1 at a time" in service.wait(queued, state="queued")["reason"]
        page = service.api.get(f"/runs/{unqueued}/data")
        assert page.json()["summary"]["state"] == "queued"
        assert '"state":"queued"' in service.api.get(f"/runs/{unqueued}").text
        assert service.api.post(f"/api/runs/{unqueued}/stop").json()["reason"] == "stopped on request"
        page = service.api.get(f"/runs/{unqueued}/data", headers={"If-None-Match": page.headers["ETag"]})
        assert page.json()["summary"]["state"] == "stopped"
        service.end(signal.SIGKILL)
    journals = {run: (service.runs / run / "journal.jsonl").read_bytes() for run in (failed, unqueued)}
    (service.runs / ".upload.mpp-0123456789ab.tmp" / "study").mkdir(parents=True)

    with Served(tmp_path, "--slots", 1, "--max-runs", 1) as service:
        assert [service.status(run)["state"] for run in (stopped, queued)] == ["running", "queued"]
        assert service.api.post(f"/api/runs/{stopped}/stop").json()["reason"] == "stopped on request"
        service.wait(queued, state="finished", spent=2)
        assert [service.status(run)["state"] for run in journals] == ["failed", "stopped"]
    assert journals == {run: (service.runs / run / "journal.jsonl").read_bytes() for run in journals}
    assert not dropped.starts()
    assert len(list(service.runs.iterdir())) == 4


def test_a_run_outlives_its_coordinator_and_the_cluster(service, tmp_path):
    study = Gated(tmp_path, gate=4, budget=16)
    run = service.submit(study)
    service.wait(run, spent=4)
    wait_for(lambda: len(study.starts()) == 8, "every slot to be busy")
    (coordinator,) = service.coordinators(run)
    coordinator.kill()
    study.open(8)
    service.wait(run, spent=8)
    assert set(study.starts().values()) == {1}

    (cluster,) = service.processes("mpp_dist.cluster.providers.local")
    cluster.kill()
    study.open()
    service.wait(run, state="finished", spent=16, failed=0)


def test_a_coordinator_that_keeps_dying_is_given_up(service, tmp_path):
    run = service.submit(Gated(tmp_path, gate=0))
    killed = set()

    def kill_until_it_fails():
        for coordinator in service.coordinators(run):
            killed.add(coordinator.pid)
            with contextlib.suppress(ProcessLookupError):
                os.kill(coordinator.pid, signal.SIGKILL)
        return service.status(run)["state"] == "failed"

    wait_for(kill_until_it_fails, "the service to give up")
    assert len(killed) == MAX_CRASHES
    assert f"died {MAX_CRASHES} times in a row (signal 9" in mpp_dist.load(service.runs / run).reason


def test_deleting_a_running_directory_ends_its_coordinator(service, tmp_path):
    study = Gated(tmp_path, gate=0)
    run = service.submit(study)
    wait_for(study.starts, "a simulation to start")
    (service.runs / run).rename(tmp_path / "bin")
    shutil.rmtree(tmp_path / "bin", ignore_errors=True)
    wait_for(lambda: not service.coordinators(run), "the coordinator to end")
    assert service.api.get(f"/api/runs/{run}").status_code == 404
    # Its simulations have ended too, so the next run has every slot.
    later = Gated(tmp_path / "later", gate=0, budget=4)
    run = service.submit(later)
    wait_for(lambda: len(later.starts()) == 4, "four simulations at once")
    later.open()
    service.wait(run, state="finished")


def test_runs_wait_for_a_standing_cluster_whose_simulations_outlive_the_service(tmp_path):
    ensure_credentials(credentials := tmp_path / "credentials.pem")
    study = Gated(tmp_path, gate=3, budget=8)
    with contextlib.ExitStack() as stack:
        # Bound but not listening: the port is ours, and refuses connections.
        reserved = stack.enter_context(socket.socket())
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        address = f"tls://127.0.0.1:{port}"
        flags = ("--scheduler", address, "--credentials", credentials)
        with Served(tmp_path, *flags) as service:
            run = service.submit(study)
            assert "waiting for the scheduler" in service.wait(run, state="queued")["reason"]
            reserved.close()
            for command in (("scheduler", "--port", str(port)), ("worker", address, "--slots", "2")):
                node = preloaded.popen(
                    [*MPP, *command, "--credentials", credentials], stdin=DEVNULL, stdout=1, stderr=2
                )
                stack.callback(node.wait)
                stack.callback(node.terminate)
            service.wait(run, spent=3)
            wait_for(lambda: len(study.starts()) == 5, "both slots to be busy")
            service.end(signal.SIGKILL)
        study.open()
        with Served(tmp_path, *flags) as service:
            service.wait(run, state="finished", spent=8)
    assert study.starts() == dict.fromkeys(range(1, 9), 1)
