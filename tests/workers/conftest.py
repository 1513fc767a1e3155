import pytest


@pytest.fixture(autouse=True)
def yielding_mpi_ranks(monkeypatch):
    """MPI ranks spin while they wait, which takes minutes beside other tests on few cores."""
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
