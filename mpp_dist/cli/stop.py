from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, service_if_named, show_steered
from mpp_dist.cli.steering import TIMEOUT, Timeout, show_receipt
from mpp_dist.errors import StudyError
from mpp_dist.terminal import counted, say


def stop(
    directory: Annotated[Path, typer.Argument(help=RUN_HELP)],
    drain: Annotated[
        bool, typer.Option("--drain", help="Start nothing new, and stop when the running simulations end.")
    ] = False,
    trial: Annotated[
        int | None, typer.Option(metavar="ID", help="End only this simulation, as failed.")
    ] = None,
    timeout: Timeout = TIMEOUT,
    server: Server = None,
    token: Token = None,
) -> None:
    """Stop a run as Ctrl-C would, from any host that sees its directory, or through its service."""
    if drain and trial is not None:
        raise StudyError("--drain and --trial exclude each other; give one")
    if service := service_if_named(server, token):
        if drain or trial is not None:
            return show_steered(service.stop(str(directory), drain=drain, trial=trial))
        was_running = service.status(str(directory))["state"] in ("running", "queued")
        status = service.stop(str(directory))
    else:
        from mpp_dist.journal.directory import is_run
        from mpp_dist.results.result import load, no_run
        from mpp_dist.run.steering import api
        from mpp_dist.run.stopping import await_coordinator, request_stop
        from mpp_dist.service.runs.run_requests import withdraw_request

        directory = directory.expanduser()
        if not is_run(directory):
            raise no_run(directory.absolute())
        if drain or trial is not None:
            receipt = api.stop(directory, drain=drain, trial=trial, timeout=timeout)
            if receipt.running or not drain:
                return show_receipt(receipt, directory)
        # The service's request is withdrawn too, or the service would start the run again.
        was_requested = withdraw_request(directory)
        if not drain:
            await_coordinator(directory)
        was_running = (not drain and request_stop(directory, patience=timeout)) or was_requested
        status = load(directory).summary()
    done = f"{status['spent']} of {counted(status['budget'], 'simulation')}"
    return say(
        f"{status['name']}: stopped at {done}"
        if was_running
        else f"{status['name']} was not running ({status['state']}, {done})"
    )
