"""Real coordinators, workers and signals."""

import os
import random
import shlex
import signal
import subprocess
import time

import psutil
import pytest

from mpp_dist import load
from mpp_dist.journal.recorder import Recorder
from mpp_dist.simulation.slot.store import Store
from tests.run.logged import logged_study, start, witnessed
from tests.support import mpp, survivors, unavailable, wait_for

pytestmark = pytest.mark.slow

HOLD_AFTER_FIVE = 'int(os.environ["MPP_TRIAL_ID"]) > 5 and hold_while("hold")'


@pytest.fixture(autouse=True)
def nothing_is_left_running(tmp_path):
    yield
    try:
        wait_for(lambda: not survivors(tmp_path), "every process to end", 20)
    finally:
        for process in survivors(tmp_path):
            process.kill()


def held_run(folder, **options):
    """A run with five finished simulations and two that wait for the file `hold` to go."""
    study, run = logged_study(folder, budget=12, body=HOLD_AFTER_FIVE, **options)
    (folder / "hold").touch()
    process = start(folder, "run", study, start_new_session=True)
    wait_for(lambda: len(witnessed(folder, "start")) == 7 and load(run).spent == 5, "five results")
    return process, run


def worker_of(coordinator):
    return next(child for child in psutil.Process(coordinator.pid).children() if child.status() != "zombie")


def test_kills_end_at_the_budget_with_the_same_evaluations_and_no_repeat(tmp_path):
    """`make faults` has the long series."""
    budget, moments = 60, random.Random(20)
    body = "time.sleep(random.uniform(0, 0.04))"
    study, run = logged_study(tmp_path, budget=budget, body=body, search='method = "paper"\nprey = 20')
    starts_when_safe = {}
    for kill in range(3):
        before = witnessed(tmp_path, "start").total()
        process = start(tmp_path, "run", study, "--slots", 1 + kill % 3)
        if kill == 1:
            time.sleep(moments.uniform(0.2, 1))
        else:
            target = before + moments.randint(10, 14)
            wait_for(lambda target=target: witnessed(tmp_path, "start").total() >= target, "simulations")
            time.sleep(moments.uniform(0, 0.05))
        assert process.poll() is None, process.communicate()
        process.kill()
        process.communicate()
        wait_for(lambda: not survivors(tmp_path), "the killed run's processes to end", 20)
        starts = witnessed(tmp_path, "start")
        for safe in [*(e.id for e in Recorder(run).history.evaluations), *Store(run).finished()]:
            starts_when_safe.setdefault(safe, starts[safe])
    assert load(run).state == "crashed"

    mpp("resume", run)
    result, starts = load(run), witnessed(tmp_path, "start")
    assert (result.state, result.spent, len(starts)) == ("finished", budget, budget)
    assert len(starts_when_safe) > 10
    assert {safe: starts[safe] for safe in starts_when_safe} == starts_when_safe
    assert Store(run).finished() == set()

    for slots in (1, 7):
        mpp("run", study, "--dir", tmp_path / f"on {slots}", "--slots", slots)
        undisturbed = load(tmp_path / f"on {slots}")
        assert (undisturbed.evaluations, undisturbed.front) == (result.evaluations, result.front)
        assert (tmp_path / f"on {slots}/front.csv").read_bytes() == (run / "front.csv").read_bytes()


def test_a_stop_or_a_kill_keeps_what_finished_and_a_stop_prints_the_command_that_resumes(tmp_path):
    process, run = held_run(tmp_path)
    for stops, (how, code) in enumerate([("ctrl-c", 130), ("sigterm", 143), ("mpp stop", 143)], 1):
        if how == "ctrl-c":
            os.killpg(process.pid, signal.SIGINT)
        elif how == "sigterm":
            process.terminate()
        else:
            assert "stopped at 5 of 12" in mpp("stop", run).stderr
        out, err = process.communicate(timeout=60)
        assert (process.returncode, load(run).state, load(run).spent) == (code, "stopped", 5)
        assert "5 of 12 simulations" in out
        assert "Traceback" not in err
        assert not survivors(tmp_path)
        printed = next(line for line in err.splitlines() if "mpp resume" in line)
        process = start(tmp_path, *shlex.split(printed, comments=True)[1:], start_new_session=True)
        wait_for(lambda stops=stops: witnessed(tmp_path, "start").total() == 7 + 2 * stops, "two restarts")

    # Outcomes that a frozen coordinator never received are not repeated either.
    assert "in use by another coordinator" in mpp("resume", run, expect=1).stderr
    process.send_signal(signal.SIGSTOP)
    (tmp_path / "hold").unlink()
    wait_for(lambda: {6, 7} <= Store(run).finished(), "the outcomes on disk")
    process.kill()
    process.communicate()
    assert load(run).spent == 5
    mpp("resume", run)
    assert (load(run).spent, *(witnessed(tmp_path, event).total() for event in ("start", "end"))) == (
        12,
        18,
        12,
    )


def test_a_killed_worker_is_replaced_at_no_cost_and_what_a_frozen_one_finished_is_collected(tmp_path):
    process, run = held_run(tmp_path, cluster="slots = 2\nlost_after = 4")
    worker_of(process).kill()
    wait_for(lambda: witnessed(tmp_path, "start").total() == 9, "the two trials to start again")
    worker_of(process).suspend()
    (tmp_path / "hold").unlink()
    _, err = process.communicate()
    assert (process.returncode, load(run).spent) == (0, 12)
    assert [witnessed(tmp_path, event).total() for event in ("start", "end")] == [14, 12]
    assert "worker local-0 is gone" in err and "silent for 4 s" in err
    assert not any("lost" in (evaluation.reason or "") for evaluation in load(run).evaluations)


@pytest.mark.systems
def test_a_full_disk_stops_the_run_cleanly(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], capture_output=True
    ).returncode:
        unavailable("the right to mount a small tmpfs")
    try:
        study, _ = logged_study(tmp_path, budget=40, body=HOLD_AFTER_FIVE)
        (tmp_path / "hold").touch()
        process = start(tmp_path, "run", study, "--dir", disk / "run")
        wait_for(lambda: len(witnessed(tmp_path, "start")) == 7 and load(disk / "run").spent == 5, "results")
        with pytest.raises(OSError, match="No space"):
            (disk / "ballast").write_bytes(bytes(2**20))
        (tmp_path / "hold").unlink()
        # Whatever the run frees is taken again, as another user's job would take it.
        with (disk / "ballast").open("ab", buffering=0) as ballast:
            while process.poll() is None:
                try:
                    ballast.write(bytes(4096))
                except OSError:
                    time.sleep(0.001)
        _, err = process.communicate()
        assert process.returncode == 1
        assert "No space left on device" in err
        assert "error: it " not in err
        assert "Traceback" not in err
        assert "mpp resume" in err
        (disk / "ballast").unlink()
        mpp("resume", disk / "run")
        result = load(disk / "run")
        assert result.spent == 40
        assert {e.reason for e in result.evaluations} <= {None, "ValueError: the mesh has negative volumes"}
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
