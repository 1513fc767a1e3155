"""The command line steers a real run through a mount that shares no locks with its coordinator."""

import json
import os

import psutil
import pytest

import mpp_dist
from tests.mounts import second_mount
from tests.run.logged import logged_study, start, witnessed
from tests.support import mpp, survivors, wait_for

HELD = """\
(HERE / f"{os.environ['MPP_TRIAL_ID']}.pid").write_text(str(os.getpid()))
    print("iteration 7", flush=True)
    hold_while("hold")"""


@pytest.mark.slow
@pytest.mark.systems
def test_every_command_reaches_a_run_from_another_host(tmp_path):
    home = tmp_path / "home"
    study, run = logged_study(home, budget=3, body=HELD)
    (home / "hold").touch()
    (tmp_path / "ideas.csv").write_text("X;Y\r\n0,25;0,75\r\n")
    with second_mount(home, tmp_path / "mount") as mount, start(home, "run", study) as coordinator:
        seen = mount / run.relative_to(home)
        try:
            wait_for(lambda: len(witnessed(home, "start")) == 2, "two simulations")
            wait_for(
                lambda: [each["last_line"] for each in mpp_dist.load(seen).running] == ["iteration 7"] * 2,
                "reports",
            )
            running = json.loads(mpp("status", seen, "--json").stdout)["running"]
            assert [(each["id"], each["hosts"], each["age"] > 0) for each in running] == [
                (trial_id, [os.uname().nodename], True) for trial_id in (1, 2)
            ]

            assert "so the budget is 4" in mpp("add", seen, tmp_path / "ideas.csv", "--like", 2).stderr
            assert "the budget is 9" in mpp("resume", seen, "--budget", 9).stderr
            mpp("stop", seen, "--trial", 1)
            wait_for(lambda: 3 in witnessed(home, "start"), "the added design to start")
            assert not psutil.pid_exists(int((home / "1.pid").read_text()))
            mpp("stop", seen, "--drain")
            (home / "hold").unlink()
            assert coordinator.wait() == 143
        finally:
            coordinator.kill()
        result = mpp_dist.load(run)
        assert (result.reason, result.budget, result.warnings[1:]) == ("drained on request", 9, [])
        assert [each.status == "ok" for each in result.evaluations][::2] == [False, True]
        assert result.evaluations[2].design == result.evaluations[1].design | {"x": 0.25, "y": 0.75}
        assert (witnessed(home, "start"), witnessed(home, "end")) == ({1: 1, 2: 1, 3: 1}, {2: 1, 3: 1})

        assert "mpp resume" in mpp("add", seen, "--set", "x=0.5", "y=0.125", "--set", "n=1").stderr
        (home / "hold").touch()
        with start(home, "resume", run) as coordinator:
            try:
                wait_for(lambda: len(witnessed(home, "start")) == 5, "two more simulations")
                assert mpp_dist.stop(seen).running
                assert coordinator.wait() == 143
            finally:
                coordinator.kill()
    result = mpp_dist.load(run)
    assert (result.reason, result.budget) == ("stopped on request", 10)
    assert {"x": 0.5, "y": 0.125, "n": 1} in [trial.design for trial in result.history.pending.values()]
    wait_for(lambda: not survivors(home), "every process to end")
