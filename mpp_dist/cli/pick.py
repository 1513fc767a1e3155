import json
from pathlib import Path
from typing import Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.errors import StudyError
from mpp_dist.terminal import say, table


def pick(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NUMBER", help="How much an objective counts; 1 by default. Repeatable."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help='Only designs with, say, "stress<200". Repeatable.'),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every digit.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Suggest a compromise, and show each objective's best design."""
    from mpp_dist.results.export import to_records
    from mpp_dist.results.pick import best, candidates, changes, compromise, side_by_side, suggestions

    weights = dict(map(_weight, weight or []))
    result = load_run(directory, server, token)
    problem = result.problem
    front = candidates(problem, result.evaluations, where or [])
    baseline = result.study.baseline_among(result.evaluations)
    if result.study.baseline and (baseline is None or baseline.status != "ok"):
        why = f"failed as trial {baseline.id}" if baseline else "has not been simulated yet"
        say(f"The baseline {why}, so there is no change from it.")
        baseline = None
    if as_json:
        chosen = [
            compromise(problem, front, weights),
            *(best(problem, front, name) for name in problem.objectives),
        ]
        first, *bests = to_records(problem, chosen)
        answer = {"compromise": first, "best": dict(zip(problem.objectives, bests, strict=True))}
        if baseline:
            first, *bests = (changes(problem, baseline, design) for design in chosen)
            answer["baseline"] = to_records(problem, [baseline])[0]
            answer["change"] = {
                "compromise": first,
                "best": dict(zip(problem.objectives, bests, strict=True)),
            }
        print(json.dumps(answer, indent=2))
        return
    picks = suggestions(problem, front, weights)
    if baseline is None:
        print(table(["", *picks], side_by_side(problem, picks.values())))
        return
    found = [changes(problem, baseline, design) for design in picks.values()]
    rows = side_by_side(problem, [*picks.values(), baseline])
    rows += [[""] * len(rows[0]), ["change from the baseline", *[""] * len(found), ""]]
    rows += [[name, *(_change(each[name]) for each in found), ""] for name in problem.output_names]
    label = "baseline" if baseline.feasible else "baseline (infeasible)"
    print(table(["", *picks, label], rows))


def _change(change: dict[str, float | None]) -> str:
    if change["relative"] is not None:
        return (
            f"{100 * change['relative']:+.3g}%"
            if abs(change["relative"]) < 9
            else f"{change['relative']:+.0%}"
        )
    return "-" if change["absolute"] is None else f"{change['absolute']:+.4g}"


def _weight(text: str) -> tuple[str, float]:
    name, sign, number = text.rpartition("=")
    try:
        return name.strip(), float(number if sign else "")
    except ValueError:
        raise StudyError(
            f"--weight {text!r} is not an objective and a number; write it like mass=2"
        ) from None
