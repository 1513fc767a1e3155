import sysconfig

import pytest

from tests.cluster.batch.conftest import slurm
from tests.cluster.conftest import network, rig

__all__ = ["network", "rig", "slurm"]


@pytest.fixture
def installed(rig):
    """`mpp` and `python` are on the PATH."""
    rig.environment["PATH"] = f"{sysconfig.get_path('scripts')}:{rig.environment['PATH']}"
