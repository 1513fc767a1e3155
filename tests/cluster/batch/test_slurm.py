"""Runs on a real Slurm."""

import contextlib
import json
import re
import shutil
import signal
import stat

import psutil
import pytest

import mpp_dist
from tests.support import ROOT, need, survivors, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems]


def test_calculix_reaches_its_budget_through_a_cancelled_job(rig, slurm):
    need("ccx")
    shutil.copytree(ROOT / "workers/calculix", rig.study, ignore=shutil.ignore_patterns("runs"))
    # A wrapper holds the real solver back until the file `door` exists, which keeps a job busy.
    door, wrapper = rig.folder / "door", rig.folder / "bin" / "ccx"
    wrapper.parent.mkdir()
    wrapper.write_text(
        f"#!/bin/sh\necho $MPP_TRIAL_ID $SLURM_JOB_ID >> {rig.gate.folder}/starts\n"
        f"while [ $MPP_TRIAL_ID -gt 10 -a ! -e {door} ]; do sleep 0.1; done\n"
        f'exec {shutil.which("ccx")} "$@"\n'
    )
    wrapper.chmod(0o755)
    file = rig.study / "study.toml"
    file.write_text(
        file.read_text().partition("[cluster]")[0]
        + '[cluster]\nkind = "slurm"\nqueue = "main"\naccount = "beams"\nwalltime = "1h"\ncores = 2\n'
        + 'memory = "1GB"\njobs = 2\noptions = ["--comment=c"]\n'
        + f'setup = ["export PATH={wrapper.parent}:$PATH"]\n'
    )
    site = {"PARTITION": "nowhere", "ACCOUNT": "other", "TIMELIMIT": "5", "MEM_PER_CPU": "7M", "WAIT": "1"}
    run = slurm.run("--budget", 30, "--dir", rig.directory, env={f"SBATCH_{k}": v for k, v in site.items()})
    wait_for(lambda: sum(trial > 10 for trial in rig.gate.starts) == 4, "four busy slots", 150)

    victim = min(slurm.jobs())
    facts = slurm.do("squeue", "--noheader", f"--jobs={victim}", "--format=%P %a %l %C %m %k")
    assert facts.split() == ["main", "beams", "1:00:00", "2", "1G", "c"]
    contact = rig.directory / "jobs/contact.json"
    assert stat.S_IMODE(contact.stat().st_mode) == 0o600
    secret = json.loads(contact.read_text())["credentials"].splitlines()[1]
    assert secret not in slurm.do("scontrol", "write", "batch_script", victim, "-")
    processes = survivors(rig.folder)
    assert processes
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            assert secret not in str([process.cmdline(), process.environ()])

    slurm.do("scancel", victim)
    wait_for(lambda: sum(trial > 10 for trial in rig.gate.starts) == 6, "the replacement's slots", 150)
    door.touch()
    run.ends()
    assert slurm.jobs() == {}
    assert len(slurm.jobs("all")) == 3
    rig.assert_complete(30, repeats=2)
    assert mpp_dist.load(rig.directory).front
    assert not contact.exists()
    rig.await_no_process()


def test_a_job_that_expires_is_replaced_and_one_about_to_takes_no_more(rig, slurm):
    # A minute is Slurm's shortest limit, and it looks every half minute.
    rig.write_study(1000, seconds=8, kind="slurm", walltime="1m", jobs=2)
    rig.gate.hold(0)
    run = slurm.run()
    rig.gate.await_starts(1)
    hung = rig.gate.starts[0]
    wait_for(lambda: hung in rig.gate.ends, "the hung trial's second start", 250)
    wait_for(lambda: hung in {each.id for each in rig.result().evaluations}, "its outcome")
    past, starts = slurm.jobs("all"), rig.gate.starts
    run.signal(signal.SIGINT)
    run.ends(130)

    assert list(past.values()).count("TIMEOUT") == 1
    assert "CANCELLED" in past.values()
    assert [trial for trial in set(starts) if starts.count(trial) > 1] == [hung]
    assert {each.status for each in rig.result().evaluations} == {"ok"}
    assert slurm.jobs() == {}


