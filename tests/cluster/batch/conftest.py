import pytest

from tests.cluster.batch.slurm import Slurm


@pytest.fixture
def slurm(rig, network):
    return Slurm(rig, network.host("node"))
