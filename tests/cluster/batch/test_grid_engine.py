"""Runs on a real Grid Engine. Tests that need no worker use the jobs' manager alone."""

import asyncio
import json
import shlex
import sys

import psutil
import pytest

from mpp_dist.cluster.providers.batch.cluster import JobManager
from mpp_dist.cluster.providers.batch.commands import BatchQueue
from mpp_dist.errors import RunError
from tests.cluster.batch.grid_engine import TOOLS
from tests.cluster.batch.test_script import study
from tests.cluster.mpi import RANK, mpi_environment, ranks_in
from tests.support import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems]


def test_a_study_runs_on_the_slots_granted_through_a_suspension(rig, grid_engine):
    (grid_engine.common / "sge_qstat").write_text("-s r\n")
    simulation = 'function = "model.py:simulate", timeout = 12'
    cluster = {"kind": "sge", "cores": 8, "jobs": 2, "memory": "80MB", "walltime": "1h", "lost_after": 4}
    rig.write_study(6, simulation=simulation, options=["-pe smp 1-8", "-V"], **cluster)
    rig.gate.allow(0)
    run = grid_engine.run()
    rig.gate.await_starts(3)
    wait_for(lambda: grid_engine.jobs() == {"1": "r", "2": "qw"}, "the second job")
    grid_engine.do("qmod", "-sj", 1)

    lines = (rig.gate.folder / "starts").read_text().splitlines()
    solvers = [psutil.Process(int(line.split()[1])) for line in lines]
    wait_for(lambda: all(each.status() == "stopped" for each in solvers), "the simulations to stop")
    run.says("1 job suspended")
    with pytest.raises(psutil.TimeoutExpired):
        solvers[0].wait(10)  # The suspension must outlast the simulations' timeout.
    assert grid_engine.jobs() == {"1": "s", "2": "qw"}
    assert len(rig.gate.starts) == 3

    rig.gate.open()
    grid_engine.do("qmod", "-usj", 1)
    run.ends()
    rig.assert_complete(6)
    assert "granted 3 of its 8 cores" in next((rig.directory / "jobs").glob("*.o1")).read_text()
    assert grid_engine.jobs() == {}
    rig.await_no_process()


def test_ranks_start_on_the_hosts_that_the_parallel_environment_gives(rig, grid_engine):
    command = json.dumps(f"$MPP_MPIRUN {sys.executable} -S {RANK} openmpi")
    keys = {"cores_per_simulation": 2, "nodes_per_simulation": 2, "options": ["-pe smp 2", "-V"]}
    rig.write_study(1, simulation=f"command = {command}", kind="sge", **keys)
    grid_engine.run(env=mpi_environment(rig.folder, "openmpi")).ends()
    ranks = ranks_in(rig.directory, 2)[1]
    assert [(rank["size"], rank["MPP_HOSTS"]) for rank in ranks] == [(2, "node")] * 2


def test_jobs_that_are_left_because_the_master_is_down_are_named(rig, grid_engine):
    rig.write_study(1, kind="sge", cores=2, jobs=2, options=["-V"])
    rig.gate.allow(0)
    run = grid_engine.run()
    rig.gate.await_starts(1)
    grid_engine.master.kill()
    rig.gate.open()
    output = run.ends()
    assert "jobs 1, 2 may still be in the queue" in output
    assert "`qdel 1 2`" in output
    rig.await_no_process()


@pytest.fixture
def manager(rig, grid_engine, monkeypatch):
    """Returns a function that makes a run's manager, whose commands run on Grid Engine's host."""
    folder = rig.folder / "bin"
    folder.mkdir()
    for program in ("qsub", "qstat", "qdel", "qalter"):
        *start, _ = grid_engine.host.command()
        line = f'exec {shlex.join(start)} "$PWD" {TOOLS}/{program} "$@"'
        (folder / program).write_text(f"#!/bin/sh\n{line}\n")
        (folder / program).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=":")
    monkeypatch.setenv("SGE_ROOT", rig.environment["SGE_ROOT"])
    monkeypatch.setenv("SGE_CELL", "default")

    def make(name, notify=print, **cluster):
        (rig.folder / name / "jobs").mkdir(parents=True)
        queue = BatchQueue(study(rig.folder, kind="sge", **cluster), rig.folder / name)
        return JobManager(queue, 1, resumed=False, notify=notify, is_superseded=bool)

    return make


def test_jobs_that_fail_to_start_stop_the_run_with_the_systems_reason(grid_engine, manager):
    managers = [
        manager("error", options=["-o /nowhere/log"]),
        manager("requeued", setup=["echo no licence", "exit 99"]),
    ]

    async def failure(each):
        with pytest.raises(RunError, match="no job gave a working worker") as caught:
            await asyncio.wait_for(each.run(), 150)
        await each.release(60)
        return str(caught.value)

    async def failures():
        return await asyncio.gather(*map(failure, managers))

    error, requeued = asyncio.run(failures())
    assert 'can\'t open output file "/nowhere/log"' in error
    assert "was requeued at start-up" in requeued and "| no licence" in requeued
    assert grid_engine.jobs() == {}


def test_waiting_jobs_are_told_apart_and_cancelled_whatever_qstats_defaults(grid_engine, manager):
    grid_engine.do("qsub", "-pe", "smp", 3, "-o", "/dev/null", "-j", "y", "-b", "y", "sleep", 1000)
    wait_for(lambda: grid_engine.jobs() == {"1": "r"}, "another job to fill the queue")
    managers = [
        (manager("busy", cores=3), "1 job waiting in the queue"),
        (manager("measured", cores=2, memory="20MB"), "1 job waiting in the queue"),
        (manager("dependent", options=["-hold_jid 1"]), "1 job waiting in the queue"),
        (manager("held", options=["-h"]), "1 job held in the queue (hqw)"),
        (manager("wide", cores=4), "1 job unable to start (Job 6 cannot run in PE"),
        (manager("long", walltime="3h", memory="20MB"), "1 job unable to start (Job 7 (-l h_rt=10800"),
    ]
    for each, text in managers:
        for now in (0, 1):
            asyncio.run(each.adjust(now))
        assert each.awaited.startswith(text)
    defaults = grid_engine.common / "sge_qstat"
    for (each, _), flags in zip(
        managers, ("-s r", "-g c", "-l arch=other", "-u nobody", "-f", "-ext"), strict=True
    ):
        defaults.write_text(f"{flags}\n")
        before = each.jobs.jobs
        asyncio.run(each.adjust(50))
        assert (each.jobs.jobs, each.jobs.false_starts) == (before, [])
        assert "trying again" not in each.awaited
        asyncio.run(each.release(60))
    defaults.unlink()
    assert grid_engine.jobs() == {"1": "r"}
