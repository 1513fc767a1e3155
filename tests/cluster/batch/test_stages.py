"""Stages of different sizes on a real Slurm of four nodes, and on a real Grid Engine."""

import json
import sys

import pytest

from tests.cluster.mpi import RANK, mpi_environment
from tests.support import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems]

STUDY = """\
name = "s"
budget = {budget}
seed = 1
variables.x = {{ min = 0, max = 1 }}
objectives = {{ size = "minimize", shortfall = "minimize" }}
formulas.shortfall = "a - size"
search = {{ method = "paper", schedule = "async" }}
simulation = {{ keep = "all", timeout = "5m" }}

[stages.mesh]
command = 'echo "{job}" >> {log}; echo {{{{ x }}}} > mesh.txt; echo size = {{{{ x }}}}'
cores = 1
outputs.size = {{ regex = 'size = (\\S+)' }}

[stages.solve]
needs = ["mesh"]
command = "test -s mesh.txt && $MPP_MPIRUN {python} -S {rank} openmpi {gate}"
{shape}

[cluster]
{cluster}
"""


def write_study(rig, **parts):
    """Write a study whose mesher logs its `job`, and whose solver waits for a gate. Return log and gate."""
    log, gate = rig.gate.folder / "starts", rig.gate.folder / "open"
    rig.study.mkdir()
    text = STUDY.format(log=log, gate=gate, python=sys.executable, rank=RANK, **parts)
    (rig.study / "study.toml").write_text(text)
    rig.environment |= mpi_environment(rig.folder, "openmpi")
    return log, gate


def ranks(rig):
    return [json.loads(path.read_text()) for path in rig.directory.glob("work/**/rank-*.json")]


def test_a_one_core_mesher_holds_no_two_node_job_and_a_resume_keeps_the_jobs_of_both(rig, nodes):
    log, gate = write_study(
        rig,
        budget=2,
        job="$SLURM_JOB_ID $SLURM_JOB_NUM_NODES $MPP_CORES",
        shape="cores = 2\nnodes = 2",
        cluster='kind = "slurm"\njobs = 2',
    )
    run = rig.mpp("run", rig.study, on=nodes.login)
    # The next design is meshed while the first has the only job of two nodes.
    wait_for(
        lambda: len(ranks(rig)) == 2 and log.read_text().count("\n") >= 2, "a solver and two meshes", 150
    )
    listed = nodes.do("squeue", "--noheader", "--sort=i", "--format=%i %D %C")
    assert listed.splitlines() == ["1 1 1", "2 2 2"]
    assert len({rank["host"] for rank in ranks(rig)}) == 2

    run.kill()
    run = rig.mpp("run", rig.study, on=nodes.login)
    gate.touch()
    run.ends()
    result = rig.result()
    assert [each.status for each in result.evaluations] == ["ok"] * 2
    assert (len(result.front), result.warnings) == (2, [])
    assert log.read_text().splitlines() == ["1 1 1"] * 2
    assert [(rank["SLURM_JOB_ID"], rank["size"]) for rank in ranks(rig)] == [("2", 2)] * 4
    assert (nodes.jobs(), sorted(nodes.jobs("all"))) == ({}, ["1", "2"])


def test_on_grid_engine_only_the_solvers_job_has_a_parallel_environment(rig, grid_engine):
    cluster = 'kind = "sge"\noptions = ["-V"]'
    log, gate = write_study(rig, budget=1, job="$JOB_ID $NSLOTS", shape="cores = 2", cluster=cluster)
    gate.touch()
    grid_engine.run().ends()
    assert log.read_text() == "1 1\n"
    assert [(rank["size"], rank["MPP_HOSTS"]) for rank in ranks(rig)] == [(2, "node")] * 2
    assert grid_engine.jobs() == {}
