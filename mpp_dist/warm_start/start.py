"""What a new run begins with: a table's rows, or an earlier run's evaluations, held to today's problem."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Budget, Design, Evaluation, Outcome, Trial, Value
from mpp_dist.lists import items_of, nest
from mpp_dist.outputs import penalty_values
from mpp_dist.problem import Problem
from mpp_dist.results.empty_front import broken_limits
from mpp_dist.results.points import with_lists
from mpp_dist.results.result import load
from mpp_dist.study import Study
from mpp_dist.study.stage_outputs import noisy_outputs
from mpp_dist.warm_start.earlier_run import point_items, read_run, simulation_doubt
from mpp_dist.warm_start.entries import Entry, StartWarnings
from mpp_dist.warm_start.levels import at_levels
from mpp_dist.warm_start.table import read_table

Ranges = Mapping[str, tuple[float | None, float | None]]

_SAME_RESULT = 1e-4
"""The relative difference up to which two results of one design agree, as if printed to five digits."""


@dataclass(frozen=True)
class Start:
    """`evaluations` cost no budget and have the ids 1 to n; `designs` are simulated first.

    Only noise lets a design be there twice at one level. `coarse_designs` are simulated at their levels.
    `warnings` has a detail for each cause, which names the rows and says what was done with them.
    """

    evaluations: list[Evaluation]
    designs: list[Design]
    warnings: dict[str, str]
    coarse_designs: list[tuple[Design, str]] = field(default_factory=list)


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
    imported = [each.design for each in start.evaluations if not each.coarse]
    study.check_runnable(list(filter(study.problem.is_nominal, imported)), start.designs)
    if study.baseline is not None and not study.baseline_among(start.evaluations):
        check_baseline(study, valid)
        others = list(start.designs)
        if study.baseline in others:
            others.remove(study.baseline)
        start = replace(start, designs=[study.baseline, *others])
    _check_room(study, start)
    return start


def _check_room(study: Study, start: Start) -> None:
    """Refuse coarse designs that leave no fine simulation to end on, as the front might stay empty."""
    problem = study.problem
    cost = sum(problem.level_cost(level) for _, level in start.coarse_designs)
    least = Budget(study.budget, cost, len(start.designs) + 1).committed
    if cost and least > study.budget:
        raise StudyError(
            f"budget: is {study.budget:,}, but the designs of [start] cost {cost + len(start.designs):,g}, "
            f"which leaves no simulation at level {problem.last_level}; raise it to {least:,} or more"
        )


def plausible_ranges(study: Study) -> Ranges:
    """Return the least and greatest value of each output that has a `plausible` range, or of its items."""
    tables = [study.outputs, *(stage.outputs for stage in study.pipeline.values())]
    ranges = {
        name: (o.plausible.min, o.plausible.max) for t in tables for name, o in t.items() if o.plausible
    }
    return {item: limits for name, limits in ranges.items() for item in point_items(study, name)} | ranges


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
        entry = Entry("", study.baseline, None)
        if valid is not None and not _is_valid(entry, study.problem, valid, StartWarnings()):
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
    level = study.start.fidelity if study and study.start else None
    try:
        if path.is_dir() or path.name == "journal.jsonl":
            earlier = load(path if path.is_dir() else path.parent)
            entries = read_run(earlier, problem, warnings, study)
        elif path.is_file():
            entries = read_table(path, problem, warnings, study=study)
        else:
            raise StudyError("no such file or run directory; a relative path starts at the study's folder")
        entries = at_levels(entries, problem, level, warnings)
    except StudyError as error:
        raise StudyError(f"start.from: {path}: {error}") from None
    ranges = by_column(problem, plausible or {})
    items = (item for name in problem.source_outputs for item in point_items(study, name))
    used = dict.fromkeys([*problem.used_outputs, *items])
    entries = [replace(entry, design=problem.settled(entry.design)) for entry in entries]
    entries = [
        _with_plausible_outputs(entry, problem, used, ranges, warnings)
        for entry in entries
        if valid is None or _is_valid(_nested(entry, problem, study), problem, valid, warnings)
    ]
    by_design: dict[tuple[Value | None, ...], list[Entry]] = {}
    for entry in entries:
        by_design.setdefault((entry.fidelity, *entry.design.values()), []).append(entry)
    exact = _without_noisy(used, problem, study)
    kept = (each for group in by_design.values() for each in _merged(group, exact, problem, warnings))
    entries = [_nested(entry, problem, study) for entry in kept]
    entries = [_screened_anew(entry, problem, warnings) for entry in entries]
    entries = [entry for entry in entries if _keeps_limits(entry, problem, warnings)]
    if not entries:
        warnings.add("start is empty", "it has no design to start from, so the search starts afresh")
    finished = [(entry, entry.outcome) for entry in entries if entry.outcome]
    # A run that is declared to be coarse is meant to have another simulation.
    is_compared = finished and not problem.is_coarse(level)
    if is_compared and earlier and study and (why := simulation_doubt(earlier, study, fingerprints)):
        cause = "start run has another simulation"
        warnings.add(
            cause,
            f"{why}. Its results are imported, and marked as suspect; if that affects the outputs, start a "
            "new directory from a table of its designs without their outputs",
        )
        doubt = {cause: f"{path.name}: {why}"}
        finished = [(entry, replace(each, warnings=each.warnings | doubt)) for entry, each in finished]
    waiting = [entry for entry in entries if not entry.outcome]
    return Start(
        evaluations=[
            problem.evaluation(Trial(id, entry.design, entry.fidelity), outcome, imported=True)
            for id, (entry, outcome) in enumerate(finished, 1)
        ],
        designs=[each.design for each in waiting if not each.is_coarse],
        warnings=warnings.by_cause(path.name),
        coarse_designs=[(each.design, each.fidelity) for each in waiting if each.fidelity and each.is_coarse],
    )


def _nested(entry: Entry, problem: Problem, study: Study | None) -> Entry:
    """Return a flat entry with its items gathered into lists, both the problem's and those of points."""
    outcome = entry.outcome
    if outcome:
        outcome = replace(
            outcome, outputs=with_lists(study, nest(outcome.outputs, problem.constraint_counts))
        )
    return replace(entry, design=nest(entry.design, problem.variable_counts), outcome=outcome)


