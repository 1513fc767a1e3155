"""The commands that ask a run's models: `explain` and `predict`."""

import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.cli.step_progress import StepProgress
from mpp_dist.evaluation import Chance
from mpp_dist.terminal import Figure, apart, counted, listing, number, plain, table

if TYPE_CHECKING:
    from mpp_dist.problem import Constraint, Problem

_DRIVERS = 8
_BAR = 20
_ITEMS = 10
_NAMES = 4


def explain(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every variable's index.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Show what drives each output, and how well a model predicts it, and a fit's standard errors."""
    from mpp_dist.insight import api

    result = load_run(directory, server, token)
    with StepProgress() as progress:
        found = api.explain(result, progress=progress)
    if as_json:
        print(json.dumps(found, indent=2, allow_nan=False))
        return
    problem = result.problem
    items = {item for name in problem.constraint_counts for item in problem.columns(name)}
    parts = [
        f"{result.name}: what drives each output, by models of {counted(found['results'], 'result')}.\n"
        "An index is the share of the output's variance that involves the variable, over its whole range.",
        *(_section(problem, name, output) for name, output in found["outputs"].items() if name not in items),
        _easings(found["easings"]),
        "\n".join(found["notes"]),
        _calibration(problem, found["calibration"]) if "calibration" in found else "",
    ]
    print(plain("\n\n".join(filter(None, parts))))


def _easings(found: list[dict[str, Any]]) -> str:
    """Tabulate the edits that gain something, and only name the other limits and bounds that bind."""

    def gains(easing: dict[str, Any]) -> str:
        changes = (each for each in easing["changes"] if each["by"])
        return " or ".join(f"{c['name']} {c['by']:+.2g} from {c['from']:.4g}" for c in changes)

    def named(easings: list[dict[str, Any]]) -> str:
        return listing([f"{each['name']} ({each['side']})" for each in easings], _ITEMS)

    lines = []
    if rows := [[each["edit"], each["design"], gains(each)] for each in found if each["worthwhile"]]:
        lines += ["What easing a limit or a bound would gain, by the models' slopes:"]
        lines += [f"  {line}" for line in table(["edit", "at design", "change"], rows).splitlines()]
    if minor := [each for each in found if each["changes"] and not each["worthwhile"]]:
        lines.append(
            f"These bind too, but easing them gains less: {named(minor)}."
            if rows
            else f"These bind, but easing them gains little: {named(minor)}."
        )
    if unknown := [each for each in found if not each["changes"]]:
        lines.append(f"These bind, and the models can't say what easing them would gain: {named(unknown)}.")
    return "\n".join(lines)


def _calibration(problem: "Problem", found: dict[str, Any]) -> str:
    rows = []
    for name, entry in found["parameters"].items():
        label = f"{name} ({unit})" if (unit := problem.flat.unit(name)) else name
        if entry["standard_error"] is None:
            rows.append([label, entry["value"], None, None, None])
        else:
            value, low, high = apart([entry[key] for key in ("value", "low", "high")])
            rows.append([label, value, Figure(f"{entry['standard_error']:.2g}"), low, high])
    lines = [f"The parameters at the best design, {found['id']}:"] * bool(rows)
    lines += (
        table(["parameter", "value", "standard error", "95% from", "to"], rows).splitlines() if rows else []
    )
    return "\n".join(filter(None, ["\n  ".join(lines), *found["notes"]]))


def _section(problem: "Problem", name: str, output: dict[str, Any]) -> str:
    from mpp_dist.insight.explanation import drivers, r2_text

    count, fit = problem.constraint_counts.get(name), output["fit"]
    title = f"{name}, {problem.constraints[name].worst_label} of {count}" if count else name
    verdicts = {
        "exact": "a formula, so it is exact",
        "good": f"good fit, cross-validated R² {r2_text(output['r2'] or 0)}",
    }
    lines = [f"{title}: {verdicts.get(fit) or ' '.join(output['notes'])}"]
    if near := output.get("near_front"):
        local = [
            [n, f"{near[n]:.2f}", "#" * round(_BAR * near[n])]
            for n in drivers(output, _DRIVERS, "near_front")
        ]
        return "\n  ".join([*lines, *table(["variable", "share near the front", ""], local).splitlines()])
    if fit in ("constant", "unpredictable"):
        return lines[0]
    shown = drivers(output, _DRIVERS)
    shares = {f"{variable}, all items": share for variable, share in output["lists"].items()}
    shares |= {variable: output["sensitivity"][variable] for variable in shown}
    rows = [
        [
            label,
            f"{share:.2f}",
            "#" * round(_BAR * share),
            _trend(problem, label, output["main_effects"].get(label)),
        ]
        for label, share in shares.items()
    ]
    lines += table(["variable", "index", "", "main effect"], rows).splitlines() if rows else []
    if rest := [share for variable, share in output["sensitivity"].items() if variable not in shown]:
        lines.append(
            f"({counted(len(rest), 'other variable' if shown else 'variable')}: at most {max(rest):.2f})"
        )
    return "\n  ".join(lines)


def _trend(problem: "Problem", variable: str, effect: dict[str, list[Any]] | None) -> str:
    """Describe the course of the output's mean as the variable rises."""
    from mpp_dist.problem import Choice

    if not effect or not effect["means"]:
        return ""
    means, at = effect["means"], effect["at"]
    least, greatest = min(means), max(means)
    low, high, first, last = apart([least, greatest, means[0], means[-1]], 4)
    if isinstance(choice := problem.flat.variables.get(variable), Choice):
        lowest, highest = (number(at[means.index(mean)]) for mean in (least, greatest))
        among = f", among the {len(at)} most tried" if len(at) < len(choice.choices) else ""
        return f"from {low} with {lowest} to {high} with {highest}{among}"
    steps = [after - before for before, after in itertools.pairwise(means)]
    up, down = sum(step for step in steps if step > 0), -sum(step for step in steps if step < 0)
    if low == high:
        return f"stays at {low}"
    if min(up, down) > (greatest - least) / 10:
        return f"rises and falls, between {low} and {high}"
    return f"{'rises' if up > down else 'falls'} from {first} to {last}"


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
    from mpp_dist.insight.explanation import r2_text

    remarks = []
    for name, count in problem.constraint_counts.items():
        limits = problem.flat.constraints
        items = sorted(
            answers.keys() & problem.columns(name), key=lambda n: limits[n].margin(answers[n]["value"])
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
    from mpp_dist.results.uncertainty.figures import asked_percent, chance_text

    if limit is None:
        return ""
    if limit.probability and "chance" in answer:
        chance = chance_text(Chance(**answer["chance"]), limit.probability)
        return f"chance {chance}, against {asked_percent(limit.probability)}"
    return _verdict_on_value(limit, answer) + (", chance unknown" if limit.probability else "")


def _verdict_on_value(limit: "Constraint", answer: dict[str, Any]) -> str:
    if answer["fit"] == "exact":
        return "met" if limit.margin(answer["value"]) >= 0 else "broken"
    if answer["high"] < limit.limits[0] or answer["low"] > limit.limits[1]:
        return "likely broken"
    return "likely met" if min(map(limit.margin, (answer["low"], answer["high"]))) >= 0 else "uncertain"
