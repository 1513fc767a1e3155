"""`mpp stop --trial` when the simulation has outlived its coordinator."""

import contextlib

import psutil
import pytest

from tests.cluster.rig import Rig
from tests.support import mpp, wait_for


@pytest.mark.slow
def test_a_trial_on_a_standing_cluster_is_ended_or_said_not_to_be(tmp_path):
    with contextlib.closing(Rig(tmp_path)) as rig:
        rig.write_study(4)
        rig.gate.allow(0)
        scheduler = rig.scheduler()
        rig.worker("a", 2)
        coordinator = rig.run("--credentials", rig.credentials)
        rig.gate.await_starts(2)
        coordinator.kill()
        starts = map(str.split, (rig.gate.folder / "starts").read_text().splitlines())
        pids = {int(trial): int(pid) for trial, pid, _ in starts}

        assert "trial 1 is stopped" in mpp("stop", rig.directory, "--trial", 1).stderr
        wait_for(lambda: not psutil.pid_exists(pids[1]), "the simulation to end", 30)
        scheduler.kill()
        said = mpp("stop", rig.directory, "--trial", 2).stderr
        assert "warning: simulation not ended" in said and "is stopped" not in said
        assert psutil.pid_exists(pids[2])
