from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, service_if_named
from mpp_dist.terminal import counted, say


def stop(
    directory: Annotated[Path, typer.Argument(help=RUN_HELP)], server: Server = None, token: Token = None
) -> None:
    """Stop a run as Ctrl-C would, from any host that sees its directory, or through its service."""
    if service := service_if_named(server, token):
        was_running = service.status(str(directory))["state"] in ("running", "queued")
        status = service.stop(str(directory))
    else:
        from mpp_dist.journal.directory import is_run
        from mpp_dist.results.result import load, no_run
        from mpp_dist.run.stopping import request_stop
        from mpp_dist.service.runs.run_requests import withdraw_request

        if not is_run(directory.expanduser()):
            raise no_run(directory.expanduser().absolute())
        # The service's request is withdrawn too, or the service would start the run again.
        was_requested = withdraw_request(directory.expanduser())
        was_running = request_stop(directory.expanduser()) or was_requested
        status = load(directory).summary()
    done = f"{status['spent']} of {counted(status['budget'], 'simulation')}"
    say(
        f"{status['name']}: stopped at {done}"
        if was_running
        else f"{status['name']} was not running ({status['state']}, {done})"
    )
