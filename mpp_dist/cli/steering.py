"""What the commands that steer a run share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpp_dist.terminal import say

if TYPE_CHECKING:
    from mpp_dist.run.steering.commands import Receipt

TIMEOUT = 120.0
Timeout = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the run's answer.")
]


def show_receipt(receipt: "Receipt", directory: Path, *, needs_coordinator: bool = False) -> None:
    from mpp_dist.cli.summary import resume_command
    from mpp_dist.results.result import load

    for warning in receipt.warnings:
        say(f"warning: {warning}")
    say(receipt.message)
    if needs_coordinator and not receipt.running:
        say(f"The run is not running. To go on: {resume_command(load(directory))}")