def _screened_anew(entry: Entry, problem: Problem, warnings: StartWarnings) -> Entry:
    """Return a screened entry as today's limits judge it: screened, a result, or a design to simulate."""
    if entry.outcome is None or entry.outcome.status != "screened":
        return entry
    trial = Trial(1, entry.design)
    known = problem.evaluation(trial, entry.outcome)
    if broken := broken_limits(problem, known):
        return replace(entry, outcome=replace(entry.outcome, reason=f"screened before this run: {broken[0]}"))
    complete = replace(entry.outcome, status="ok", reason=None)
    if not problem.evaluation(trial, complete).failed:
        return replace(entry, outcome=complete)
    warnings.add_row("start rows no longer screened", entry.place)
    return replace(entry, outcome=None)


def _is_valid(
    entry: Entry, problem: Problem, valid: Callable[[Design], bool], warnings: StartWarnings
) -> bool:
    """Whether to keep the entry. Kept as a failure, it would teach the model that the solver fails there."""
    try:
        accepted = bool(valid(problem.formula_set.with_columns(dict(entry.design))))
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
    if broken := None if entry.has_result else problem.broken_limit(entry.design):
        warnings.add_row("start rows break a limit", entry.place, broken)
    return not broken


def _with_plausible_outputs(
    entry: Entry, problem: Problem, used: Collection[str], plausible: Ranges, warnings: StartWarnings
) -> Entry:
    """Return the entry, as a failure if one of its results is a penalty or outside its plausible range."""
    outputs = entry.outcome.outputs if entry.outcome else {}
    signs = dict(zip(problem.objectives, problem.signs, strict=True))
    for name in (*used, *plausible):
        value, (low, high) = outputs.get(name), plausible.get(name, (None, None))
        if not isinstance(value, int | float):
            continue
        is_bounded = (high if value > 0 else low) is not None
        if (low is not None and value < low) or (high is not None and value > high):
            reason = f"implausible output {name!r}: {value:.6g} is outside its plausible range"
        elif name in used and not is_bounded and penalty_values([value], signs.get(name, 0)):
            reason = f'penalty for output {name!r}: {value:.6g} is how programs say "no result"'
        else:
            continue
        warnings.add_row("start rows implausible", entry.place, reason)
        return replace(entry, outcome=Outcome("failed", reason=reason))
    return entry


def _without_noisy(columns: Iterable[str], problem: Problem, study: Study | None) -> list[str]:
    """Return the columns that hold no noisy output, nor an item of one, nor a list of its points."""
    noisy = {
        column
        for name in noisy_outputs(problem)
        for column in (*problem.columns(name), *point_items(study, name))
    }
    return [name for name in columns if noisy.isdisjoint([name, *point_items(study, name)])]


def _merged(
    group: list[Entry], exact: Iterable[str], problem: Problem, warnings: StartWarnings
) -> list[Entry]:
    """Return one entry for a design, or with noise all its repeats, unless their `exact` outputs differ.

    A result beats a failure, and both beat a design without an outcome.
    """
    if len(group) == 1:
        return group
    results = [
        (e, e.outcome.outputs)
        for status in ("ok", "screened")
        for e in group
        if e.outcome and e.outcome.status == status
    ]
    kept = results[0][0] if results else next((entry for entry in group if entry.outcome), group[0])
    for other, outputs in results[1:]:
        for name in exact:
            for first, second in zip(
                items_of(results[0][1].get(name)), items_of(outputs.get(name)), strict=False
            ):
                numbers = isinstance(first, int | float) and isinstance(second, int | float)
                if numbers and not math.isclose(first, second, rel_tol=_SAME_RESULT):
                    why = f"{name} is {first:.12g} and {second:.12g}"
                    warnings.add_row("start rows disagree", f"{kept.place} and {other.place}", why)
                    return [replace(kept, outcome=None)]
    if problem.noise:
        return group
    for entry in group:
        if entry is not kept:
            warnings.add_row("start rows repeated", entry.place, f"{kept.place} is kept")
    return [kept]
