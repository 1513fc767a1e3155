"""`mpp status`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def status(
    directory: Annotated[Path, typer.Argument(help="The run's directory.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how far a run is, and its failures by cause."""
    from mpp_dist.cli.summary import front_table, headline, troubles
    from mpp_dist.run.result import load

    result = load(directory)
    if as_json:
        print(json.dumps(result.summary(), indent=2))
    else:
        print("\n\n".join(filter(None, [headline(result), front_table(result), troubles(result)])))
