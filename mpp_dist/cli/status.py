import json
from pathlib import Path
from typing import Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, service_if_named
from mpp_dist.errors import StudyError
from mpp_dist.terminal import table


def status(
    directory: Annotated[Path | None, typer.Argument(help=RUN_HELP)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Show a run's progress, running simulations and failures. With only --server, list a service's runs."""
    service = service_if_named(server, token)
    if directory is None:
        if service is None:
            raise StudyError("give a run's directory, or --server to list a service's runs")
        statuses = service.statuses()
        print(json.dumps(statuses, indent=2) if as_json else _listing(statuses))
    elif as_json and service:
        print(json.dumps(service.status(str(directory)), indent=2))
    else:
        from mpp_dist.cli.summary import failure_table, front_table, headline, running_table, warnings
        from mpp_dist.results.result import load

        result = service.load(str(directory)) if service else load(directory)
        if as_json:
            print(json.dumps(result.summary(), indent=2))
        else:
            parts = [part(result) for part in (headline, running_table, front_table, failure_table, warnings)]
            print("\n\n".join(filter(None, parts)))


def _listing(statuses: list[dict[str, Any]]) -> str:
    keys = ("id", "state", "spent", "budget", "failed", "front_size", "name")
    return table(
        [key.removesuffix("_size") for key in keys], ([each[key] for key in keys] for each in statuses)
    )