def test_a_resumed_run_takes_over_the_jobs_of_a_killed_one(rig, slurm):
    rig.write_study(8, kind="slurm", cores=3, jobs=2, interface="lo")
    rig.gate.allow(0)
    run = slurm.run()
    rig.gate.await_starts(3)
    run.says("1 job waiting in the queue (Resources)")
    before = slurm.jobs()
    run.kill()
    rig.gate.allow(1)
    rig.gate.await_ends(1)

    run = slurm.run()
    rig.gate.await_starts(4)
    assert slurm.jobs() == before
    rig.gate.open()
    run.ends()
    rig.assert_complete(8)
    assert slurm.jobs() == {}


def test_jobs_finish_their_simulations_and_end_when_no_coordinator_returns(rig, slurm):
    rig.write_study(8, kind="slurm", cores=3, jobs=2, lost_after=5)
    rig.gate.allow(0)
    run = slurm.run()
    rig.gate.await_starts(3)
    run.kill()
    rig.gate.open()
    wait_for(lambda: not slurm.jobs(), "the running job and the queued one to end")
    rig.await_no_process()
    slurm.run("--local").ends()
    rig.assert_complete(8)


def test_a_resumed_run_cancels_jobs_that_were_submitted_with_other_settings(rig, slurm):
    rig.write_study(4, kind="slurm", jobs=2, options=["--hold"])
    run = slurm.run()
    run.says("2 jobs held in the queue (JobHeldUser)")
    run.kill()
    rig.write_study(4, kind="slurm")
    slurm.run().ends()
    assert slurm.jobs() == {}
    rig.assert_complete(4)


def test_a_drain_gives_up_each_job_as_soon_as_it_has_no_simulation(rig, slurm):
    rig.write_study(8, kind="slurm", cores=2, cores_per_simulation=2, jobs=3)
    rig.gate.allow(0)
    run = slurm.run()
    rig.gate.await_starts(2)
    rig.mpp("stop", rig.directory, "--drain", on=slurm.host)
    wait_for(lambda: list(slurm.jobs().values()) == ["RUNNING"] * 2, "the queued job to go")
    rig.gate.allow(1)
    wait_for(lambda: len(slurm.jobs()) == 1, "the idle job to go")
    rig.gate.open()
    run.says("drained")
    assert (len(rig.gate.starts), len(rig.gate.ends), len(slurm.jobs("all"))) == (2, 2, 3)


def test_faults_at_start_up_stop_the_run_with_their_cause(rig, slurm):
    rig.write_study(4, kind="slurm", queue="nowhere")
    assert re.search("sbatch failed: .*invalid partition", slurm.run().ends(1), re.IGNORECASE)

    rig.write_study(4, kind="slurm", jobs=2, setup=["echo no such module: ansys >&2", "exit 3"])
    error = slurm.run().ends(1).partition("error: ")[2]
    assert "| no such module: ansys" in error
    assert "(FAILED, NonZeroExitCode)" in error
    assert len(slurm.jobs("all")) == 6

    rig.write_study(4, simulation='command = "the-solver"', kind="slurm", setup=["modul load solver"])
    error = slurm.run().ends(1).partition("error: ")[2]
    assert "the-solver" in error
    assert "modul: command not found" in error
    assert len(slurm.jobs("all")) == 7
    assert slurm.jobs() == {}


def test_results_come_in_while_sbatch_refuses_and_then_hangs(rig, slurm):
    wrapper, calls = rig.folder / "bin" / "sbatch", rig.folder / "calls"
    wrapper.parent.mkdir()
    wrapper.write_text(
        f"#!/bin/sh\necho >> {calls}\ncase $(wc -l < {calls}) in\n1) exec {shutil.which('sbatch')};;\n"
        "2|3|4) echo the controller is busy >&2; exit 1;;\n*) sleep 1000;;\nesac\n"
    )
    wrapper.chmod(0o755)
    rig.write_study(6, kind="slurm", jobs=2)
    rig.gate.allow(0)
    run = slurm.run(env={"PATH": f"{wrapper.parent}:{rig.environment['PATH']}"})
    run.says("trying again: sbatch failed: the controller is busy")
    wait_for(lambda: len(calls.read_text()) == 5, "the call that hangs")
    rig.gate.open()
    run.ends()
    rig.assert_complete(6)
    assert slurm.jobs() == {}
    rig.await_no_process()
