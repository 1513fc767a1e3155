from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import Token, connect
from mpp_dist.cli.run import Budget, Seed
from mpp_dist.service import DEFAULT_PORT
from mpp_dist.terminal import counted, plain, say


def submit(
    study: Annotated[Path, typer.Argument(help="A study file, or a folder with a study.toml.")],
    server: Annotated[
        str, typer.Option(metavar="URL", help="The link that `mpp serve` printed.")
    ] = f"http://127.0.0.1:{DEFAULT_PORT}",
    token: Token = None,
    budget: Budget = None,
    seed: Seed = None,
) -> None:
    """Send a study's folder to a service, and print the new run's id."""
    service = connect(server, token)
    status = service.submit(study, budget=budget, seed=seed)
    print(plain(status["id"]), flush=True)
    state = ", ".join(filter(None, [status["state"], status["reason"]]))
    say(f"{status['name']}: {counted(status['budget'], 'simulation')}, {state}")
    say(f"Watch it at {service.report_url(status['id'])}")
