from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, service_if_named, show_steered
from mpp_dist.cli.steering import TIMEOUT, Timeout, show_receipt
from mpp_dist.errors import StudyError
from mpp_dist.terminal import say


def add(
    directory: Annotated[Path, typer.Argument(help=RUN_HELP)],
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE]", help="A table of designs, as for [start].")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A variable's value. Repeat it.")
    ] = None,
    like: Annotated[
        int | None,
        typer.Option(metavar="ID", help="Take the other variables from this trial, not the baseline."),
    ] = None,
    uncorrected: Annotated[
        bool,
        typer.Option("--uncorrected", help="Add the designs whose results `mpp reread` could not correct."),
    ] = False,
    timeout: Timeout = TIMEOUT,
    server: Server = None,
    token: Token = None,
) -> None:
    """Have a run simulate your own designs next, and raise its budget by their number."""
    from mpp_dist.run.steering import api
    from mpp_dist.warm_start.own_designs import parse_settings

    # In `--set x=1 y=2`, the second value arrives as an argument.
    files = [word for word in words or [] if not (settings and "=" in word)]
    settings = [*(settings or []), *(word for word in words or [] if word not in files)]
    if len(files) > 1:
        raise StudyError(f"give one file at a time, got {len(files)}; a value needs --set before it")
    if files and settings:
        raise StudyError("give either a file or --set; to use both, put the values into the file as columns")
    if uncorrected and (files or settings or like is not None):
        raise StudyError("--uncorrected takes no file, --set or --like; add those with a second command")
    if not (files or settings or uncorrected) and like is None:
        raise StudyError("give a design with --set NAME=VALUE, or a file of designs")
    if service := service_if_named(server, token):
        designs = Path(files[0]) if files else [parse_settings(settings)]
        if uncorrected:
            run = service.load(str(directory))
            if not (designs := api.uncorrected_designs(run, run.study)):
                say("added nothing")
                return
        show_steered(service.add(str(directory), designs, like=like))
        return
    given = files[0] if files else parse_settings(settings)
    receipt = api.add(directory, given, like=like, uncorrected=uncorrected, timeout=timeout)
    show_receipt(receipt, directory, needs_coordinator=receipt.count > 0)
