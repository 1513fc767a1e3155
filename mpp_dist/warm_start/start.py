"""Deciding which of the entries from a table or an earlier run a new run may begin with."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial, Value
from mpp_dist.lists import items_of, nest
from mpp_dist.outputs import penalty_values
from mpp_dist.problem import Problem
from mpp_dist.problem.conflicts import refuse_conflicts
from mpp_dist.problem.grid import Grid
from mpp_dist.results.result import load
from mpp_dist.study import Study
from mpp_dist.warm_start.earlier_run import read_run, simulation_doubt
from mpp_dist.warm_start.entries import Entry, StartWarnings
from mpp_dist.warm_start.table import read_table

Ranges = Mapping[str, tuple[float | None, float | None]]

_SAME_RESULT = 1e-4
"""The relative difference up to which two results of one design agree, as if printed to five digits."""


@dataclass(frozen=True)
class Start:
    """`evaluations` cost no budget and have the ids 1 to n; `designs` are simulated first. None is twice.

    `warnings` has a detail for each cause, which names the rows and says what was done with them.
    """

    evaluations: list[Evaluation]
    designs: list[Design]
    warnings: dict[str, str]


def read_study_start(
    study: Study,
    valid: Callable[[Design], bool] | None = None,
    fingerprints: Mapping[str, str] | None = None,
) -> Start:
    """Return what a new run of the study begins with, the baseline first. Raise StudyError if it can't begin.

    `fingerprints` are those of the study's files, which are compared with an earlier run's.
    """
    start = Start([], [], {})
    if study.start is not None:
        path = study.folder / Path(study.start.source).expanduser()
        ranges = plausible_ranges(study)
        start = read_start(path, study.problem, valid, ranges, study=study, fingerprints=fingerprints)
    refuse_conflicts(study.problem)
    if study.search.levels is not None:
        imported = [evaluation.design for evaluation in start.evaluations]
        Grid(study.problem, study.search.levels).check(study.budget, study.baseline, imported, start.designs)
    if study.baseline is None or study.baseline_among(start.evaluations):
        return start
    check_baseline(study, valid)
    others = [design for design in start.designs if design != study.baseline]
    return replace(start, designs=[study.baseline, *others])


def plausible_ranges(study: Study) -> Ranges:
    """Return the least and greatest value of each output that has a `plausible` range."""
    return {name: (o.plausible.min, o.plausible.max) for name, o in study.outputs.items() if o.plausible}


def by_column(problem: Problem, ranges: Ranges) -> Ranges:
    """Return the ranges with that of a constrained list given for each of its items."""
    return {
        column: limits
        for name, limits in ranges.items()
        for column in (problem.columns(name) if name in problem.constraints else [name])
    }


def check_baseline(study: Study, valid: Callable[[Design], bool] | None) -> None:
    """Raise StudyError if the study has a baseline that may not be simulated."""
    if study.baseline is not None:
        study.problem.refuse_broken(study.baseline, "baseline")
        if valid is not None and not _is_valid(Entry("", study.baseline, None), valid, StartWarnings()):
            raise StudyError("baseline: `valid` refuses it, so it can't be simulated; change one of the two")


def read_start(
    path: Path,
    problem: Problem,
    valid: Callable[[Design], bool] | None = None,
    plausible: Ranges | None = None,
    *,
    study: Study | None = None,
    fingerprints: Mapping[str, str] | None = None,
) -> Start:
    """Read a table of designs, or the directory of a run whose problem may differ from `problem`.

    Designs must pass `valid`, and results the outputs' `plausible` ranges, just as the run's own must.
    An earlier run's simulation is compared with that of `study`, whose files have the `fingerprints`.
    """
    warnings, earlier = StartWarnings(), None
    try:
        if path.is_dir() or path.name == "journal.jsonl":
            earlier = load(path if path.is_dir() else path.parent)
            entries = read_run(earlier, problem, warnings)
        elif path.is_file():
            entries = read_table(path, problem, warnings)
        else:
            raise StudyError("no such file or run directory; a relative path starts at the study's folder")
    except StudyError as error:
        raise StudyError(f"start.from: {path}: {error}") from None
    ranges = by_column(problem, plausible or {})
    entries = [
        _with_plausible_outputs(entry, problem, ranges, warnings)
        for entry in entries
        if valid is None or _is_valid(_nested(entry, problem), valid, warnings)
    ]
    entries = [_nested(_merged(group, problem, warnings), problem) for group in _by_design(entries)]
    entries = [entry for entry in entries if _keeps_limits(entry, problem, warnings)]
    if not entries:
        warnings.add("start is empty", "it has no design to start from, so the search starts afresh")
    finished = [(entry.design, entry.outcome) for entry in entries if entry.outcome]
    if finished and earlier and study and (why := simulation_doubt(earlier, study, fingerprints)):
        cause = "start run has another simulation"
        warnings.add(
            cause,
            f"{why}. Its results are imported, and marked as suspect; if that affects the outputs, start a "
            "new directory from a table of its designs without their outputs",
        )
        doubt = {cause: f"{path.name}: {why}"}
        finished = [(design, replace(each, warnings=each.warnings | doubt)) for design, each in finished]
    return Start(
        evaluations=[
            problem.evaluation(Trial(id, design), outcome, imported=True)
            for id, (design, outcome) in enumerate(finished, 1)
        ],
        designs=[entry.design for entry in entries if not entry.outcome],
        warnings=warnings.by_cause(path.name),
    )


def _nested(entry: Entry, problem: Problem) -> Entry:
    """Return a flat entry with its items gathered into the problem's lists."""
    outcome = entry.outcome
    if outcome:
        outcome = replace(outcome, outputs=nest(outcome.outputs, problem.constraint_counts))
    return replace(entry, design=nest(entry.design, problem.variable_counts), outcome=outcome)


