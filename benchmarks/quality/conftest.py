import inspect

import pytest
from threadpoolctl import threadpool_limits

from tests.search.guided import solving


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run a check until it has passed twice or failed twice."""
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    passes, misses = 0, []
    while passes < 2 and len(misses) < 2:
        solving.SEED = 100 * (passes + len(misses)) + 1
        try:
            with threadpool_limits(1):
                pyfuncitem.obj(**arguments)
            passes += 1
        except AssertionError as miss:
            misses.append(miss)
    if passes < 2:
        raise ExceptionGroup("two seeds have missed", misses)
    return True
