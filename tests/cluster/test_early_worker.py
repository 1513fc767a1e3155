"""`mpp run` starts its local worker before it has read the study."""

import pytest

from mpp_dist.cluster.providers import local_worker
from tests.support import mpp

pytestmark = pytest.mark.slow


@pytest.fixture
def workers(monkeypatch):
    started, start = [], local_worker.WorkerProcess
    monkeypatch.setattr(local_worker, "WorkerProcess", lambda: started.append(start()) or started[-1])
    return started


def test_the_cluster_uses_that_worker(rig, workers):
    rig.write_study(2)
    mpp("run", rig.study)
    rig.assert_complete(2)
    assert [worker.name for worker in workers] == ["local-0"]


@pytest.mark.parametrize("cluster", [{"kind": "scheduler"}, {"slots": 0}])
def test_it_is_ended_if_the_study_runs_elsewhere_or_is_refused(rig, workers, cluster):
    rig.write_study(2, **cluster)
    mpp("run", rig.study, expect=2)
    (worker,) = workers
    assert (worker.name, worker.process.returncode) == ("", -9)
