import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.terminal import counted, listing, plain, say


class Format(enum.StrEnum):
    csv = "csv"
    json = "json"


def export(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    everything: Annotated[
        bool, typer.Option("--all", help="Every evaluation, dominated, infeasible and failed ones too.")
    ] = False,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The table's format.")
    ] = Format.csv,
    server: Server = None,
    token: Token = None,
) -> None:
    """Write the front, or every evaluation, to standard output."""
    from mpp_dist.results.export import to_csv, to_json
    from mpp_dist.results.failures import is_suspect

    result = load_run(directory, server, token)
    everything = everything or not result.problem.objectives
    evaluations = result.evaluations if everything else result.front
    if not everything and not evaluations:
        say("No design is feasible, so the front is empty. --all exports every evaluation.")
    if suspect := [evaluation.id for evaluation in evaluations if is_suspect(evaluation)]:
        say(f"warning: {counted(len(suspect), 'suspect result')} ({listing(suspect)}); see the last column")
    _write((to_csv if form is Format.csv else to_json)(result.problem, evaluations))


def _write(text: str) -> None:
    """Write UTF-8 whatever the locale, or, on a terminal, text with its control characters escaped."""
    if sys.stdout.isatty():
        sys.stdout.write(plain(text))
    else:
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()
