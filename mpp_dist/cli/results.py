"""The commands that read a run's results: `export`, `pick` and `report`."""

import enum
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpp_dist.cli.remote import RUN_HELP, Server, Token, load_run
from mpp_dist.cli.step_progress import StepProgress
from mpp_dist.errors import RunError, StudyError
from mpp_dist.system.atomic import replace_file
from mpp_dist.terminal import counted, listing, plain, say, table

if TYPE_CHECKING:
    from mpp_dist.evaluation import Evaluation
    from mpp_dist.results.result import Result

NAME, COMPARISON = "report.html", "comparison.html"


class Format(enum.StrEnum):
    csv = "csv"
    json = "json"


def export(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    everything: Annotated[
        bool, typer.Option("--all", help="Every evaluation, dominated, screened and failed ones too.")
    ] = False,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The table's format.")
    ] = Format.csv,
    timing: Annotated[
        bool, typer.Option("--timing", help="Add each design's seconds and core-hours.")
    ] = False,
    curve: Annotated[
        str | None, typer.Option(metavar="NAME", help="One design's curve beside its measurements instead.")
    ] = None,
    design: Annotated[
        int | None,
        typer.Option("--id", metavar="ID", help="The design for --curve.  [default: the compromise]"),
    ] = None,
    server: Server = None,
    token: Token = None,
) -> None:
    """Write the front, every evaluation, or a curve, to standard output."""
    from mpp_dist.results.export import to_csv, to_json
    from mpp_dist.results.failures import is_suspect
    from mpp_dist.results.points import by_point
    from mpp_dist.results.usage import timings

    if curve is None and design is not None:
        raise StudyError("--id chooses the design for --curve; add --curve NAME, or use `mpp show`")
    if curve is not None and (everything or timing):
        raise StudyError("--curve writes one design's curve, so leave out --all and --timing")
    result = load_run(directory, server, token)
    if curve is not None:
        _write(_curve_text(result, curve, design, form))
        return
    everything = everything or not result.problem.objectives
    evaluations = result.evaluations if everything else result.front
    if not everything and not evaluations:
        say("No design is feasible, so the front is empty. --all exports every evaluation.")
    for remark in _about_export(result, evaluations, everything):
        say(remark)
    if suspect := [evaluation.id for evaluation in evaluations if is_suspect(evaluation)]:
        say(f"warning: {counted(len(suspect), 'suspect result')} ({listing(suspect)}); see the last column")
    rows = by_point(result.study, evaluations, gradients=form is Format.json)
    times = timings(result.history) if timing else None
    _write((to_csv if form is Format.csv else to_json)(result.problem, rows, times))


def _about_export(result: "Result", rows: "Sequence[Evaluation]", everything: bool) -> Iterator[str]:
    """Yield what a reader must know to tell estimates, raw values and coarse results apart."""
    from mpp_dist.results.empty_front import why_none_is_feasible
    from mpp_dist.results.uncertainty.checks import doubtful_chances
    from mpp_dist.results.uncertainty.figures import output_label

    problem = result.problem
    is_judged_by_models = bool(problem.noise) or problem.judges_by_scatter
    if everything:
        if is_judged_by_models:
            yield "These are raw values, and `feasible` judges each row alone. The front goes by estimates."
        if coarse := sum(each.coarse for each in rows):
            yield f"The table has {counted(coarse, 'coarse result')}; see its column `coarse`."
    elif not rows and (is_judged_by_models or problem.fidelities):
        why = why_none_is_feasible(problem, result.evaluations, result.estimates)
        yield why.removeprefix("no design is feasible. ")
    else:
        if names := [
            output_label(problem, n) for n in problem.output_names if any(n in e.errors for e in rows)
        ]:
            yield f"These are estimates of {listing(names)}, with standard errors. --all has the raw values."
        for cause, detail in doubtful_chances(problem, rows, result.confirmations).items():
            yield f"warning: {cause}: {detail}"


def _curve_text(result: "Result", name: str, design: int | None, form: Format) -> str:
    from mpp_dist.results.curves import curve_records
    from mpp_dist.results.export import json_lines
    from mpp_dist.results.pick import compromise

    if design is None and not result.front:
        raise RunError("there is no best design to take the curve from; choose one with --id")
    chosen = compromise(result.problem, result.front, None) if design is None else None
    if (chosen := chosen or next((each for each in result.evaluations if each.id == design), None)) is None:
        raise StudyError(f"the run has no result {design}; `mpp export --all` lists the ids")
    records = curve_records(result.problem, name, chosen)
    if chosen.coarse:
        say(f"warning: design {chosen.id} is a coarse result, at the fidelity {chosen.fidelity}")
    for caution in result.cautions([chosen]):
        say(f"warning: {caution}")
    if form is Format.json:
        return json_lines(records)
    return "".join(",".join(map(str, row)) + "\n" for row in [records[0], *map(dict.values, records)])


