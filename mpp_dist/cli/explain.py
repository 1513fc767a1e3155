import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.cli.step_progress import StepProgress
from mpp_dist.terminal import apart, counted, number, plain, table

if TYPE_CHECKING:
    from mpp_dist.problem import Problem

_DRIVERS = 8
_BAR = 20


def explain(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every variable's index.")] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Show what drives each output, and how well a model predicts it."""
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
        "\n".join(found["notes"]),
    ]
    print(plain("\n\n".join(filter(None, parts))))


def _section(problem: "Problem", name: str, output: dict[str, Any]) -> str:
    from mpp_dist.insight.caveats import r2_text
    from mpp_dist.insight.explanation import drivers

    count, fit = problem.constraint_counts.get(name), output["fit"]
    title = f"{name}, worst of {count}" if count else name
    verdicts = {
        "exact": "a formula, so it is exact",
        "good": f"good fit, cross-validated R² {r2_text(output['r2'] or 0)}",
    }
    lines = [f"{title}: {verdicts.get(fit) or ' '.join(output['notes'])}"]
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
    if isinstance(problem.flat.variables[variable], Choice):
        lowest, highest = (number(at[means.index(mean)]) for mean in (least, greatest))
        return f"from {low} with {lowest} to {high} with {highest}"
    steps = [after - before for before, after in itertools.pairwise(means)]
    up, down = sum(step for step in steps if step > 0), -sum(step for step in steps if step < 0)
    if low == high:
        return f"stays at {low}"
    if min(up, down) > (greatest - least) / 10:
        return f"rises and falls, between {low} and {high}"
    return f"{'rises' if up > down else 'falls'} from {first} to {last}"
