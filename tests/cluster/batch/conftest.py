import pytest

from tests.cluster.batch.grid_engine import GridEngine
from tests.cluster.batch.slurm import Slurm
from tests.cluster.batch.slurm_nodes import SlurmNodes


@pytest.fixture
def slurm(rig, network):
    return Slurm(rig, network.host("node"))


@pytest.fixture
def grid_engine(rig, network):
    return GridEngine(rig, network.host("node"))


@pytest.fixture
def nodes(rig, network):
    return SlurmNodes(rig.folder, network, rig.environment)
