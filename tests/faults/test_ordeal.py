import os

import pytest

from benchmarks.faults.ordeal import ordeal
from benchmarks.faults.staged import StagedSite
from benchmarks.faults.standing import StandingSite
from tests.support import unavailable

pytestmark = [pytest.mark.slow, pytest.mark.systems]


@pytest.mark.timeout(600)
def test_each_kind_of_fault_costs_no_finished_simulation(tmp_path):
    if os.geteuid() != 0:
        unavailable("root, to mount a small tmpfs")
    verdict = ordeal(StandingSite(tmp_path, lost_after=60, long_freezes=0), faults=1, seed=1)
    assert len(verdict.faults) == 10
    assert verdict.passed, verdict


@pytest.mark.timeout(600)
def test_kills_cost_a_staged_study_no_finished_task(tmp_path):
    if os.geteuid() != 0:
        unavailable("root, to mount a small tmpfs")
    site = StagedSite(tmp_path, lost_after=60)
    site.faults = {name: fault for name, fault in site.faults.items() if name.endswith("killed")}
    verdict = ordeal(site, faults=1, seed=1)
    assert len(verdict.faults) == 4 and verdict.tasks > verdict.evaluations
    assert verdict.passed, verdict
