import pytest

from tests.support import ROOT, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems]


def test_the_coordinator_requeues_itself_and_keeps_its_workers(installed, rig, slurm):
    rig.write_study(6, kind="slurm", cores=2, lost_after=3)
    rig.gate.allow(2)
    log, script = rig.folder / "coordinator.log", ROOT / "deploy/coordinator.sbatch"
    job = slurm.do("sbatch", "--parsable", f"--output={log}", script, rig.study).strip()
    rig.gate.await_starts(4)

    # The signal that the script asks for ahead of its wall time.
    slurm.do("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm.jobs().get(job) == "PENDING", "the job to be requeued")
    rig.gate.open()
    rig.gate.await_ends(4)
    # Slurm holds a requeued job back for two minutes. This hold too is longer than `lost_after`.
    slurm.do("scontrol", "update", f"JobId={job}", "StartTime=now+10")
    wait_for(lambda: not slurm.jobs(), "an empty queue")

    assert slurm.jobs("all")[job] == "COMPLETED"
    assert len(slurm.jobs("all")) == 2
    assert "resuming" in log.read_text()
    rig.assert_complete(6)


def test_scancel_stops_the_run_and_its_jobs_even_if_it_signals_only_the_script(installed, rig, slurm):
    rig.write_study(6, kind="slurm")
    rig.gate.allow(0)
    job = slurm.do(
        "sbatch", "--parsable", f"--output={rig.folder}/log", ROOT / "deploy/coordinator.sbatch", rig.study
    )
    rig.gate.await_starts(1)
    # This is all that a plain scancel does under proctrack/cgroup.
    slurm.do("scancel", "--batch", "--signal=TERM", job.strip())
    wait_for(lambda: not slurm.jobs(), "an empty queue", 45)
    assert rig.result().state == "stopped"
