"""The options and helpers of the commands that take --server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpp_dist.errors import StudyError
from mpp_dist.service import TOKEN_VARIABLE, require

if TYPE_CHECKING:
    from mpp_dist.results.result import Result
    from mpp_dist.service.client import ServiceClient

RUN_HELP = "The run's directory, or with --server its id."
Server = Annotated[str | None, typer.Option(metavar="URL", help="The link that `mpp serve` printed.")]
Token = Annotated[
    str | None, typer.Option(help=f"The service's token.  [default: the link's, or ${TOKEN_VARIABLE}]")
]


def connect(server: str, token: str | None) -> "ServiceClient":
    require("talking to a service", "httpx")
    from mpp_dist.service.client import ServiceClient

    return ServiceClient(server, token)


def service_if_named(server: str | None, token: str | None) -> "ServiceClient | None":
    if server is None and token is not None:
        raise StudyError("--token goes with --server")
    return None if server is None else connect(server, token)


def load_run(run: Path, server: str | None, token: str | None) -> "Result":
    from mpp_dist.results.result import load

    service = service_if_named(server, token)
    return service.load(str(run)) if service else load(run)
