import pytest

from tests.service.serving import Served


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Tests that leave the service running share this one. Each of them ends the runs that it starts."""
    with Served(tmp_path_factory.mktemp("service"), "--slots", 4, "--max-upload", 1) as served:
        yield served
