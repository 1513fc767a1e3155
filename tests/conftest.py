import os
import random
import secrets
import signal
from unittest import mock

# Set before numpy loads: the matrices are small, and tests run beside solvers on few cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest
from hypothesis.internal.conjecture import providers

from mpp_dist.cluster.providers import local_worker
from tests import preloaded

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.register_profile("thorough", max_examples=1000, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, so the order of tests would matter.
providers.is_local_module_file = lambda path: False

# nohup and `&` ignore these signals, and every process that a test starts would inherit that. A handler that
# does nothing protects this process just as well, and is not inherited.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


@pytest.fixture(scope="session", autouse=True)
def preloaded_local_workers():
    """Runs in the tests' own process get workers that need no imports."""
    with mock.patch.object(local_worker, "subprocess", preloaded.SUBPROCESS):
        yield


@pytest.fixture(autouse=True)
def repeatable_seeds(monkeypatch):
    """A run that is given no seed draws the same one whenever its test runs."""
    monkeypatch.setattr(secrets, "randbelow", random.Random(0).randrange)
