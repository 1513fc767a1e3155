"""`mpp serve` and its client. This module and `runs.run_requests` load without the `service` extra."""

from importlib.util import find_spec

from mpp_dist.errors import RunError

DEFAULT_PORT = 8750
TOKEN_VARIABLE = "MPP_TOKEN"


def require(what: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise RunError(
            f"{what} needs {', '.join(missing)}; install the extra with `pip install 'mpp-dist[service]'`"
        )
