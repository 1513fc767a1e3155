"""`mpp check --cluster` with stages of different sizes, on a real Slurm of four nodes."""

import re

import pytest

from tests.cluster.batch.test_stages import write_study

pytestmark = [pytest.mark.slow, pytest.mark.systems]


def test_check_runs_each_stage_in_a_job_of_its_own_size(rig, nodes):
    shape, cluster = "cores = 2\nnodes = 2", 'kind = "slurm"\njobs = 3'
    log, gate = write_study(rig, budget=9, job="$SLURM_JOB_NUM_NODES", shape=shape, cluster=cluster)
    gate.touch()
    shown = rig.mpp("check", rig.study, "--cluster", on=nodes.login).ends()
    assert log.read_text() == "1\n"
    assert "Job script for stage mesh" in shown and "Job script for stage solve" in shown
    assert re.search(r"Slot for stage solve\n  1 core on n\d, 1 core on n\d\n", shown)
    assert re.search(r"\ba +2 .*stage solve: results.json", shown) and " on 5 cores" in shown
    assert (nodes.jobs(), len(nodes.jobs("all"))) == ({}, 2)
