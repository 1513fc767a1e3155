import pytest

from tests.support import ROOT, wait_for

pytestmark = pytest.mark.slow


def test_the_coordinator_requeues_itself_and_keeps_its_workers(installed, rig, slurm):
    rig.write_study(6, kind="slurm", cores=2)
    rig.gate.allow(2)
    log, script = rig.folder / "coordinator.log", ROOT / "deploy/coordinator.sbatch"
    job = slurm.do("sbatch", "--parsable", f"--output={log}", script, rig.study).strip()
    rig.gate.await_starts(4)

    # The signal that the script asks for ahead of its wall time.
    slurm.do("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm.jobs().get(job) == "PENDING", "the job to be requeued")
    rig.gate.allow(3)
    # Slurm holds a requeued job back for two minutes.
    slurm.do("scontrol", "update", f"JobId={job}", "StartTime=now+2")
    rig.gate.await_starts(5)
    rig.gate.open()
    wait_for(lambda: not slurm.jobs(), "an empty queue")

    assert slurm.jobs("all")[job] == "COMPLETED"
    assert len(slurm.jobs("all")) == 2
    assert "resuming" in log.read_text()
    rig.assert_complete(6)
