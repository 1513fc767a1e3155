import json
from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.errors import StudyError
from mpp_dist.terminal import table


def pick(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The run's directory.")],
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NUMBER", help="How much an objective counts; 1 by default. Repeatable."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help='Only designs with, say, "stress<200". Repeatable.'),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every digit.")] = False,
) -> None:
    """Suggest a compromise, and show each objective's best design."""
    from mpp_dist.results.export import to_records
    from mpp_dist.results.pick import best, candidates, compromise, side_by_side, suggestions
    from mpp_dist.results.result import load

    weights = dict(map(_weight, weight or []))
    result = load(directory)
    problem = result.problem
    front = candidates(problem, result.evaluations, where or [])
    if as_json:
        chosen = [
            compromise(problem, front, weights),
            *(best(problem, front, name) for name in problem.objectives),
        ]
        first, *bests = to_records(problem, chosen)
        best_by_objective = dict(zip(problem.objectives, bests, strict=True))
        print(json.dumps({"compromise": first, "best": best_by_objective}, indent=2))
        return
    picks = suggestions(problem, front, weights)
    print(table(["", *picks], side_by_side(problem, picks.values())))


def _weight(text: str) -> tuple[str, float]:
    name, sign, number = text.rpartition("=")
    try:
        return name.strip(), float(number if sign else "")
    except ValueError:
        raise StudyError(
            f"--weight {text!r} is not an objective and a number; write it like mass=2"
        ) from None
