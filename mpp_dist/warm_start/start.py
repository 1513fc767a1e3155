"""The warm start: what a table or an earlier run already knows about this problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial, Value
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.run.result import load
from mpp_dist.warm_start.table import Entry, admit, listing, read_table


@dataclass(frozen=True)
class Start:
    """`evaluations` cost no budget and have the ids 1 to n; `designs` are simulated first. None is twice."""

    evaluations: list[Evaluation]
    designs: list[Design]
    warnings: dict[str, str]


def read_start(path: Path, problem: Problem, valid: Callable[[Design], bool] | None = None) -> Start:
    """Read a table of designs, or the directory of a run whose problem may differ from `problem`."""
    warnings: dict[str, str] = {}
    try:
        if path.is_dir() or path.name == "journal.jsonl":
            entries = _read_run(path if path.is_dir() else path.parent, problem, warnings)
        elif path.is_file():
            entries = read_table(path, problem, warnings)
        else:
            raise StudyError("no such file or run directory; a relative path starts at the study's folder")
        entries = _without_repeats(entries, problem, warnings)
    except StudyError as error:
        raise StudyError(f"start.from: {path}: {error}") from None
    if valid and (refused := {entry.place: None for entry in entries if not valid(dict(entry.design))}):
        warnings["start rows not valid"] = f"`valid` refuses {listing(list(refused))}, so they are left out"
        entries = [entry for entry in entries if entry.place not in refused]
    if not entries:
        warnings["start is empty"] = "it has no design to start from, so the search starts afresh"
    finished = [(entry.design, entry.outcome) for entry in entries if entry.outcome]
    return Start(
        evaluations=[
            problem.evaluation(Trial(id, design), outcome, imported=True)
            for id, (design, outcome) in enumerate(finished, 1)
        ],
        designs=[entry.design for entry in entries if not entry.outcome],
        warnings={cause: f"{path.name}: {detail}" for cause, detail in warnings.items()},
    )


def _without_repeats(entries: Iterable[Entry], problem: Problem, warnings: dict[str, str]) -> list[Entry]:
    """One entry for each design. A result beats a failure, and both beat a design without an outcome."""
    kept: dict[tuple[Value, ...], Entry] = {}
    repeats = []
    for entry in entries:
        key = tuple(entry.design.values())
        first = kept.setdefault(key, entry)
        if first is entry:
            continue
        repeats.append(entry.place)
        if first.outcome and entry.outcome and first.outcome.status == entry.outcome.status == "ok":
            for name in problem.output_names:
                if (one := first.outcome.outputs[name]) != (other := entry.outcome.outputs[name]):
                    raise StudyError(
                        f"{first.place} and {entry.place} have the same design, but {name} is {one!r} in one "
                        f"and {other!r} in the other; keep one of them, or their mean"
                    )
        elif entry.outcome and (not first.outcome or entry.outcome.status == "ok"):
            kept[key] = entry
    if repeats:
        warnings["start rows repeated"] = f"a repeated design counts once ({listing(repeats)})"
    return list(kept.values())


def _read_run(directory: Path, problem: Problem, warnings: dict[str, str]) -> list[Entry]:
    earlier = load(directory)
    _check_units(earlier.problem, problem)
    fixed = _new_variables(earlier.problem, problem, warnings)
    varied = _dropped_variables(earlier.problem, problem, earlier.evaluations, warnings)
    front = {evaluation.id for evaluation in earlier.front}
    entries = []
    outside: dict[str, str] = {}
    lacking: dict[str, str] = {}
    for evaluation in earlier.evaluations:
        place = f"evaluation {evaluation.id}"
        try:
            values = fixed | evaluation.design
            design = {name: _carry_over(problem, name, values[name]) for name in problem.variables}
        except StudyError as error:
            outside[place] = str(error)
            continue
        try:
            outcome = None if varied else _outcome(evaluation, problem)
        except OutputError as error:
            lacking[place] = str(error).partition(";")[0]
            outcome = None
        # Simulating everything again would spend the budget on designs that were already beaten.
        if outcome or evaluation.id in front:
            entries.append(Entry(place, design, outcome))
    for cause, places, fate in (
        ("start rows out of bounds", outside, "lie outside this study's variables and are left out"),
        (
            "start rows lack an output",
            lacking,
            "lack an output, so those on that run's front are simulated again and the rest left out",
        ),
    ):
        if places:
            place, why = next(iter(places.items()))
            warnings[cause] = (
                f"{len(places)} of {len(earlier.evaluations)} evaluations {fate} ({place}: {why})"
            )
    return entries


def _check_units(earlier: Problem, problem: Problem) -> None:
    for name in [*problem.variables, *problem.output_names]:
        there, here = earlier.unit(name), problem.unit(name)
        if there and here and there != here:
            raise StudyError(
                f"{name} is in {there} there and in {here} here; write the run out with "
                "`mpp export DIR --all`, convert that column, and start from the file"
            )


def _new_variables(earlier: Problem, problem: Problem, warnings: dict[str, str]) -> Design:
    """Values for the variables that the earlier run didn't have: known only for one that is held fixed."""
    fixed = {}
    for name, variable in problem.variables.items():
        if name in earlier.variables:
            continue
        if isinstance(variable, Choice) and len(variable.choices) == 1:
            fixed[name] = variable.choices[0]
            warnings["start lacks a variable"] = (
                f"that run has no variable {name}; its designs are taken to have {fixed[name]!r}"
            )
        else:
            raise StudyError(
                f"that run has no variable {name!r} (it has {listing(list(earlier.variables))}); write it "
                f"out with `mpp export DIR --all`, add a column {name} with the value that it used, "
                "and start from the file"
            )
    return fixed


def _dropped_variables(
    earlier: Problem, problem: Problem, evaluations: Sequence[Evaluation], warnings: dict[str, str]
) -> bool:
    """Whether the earlier outputs depend on something that this problem no longer varies."""
    dropped = [name for name in earlier.variables if name not in problem.variables]
    varied = [name for name in dropped if len({e.design[name] for e in evaluations}) > 1]
    if varied:
        warnings["start has other variables"] = (
            f"that run also varied {listing(varied)}, so its outputs don't hold here; the designs on its "
            "front are simulated again"
        )
    elif dropped:
        warnings["start has other variables"] = (
            f"that run held {listing(dropped)} fixed; this simulation is taken to use the same value"
        )
    return bool(varied)


def _carry_over(problem: Problem, name: str, value: Value) -> Value:
    variable = problem.variables[name]
    if isinstance(variable, Choice):
        if value not in variable.choices:
            raise StudyError(f"{name} = {value!r} is not one of its choices")
        return variable.choices[variable.choices.index(value)]
    if isinstance(value, str):
        raise StudyError(f"{name} = {value!r} is not a number")
    try:
        return admit(variable, value)
    except StudyError as error:
        raise StudyError(f"{name} = {str(error).partition(';')[0]}") from None


def _outcome(evaluation: Evaluation, problem: Problem) -> Outcome:
    """Times and workers stay behind: they belong to the earlier run's timeline."""
    if evaluation.status == "ok":
        return Outcome("ok", clean_outputs(evaluation.outputs, problem.output_names))
    return Outcome(evaluation.status, reason=evaluation.reason, log=evaluation.log)
