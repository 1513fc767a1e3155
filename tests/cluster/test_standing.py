"""`mpp scheduler`, `mpp worker` and `mpp run`, each a process of its own."""

import random
import signal
import stat
import sys
import time

import psutil
import pytest

from tests.support import survivors, wait_for

pytestmark = pytest.mark.slow


def test_a_cluster_needs_no_flags_and_is_closed_by_default(rig):
    rig.write_study(6)
    scheduler = rig.scheduler()
    assert stat.S_IMODE(rig.credentials.stat().st_mode) == 0o600
    assert "no worker of this host" in rig.mpp("worker", rig.address, "--check").ends(1)
    worker = rig.mpp("worker", rig.address)
    rig.gate.allow(0)
    run = rig.run()
    rig.gate.await_starts(1)

    listening = [
        connection.laddr.ip
        for process in survivors(rig.folder)
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert set(listening) == {"127.0.0.1"}
    port = rig.address.rpartition(":")[2]
    assert "choose another --port" in rig.mpp("scheduler", "--port", port).ends(1)
    rig.gate.open()
    run.ends()
    rig.assert_complete(6)

    for node in (worker, scheduler):
        node.signal(signal.SIGTERM)
        node.ends(143)
    rig.await_no_process()
    assert "nothing listens there" in rig.mpp("scheduler", "--port", port, "--check").ends(1)


def test_kills_of_the_coordinator_start_each_simulation_once(rig):
    """`make faults` has the long series."""
    budget, slots, rng, allowed = 42, 4, random.Random(1), 0
    rig.write_study(budget)
    rig.gate.allow(allowed)
    rig.scheduler()
    for name in ("one", "two"):
        rig.worker(name, slots // 2)
    for kill in range(8):
        run = rig.run()
        if kill % 4 == 3:
            # Somewhere between replaying the journal and re-attaching.
            run.says("resuming")
            time.sleep(rng.uniform(0, 0.4))
        else:
            # With all slots busy, and results on their way.
            rig.gate.await_starts(allowed + slots)
            rig.gate.allow(allowed := allowed + 2)
            time.sleep(rng.uniform(0, 0.1))
        assert run.popen.poll() is None, run.output
        run.kill()
        # Some simulations end while there is no coordinator, and the others outlast the gap.
        rig.gate.allow(allowed := allowed + 2)
    run = rig.run()
    rig.gate.open()
    run.ends()
    rig.assert_complete(budget)


def test_slots_follow_the_workers(rig):
    rig.write_study(12)
    rig.gate.allow(0)
    rig.scheduler()
    run = rig.run()
    run.says("waiting for workers to join")
    first = rig.worker("first", 2)
    rig.gate.await_starts(2)
    rig.worker("second", 3)
    rig.gate.await_starts(5)
    rig.await_slots(5)

    descendants = psutil.Process(first.popen.pid).children(recursive=True)
    assert descendants
    first.signal(signal.SIGTERM)
    first.ends(143)
    assert [each for each in descendants if each in survivors(rig.folder)] == []
    rig.await_slots(3)
    rig.gate.open()
    assert "worker first is gone" in run.ends()
    rig.assert_complete(12, repeats=2)


def test_workers_and_the_run_rejoin_a_restarted_scheduler(rig):
    rig.write_study(10)
    rig.gate.allow(2)
    scheduler = rig.scheduler()
    credentials = rig.credentials.read_text()
    worker = rig.worker("one", 3)
    run = rig.run()
    for times, (stop, allowed) in enumerate([(signal.SIGKILL, 3), (signal.SIGTERM, 4)], 1):
        rig.gate.await_starts(allowed + 2)
        scheduler.signal(stop)
        scheduler.popen.wait()
        run.says("lost the scheduler", times)
        rig.gate.allow(allowed)
        rig.gate.await_ends(allowed)
        scheduler = rig.scheduler("--port", rig.address.rpartition(":")[2])
        worker.says("one joined", times + 1)
    rig.gate.open()
    run.ends()
    rig.assert_complete(10)
    assert rig.credentials.read_text() == credentials


def test_a_frozen_scheduler_stops_the_run_resumably(rig):
    rig.write_study(8, lost_after=5)
    rig.gate.allow(2)
    scheduler = rig.scheduler()
    rig.worker("one", 2).says("joined")
    run = rig.run()
    rig.gate.await_starts(4)
    scheduler.signal(signal.SIGSTOP)
    output = run.ends(1)
    assert "no answer for 5 s" in output
    assert "mpp resume" in output

    rig.gate.open()
    scheduler.signal(signal.SIGCONT)
    rig.mpp("resume", rig.directory).ends()
    rig.assert_complete(8)


def test_a_frozen_worker_holds_up_nothing_and_is_used_again_when_it_wakes(rig):
    rig.write_study(20, lost_after=5)
    rig.gate.allow(0)
    rig.scheduler()
    frozen = rig.worker("frozen", 2)
    rig.worker("other", 2)
    run = rig.run()
    rig.gate.await_starts(4)
    frozen.signal(signal.SIGSTOP)
    run.says("worker frozen has been silent")
    rig.gate.allow(10)
    # The frozen worker's slots have left their outcomes on the disk, where the other finds them.
    wait_for(lambda: rig.result().spent == 10, "the frozen worker's outcomes")
    frozen.signal(signal.SIGCONT)
    rig.await_slots(4)
    rig.gate.open()
    run.ends()
    rig.assert_complete(20)


def test_unfit_workers_are_named_and_cost_nothing(rig):
    rig.write_study(6, simulation='command = "the-solver"')
    solver = rig.folder / "bin" / "the-solver"
    solver.parent.mkdir()
    solver.write_text("""#!/bin/sh\necho '{"a": 1, "b": 2}' > results.json\n""")
    solver.chmod(0o755)
    with_solver = {"PATH": f"{solver.parent}:{rig.environment['PATH']}"}
    rig.scheduler()
    rig.worker("bare")
    older = "import mpp_dist.version as v; v.__version__ = '0.0.0'; from mpp_dist.cli import main; main()"
    rig.start(
        sys.executable, "-c", older, "worker", rig.address, "--name", "old", env=with_solver, fresh=True
    )
    stranger = (
        "import sys; sys.modules['mpp_dist'] = None; from distributed.cli.dask_worker import main; main()"
    )
    tls = [word for flag in ("ca-file", "cert", "key") for word in (f"--tls-{flag}", rig.credentials)]
    local = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-nanny")
    rig.start(
        sys.executable,
        "-c",
        stranger,
        rig.address,
        "--name",
        "stranger",
        *tls,
        *local,
        env=with_solver,
        fresh=True,
    )

    run = rig.run()
    run.says("is left out", 3)
    reasons = {line.split()[2]: line for line in run.output.splitlines() if "is left out" in line}
    assert "the-solver" in reasons["bare"]
    assert "it has mpp-dist 0.0.0" in reasons["old"]
    assert "install mpp-dist" in reasons["stranger"]
    assert rig.result().spent == 0

    rig.worker("fit", env=with_solver)
    run.ends()
    assert [(each.status, each.worker) for each in rig.result().evaluations] == [("ok", "fit")] * 6
