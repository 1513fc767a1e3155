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
    from mpp_dist.results.pick import candidates, changes, side_by_side, suggestions

    weights = dict(map(_weight, weight or []))
    result = load_run(directory, server, token)
    problem = result.problem
    front = candidates(problem, result.evaluations, where or [])
    baseline = result.study.baseline_among(result.evaluations)
    if result.study.baseline and (baseline is None or baseline.status != "ok"):
        why = f"failed as trial {baseline.id}" if baseline else "has not been simulated yet"
        say(f"The baseline {why}, so there is no change from it.")
        baseline = None
    picks = suggestions(problem, front, weights)
    shown = [*picks.values(), *filter(None, [baseline])]
    for caution in result.cautions(shown):
        say(f"warning: {caution}")
    if as_json:
        chosen = [next(iter(picks.values())), *(picks[f"best {name}"] for name in problem.objectives)]

        def by_role(first: object, *bests: object) -> dict[str, object]:
            return {"compromise": first, "best": dict(zip(problem.objectives, bests, strict=True))}

        answer = by_role(*to_records(problem, chosen))
        if baseline:
            answer["baseline"] = to_records(problem, [baseline])[0]
            answer["change"] = by_role(*(changes(problem, baseline, design) for design in chosen))
        if imported := sorted({design.id for design in shown if design.imported}):
            answer["imported"] = imported
        print(json.dumps(answer, indent=2))
        return
    if baseline is None:
        print(table(["", *picks], side_by_side(problem, picks.values())))
        return
    found = [changes(problem, baseline, design) for design in picks.values()]
    rows = side_by_side(problem, shown)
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