def _is_valid(entry: Entry, valid: Callable[[Design], bool], warnings: StartWarnings) -> bool:
    """Whether to keep the entry. Kept as a failure, it would teach the model that the solver fails there."""
    try:
        accepted = bool(valid(dict(entry.design)))
    except MppError:
        raise
    except Exception as error:
        raise StudyError(
            f"`valid` raised {error!r} for {entry.design}; make it return True or False"
        ) from error
    if not accepted:
        warnings.add_row("start rows not valid", entry.place)
    return accepted


def _keeps_limits(entry: Entry, problem: Problem, warnings: StartWarnings) -> bool:
    """Whether to keep the entry. One that has its result needs no simulation, and teaches the model."""
    has_result = entry.outcome is not None and entry.outcome.status == "ok"
    if broken := None if has_result else problem.broken_limit(entry.design):
        warnings.add_row("start rows break a limit", entry.place, broken)
    return not broken


def _with_plausible_outputs(
    entry: Entry, problem: Problem, plausible: Ranges, warnings: StartWarnings
) -> Entry:
    """Return the entry, as a failure if one of its results is a penalty or outside its plausible range."""
    outputs = entry.outcome.outputs if entry.outcome else {}
    signs = dict.fromkeys(problem.used_outputs, 0.0) | dict(
        zip(problem.objectives, problem.signs, strict=True)
    )
    for name in (*problem.used_outputs, *plausible):
        value, (low, high) = outputs.get(name), plausible.get(name, (None, None))
        if not isinstance(value, int | float):
            continue
        if (low is not None and value < low) or (high is not None and value > high):
            reason = f"implausible output {name!r}: {value:.6g} is outside its plausible range"
        elif name in signs and (high if value > 0 else low) is None and penalty_values([value], signs[name]):
            reason = f'penalty for output {name!r}: {value:.6g} is how programs say "no result"'
        else:
            continue
        warnings.add_row("start rows implausible", entry.place, reason)
        return replace(entry, outcome=Outcome("failed", reason=reason))
    return entry


def _by_design(entries: Iterable[Entry]) -> Iterable[list[Entry]]:
    groups: dict[tuple[Value, ...], list[Entry]] = {}
    for entry in entries:
        groups.setdefault(tuple(entry.design.values()), []).append(entry)
    return groups.values()


def _merged(group: list[Entry], problem: Problem, warnings: StartWarnings) -> Entry:
    """Return one entry for a design. A result beats a failure, and both beat a design without an outcome."""
    if len(group) == 1:
        return group[0]
    results = [(e, e.outcome.outputs) for e in group if e.outcome and e.outcome.status == "ok"]
    kept = results[0][0] if results else next((entry for entry in group if entry.outcome), group[0])
    for other, outputs in results[1:]:
        for name in problem.used_outputs:
            for first, second in zip(items_of(results[0][1][name]), items_of(outputs[name]), strict=False):
                numbers = isinstance(first, int | float) and isinstance(second, int | float)
                if numbers and not math.isclose(first, second, rel_tol=_SAME_RESULT):
                    why = f"{name} is {first:.12g} and {second:.12g}"
                    warnings.add_row("start rows disagree", f"{kept.place} and {other.place}", why)
                    return replace(kept, outcome=None)
    for entry in group:
        if entry is not kept:
            warnings.add_row("start rows repeated", entry.place, f"{kept.place} is kept")
    return kept
