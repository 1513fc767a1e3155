from pathlib import Path
from typing import Annotated

import typer


def check(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    values: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="A variable's value, instead of its range's middle."
        ),
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Simulate in real jobs of the study's cluster, not here.")
    ] = False,
) -> None:
    """Validate a study, simulate one design, and show where each output was read."""
    from mpp_dist.cli.check_study import check_study
    from mpp_dist.study import load_study

    check_study(load_study(study), study, values or [], on_cluster=cluster)
