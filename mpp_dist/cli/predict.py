import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.cli.step_progress import StepProgress
from mpp_dist.terminal import apart, listing, plain, table

if TYPE_CHECKING:
    from mpp_dist.problem import Constraint, Problem

_ITEMS = 10
_NAMES = 4


def predict(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    more: Annotated[list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", hidden=True)] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A variable's value. Repeatable.")
    ] = None,
    like: Annotated[
        int | None,
        typer.Option(metavar="ID", help="Take the other variables from this trial.  [default: the baseline]"),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every digit.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Predict a design's outputs, with 95% intervals, without simulating it."""
    from mpp_dist.insight import api
    from mpp_dist.warm_start.own_designs import parse_settings

    # In `--set x=1 y=2`, the second value arrives as an argument.
    values = parse_settings([*(settings or []), *(more or [])])
    result = load_run(directory, server, token)
    with StepProgress() as progress:
        answers = api.predict(result, values, like=like, progress=progress)
    print(json.dumps(answers, indent=2, allow_nan=False) if as_json else _text(result.problem, answers))


def _text(problem: "Problem", answers: dict[str, dict[str, Any]]) -> str:
    from mpp_dist.insight.caveats import r2_text

    remarks = []
    for name, count in problem.constraint_counts.items():
        margin = problem.constraints[name].margin
        items = sorted(
            answers.keys() & problem.columns(name), key=lambda item: margin(answers[item]["value"])
        )
        if hidden := set(items[_ITEMS:]):
            answers = {key: answer for key, answer in answers.items() if key not in hidden}
            remarks.append(f"Of the {count} items of {name}, these have the least margin; --json gives all.")
    rows = [
        [
            f"{name} ({unit})" if (unit := problem.flat.unit(name)) else name,
            *apart([answer[key] for key in ("value", "low", "high")]),
            answer["fit"],
            "" if answer["fit"] in ("exact", "constant") else r2_text(answer["r2"]),
            _verdict(problem.flat.constraints.get(name), answer),
        ]
        for name, answer in answers.items()
    ]
    noted: dict[str, list[str]] = {}
    for name, answer in answers.items():
        for note in answer["notes"]:
            noted.setdefault(note, []).append(name)
    modelled = {name for name, answer in answers.items() if answer["fit"] != "exact"}
    for note, names in noted.items():
        remarks.append(note if modelled <= set(names) else f"{listing(names, _NAMES)}: {note}")
    header = ["output", "value", "95% from", "to", "fit", "R²", "limit" if problem.constraints else ""]
    return plain("\n\n".join(filter(None, [table(header, rows), "\n".join(remarks)])))


def _verdict(limit: "Constraint | None", answer: dict[str, Any]) -> str:
    if limit is None:
        return ""
    if answer["fit"] == "exact":
        return "met" if limit.margin(answer["value"]) >= 0 else "broken"
    if answer["high"] < limit.limits[0] or answer["low"] > limit.limits[1]:
        return "likely broken"
    return "likely met" if min(map(limit.margin, (answer["low"], answer["high"]))) >= 0 else "uncertain"
