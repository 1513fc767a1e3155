"""`mpp stop`."""

from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.terminal import say


def stop(directory: Annotated[Path, typer.Argument(help="The run's directory.")]) -> None:
    """Stop a run as Ctrl-C would, from any host that sees its directory."""
    from mpp_dist.run.result import load
    from mpp_dist.run.stopping import request_stop

    stopped = request_stop(directory.expanduser())
    result = load(directory)
    done = f"{result.spent} of {result.budget} simulations"
    say(
        f"{result.name}: stopped at {done}"
        if stopped
        else f"{result.name} was not running ({result.state}, {done})"
    )