def _write(text: str) -> None:
    """Write UTF-8 whatever the locale, or, on a terminal, text with its control characters escaped."""
    if sys.stdout.isatty():
        sys.stdout.write(plain(text))
    else:
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()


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
    from mpp_dist.results.pick import changes, side_by_side, suggestions
    from mpp_dist.results.points import by_point
    from mpp_dist.results.result import front_where
    from mpp_dist.results.uncertainty.figures import legend

    weights = dict(map(_weight, weight or []))
    result = load_run(directory, server, token)
    problem = result.problem
    front = front_where(result, where or [])
    baseline = result.baseline
    if result.study.baseline and (baseline is None or baseline.failed):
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

        answer = by_role(*to_records(problem, by_point(result.study, chosen)))
        if baseline:
            answer["baseline"] = to_records(problem, by_point(result.study, [baseline]))[0]
            answer["change"] = by_role(*(changes(problem, baseline, design) for design in chosen))
        if imported := sorted({design.id for design in shown if design.imported}):
            answer["imported"] = imported
        if ids := sorted({design.id for design in shown} & result.confirmations.keys()):
            answer["confirmed"] = [result.confirmations[each].summary(problem) for each in ids]
        print(json.dumps(answer, indent=2))
        return
    header, rows = ["", *picks], side_by_side(problem, shown, result.confirmations)
    if baseline:
        found = [changes(problem, baseline, design) for design in picks.values()]
        rows += [
            [""] * len(rows[0]),
            [
                "estimated " * any(e.errors for e in shown) + "change from the baseline",
                *[""] * len(found),
                "",
            ],
        ]
        margins = {
            name: f"{name}, least margin" for name, each in problem.constraints.items() if each.by_item
        }
        rows += [[margins.get(name, name), *(_change(each[name]) for each in found), ""] for name in found[0]]
        verdict = "screened" if baseline.status == "screened" else "infeasible"
        header.append("baseline" if baseline.feasible else f"baseline ({verdict})")
    print("\n\n".join(filter(None, [table(header, rows), legend(problem, shown)])))


def _change(change: dict[str, float | None]) -> str:
    relative, absolute = change["relative"], change["absolute"]
    if relative is not None:
        return f"{100 * relative:+.3g}%" if abs(relative) < 9 else f"{relative:+.0%}"
    return "-" if absolute is None else f"{absolute:+.4g}"


def _weight(text: str) -> tuple[str, float]:
    name, sign, number = text.rpartition("=")
    try:
        return name.strip(), float(number if sign else "")
    except ValueError:
        raise StudyError(
            f"--weight {text!r} is not an objective and a number; write it like mass=2"
        ) from None


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help=RUN_HELP)],
    others: Annotated[
        list[Path] | None, typer.Argument(metavar="[OTHER]...", help="Further runs, to compare with it.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help=f"DIR/{NAME} or {COMPARISON}; - for standard output."
        ),
    ] = None,
    no_models: Annotated[
        bool, typer.Option("--no-models", help="Save seconds by leaving out the parts that need models.")
    ] = False,
    server: Server = None,
    token: Token = None,
) -> None:
    """Write one HTML file, which works offline, about a finished or running study, or comparing several."""
    from mpp_dist.report import model_data, render, render_comparison

    result, *compared = (load_run(each, server, token) for each in [directory, *(others or ())])

    def page() -> bytes:
        if compared:
            return render_comparison([result, *compared]).encode()
        with StepProgress() as progress:
            return render(result, models=None if no_models else model_data(result, progress)).encode()

    if output == Path("-"):
        sys.stdout.buffer.write(page())
        return
    usual = Path(COMPARISON) if compared else Path(f"{directory}.html") if server else directory
    path = (output or usual).expanduser()
    if path.is_dir():
        path /= COMPARISON if compared else NAME
    # A wrong tab completion must not overwrite a journal or a study.
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise StudyError(f"{path} exists and is not an HTML file; give --output another name")
    if path.exists() and path != (output and output.expanduser()) and not _is_report(path):
        raise StudyError(f"{path} exists and is not a report of ours; give --output another name")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, page())
    except OSError as error:
        raise RunError(f"can't write {path}: {error.strerror}; choose another place with --output") from None
    print(plain(path))


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return " · mpp-dist</title>".encode() in file.read(1 << 16)
