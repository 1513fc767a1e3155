from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.steering import TIMEOUT, Timeout, show_receipt
from mpp_dist.errors import StudyError


def add(
    directory: Annotated[Path, typer.Argument(help="The run's directory.")],
    file: Annotated[Path | None, typer.Argument(help="A table of designs, as for [start].")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A variable's value. Repeat it.")
    ] = None,
    like: Annotated[
        int | None,
        typer.Option(metavar="ID", help="Take the other variables from this trial, not the baseline."),
    ] = None,
    timeout: Timeout = TIMEOUT,
) -> None:
    """Have a run simulate your own designs next, and raise its budget by their number."""
    from mpp_dist.run.steering import api
    from mpp_dist.warm_start.own_designs import parse_settings

    if file is not None and "=" in str(file) and not file.exists():
        raise StudyError(f"there is no file {file}; if that is a value, write --set before each one")
    if file is not None and settings:
        raise StudyError("give either a file or --set; to use both, put the values into the file as columns")
    if file is None and not settings and like is None:
        raise StudyError("give a design with --set NAME=VALUE, or a file of designs")
    receipt = api.add(directory, file or parse_settings(settings or []), like=like, timeout=timeout)
    show_receipt(receipt, directory, needs_coordinator=receipt.count > 0)
