import pytest

from tests.simulation.support import Bench
from tests.support import wait_for


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Every test that uses it also shows that closing leaves no process."""
    monkeypatch.setenv("TEST_PROCESS_MARK", str(tmp_path))
    bench = Bench(tmp_path)
    yield bench
    bench.close()
    wait_for(lambda: not bench.running(), "every process to end", 20)
