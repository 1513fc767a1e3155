"""What a new run begins with: a table's rows, or an earlier run's evaluations, held to today's problem."""

import math
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial, Value
from mpp_dist.journal.changes import changed_files, differences, result_settings
from mpp_dist.lists import flatten, items_of, nest
from mpp_dist.outputs import OutputError, clean_outputs, penalty_values
from mpp_dist.problem import Choice, Problem
from mpp_dist.results.pick import broken_limits
from mpp_dist.results.points import items_among, point_lists, possible_items, with_lists
from mpp_dist.results.result import Result, load
from mpp_dist.study import Study
from mpp_dist.study.outputs import OutputSource
from mpp_dist.terminal import counted, listing
from mpp_dist.warm_start.cells import Entry, StartWarnings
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
    study.check_runnable([evaluation.design for evaluation in start.evaluations], start.designs)
    if study.baseline is None or study.baseline_among(start.evaluations):
        return start
    check_baseline(study, valid)
    others = [design for design in start.designs if design != study.baseline]
    return replace(start, designs=[study.baseline, *others])


def plausible_ranges(study: Study) -> Ranges:
    """Return the least and greatest value of each output that has a `plausible` range, or of its items."""
    tables = [study.outputs, *(stage.outputs for stage in study.pipeline.values())]
    ranges = {
        name: (o.plausible.min, o.plausible.max) for t in tables for name, o in t.items() if o.plausible
    }
    return {item: limits for name, limits in ranges.items() for item in _items(study, name)} | ranges


def _items(study: Study | None, name: str) -> list[str]:
    return [item for items in possible_items(study, name) for item in items]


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
            entries = read_run(earlier, problem, warnings, study)
        elif path.is_file():
            entries = read_table(path, problem, warnings, study=study)
        else:
            raise StudyError("no such file or run directory; a relative path starts at the study's folder")
    except StudyError as error:
        raise StudyError(f"start.from: {path}: {error}") from None
    ranges = by_column(problem, plausible or {})
    items = (item for name in problem.source_outputs for item in _items(study, name))
    used = dict.fromkeys([*problem.used_outputs, *items])
    entries = [
        _with_plausible_outputs(entry, problem, used, ranges, warnings)
        for entry in entries
        if valid is None or _is_valid(_nested(entry, problem, study), valid, warnings)
    ]
    by_design: dict[tuple[Value, ...], list[Entry]] = {}
    for entry in entries:
        by_design.setdefault(tuple(entry.design.values()), []).append(entry)
    entries = [_nested(_merged(group, used, warnings), problem, study) for group in by_design.values()]
    entries = [_screened_anew(entry, problem, warnings) for entry in entries]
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
    has_result = entry.outcome is not None and entry.outcome.status in ("ok", "screened")
    if broken := None if has_result else problem.broken_limit(entry.design):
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


def _merged(group: list[Entry], used: Iterable[str], warnings: StartWarnings) -> Entry:
    """Return one entry for a design. A result beats a failure, and both beat a design without an outcome."""
    if len(group) == 1:
        return group[0]
    results = [
        (e, e.outcome.outputs)
        for status in ("ok", "screened")
        for e in group
        if e.outcome and e.outcome.status == status
    ]
    kept = results[0][0] if results else next((entry for entry in group if entry.outcome), group[0])
    for other, outputs in results[1:]:
        for name in used:
            for first, second in zip(
                items_of(results[0][1].get(name)), items_of(outputs.get(name)), strict=False
            ):
                numbers = isinstance(first, int | float) and isinstance(second, int | float)
                if numbers and not math.isclose(first, second, rel_tol=_SAME_RESULT):
                    why = f"{name} is {first:.12g} and {second:.12g}"
                    warnings.add_row("start rows disagree", f"{kept.place} and {other.place}", why)
                    return replace(kept, outcome=None)
    for entry in group:
        if entry is not kept:
            warnings.add_row("start rows repeated", entry.place, f"{kept.place} is kept")
    return kept


def read_run(
    earlier: Result, problem: Problem, warnings: StartWarnings, study: Study | None = None
) -> list[Entry]:
    """Return the flat entries of a run, in the order of its evaluations."""
    designs = [flatten(e.design, earlier.problem.variable_counts) for e in earlier.evaluations]
    _check_units(earlier.problem.flat, problem.flat)
    fixed = _new_variables(earlier.problem.flat, problem.flat, warnings)
    varied = _dropped_variables(earlier.problem.flat, problem.flat, designs, warnings)
    front = {evaluation.id for evaluation in earlier.front}
    entries = []
    lacking = []
    # This study may have other points, or another order, so their lists are put together anew.
    has_points = study is not None and any(None not in stage.points for stage in study.pipeline.values())
    stale = point_lists(earlier.study, earlier.evaluations) if has_points else {}
    for evaluation, given in zip(earlier.evaluations, designs, strict=True):
        place = f"evaluation {evaluation.id}"
        try:
            values = fixed | given
            design = {name: _carry_over(problem.flat, name, values[name]) for name in problem.flat.variables}
        except ValueError as error:
            warnings.add_row("start rows out of bounds", place, str(error))
            continue
        try:
            outcome = None if varied else _outcome(evaluation, problem, study, stale)
        except OutputError as error:
            lacking.append(f"{place}: {str(error).partition(';')[0]}")
            outcome = None
        # Simulating everything again would spend the budget on designs that were already beaten.
        if outcome or evaluation.id in front:
            entries.append(Entry(place, design, outcome))
    if lacking:
        total = counted(len(earlier.evaluations), "evaluation")
        warnings.add(
            "start run lacks an output",
            f"an output is missing from {len(lacking):,} of {total}, "
            f"so those on that run's front are simulated again and the rest left out ({lacking[0]})",
        )
    return entries


def simulation_doubt(earlier: Result, study: Study, fingerprints: Mapping[str, str] | None) -> str | None:
    """Return why the earlier run's results may not be those of this study's simulation, or None."""
    read = {*study.problem.required_outputs, *study.problem.source_outputs}
    given = {name for evaluation in earlier.evaluations for name in evaluation.outputs}
    read |= {name for name in given if not read.isdisjoint(_items(study, name))}
    read &= given

    def readers(outputs: Mapping[str, OutputSource], names: Iterable[str]) -> dict[str, Any]:
        left_out = {"plausible", "optional"}
        return {
            name: outputs[name].model_dump(exclude_defaults=True, exclude=left_out) if name in outputs else {}
            for name in sorted(names)
        }

    def settings(of: Study) -> dict[str, Any]:
        # `valid` and `plausible` are applied to the imported results anew, so they may differ.
        table = result_settings(of)
        table.get("simulation", {}).pop("valid", None)
        table["outputs"] = readers(of.outputs, read)
        for name, keys in table.get("stages", {}).items():
            # Later stages may use any output of this one.
            stage = of.pipeline[name]
            keys["outputs"] = readers(stage.outputs, given if stage.is_needed else read)
        return table

    changes = [line.partition(": ")[0] for line in differences(settings(earlier.study), settings(study))]
    if fingerprints is not None:
        changes += changed_files(earlier.history.begin.get("fingerprints", {}), fingerprints)
    if changes:
        return f"that run's simulation differs from this study's in {listing(changes)}"
    if any(cause.startswith("the simulation has changed") for cause in earlier.history.warnings):
        return "that run's simulation was changed after some of its results"
    return None


def _check_units(earlier: Problem, problem: Problem) -> None:
    for name in [*problem.variables, *problem.output_names]:
        there, here = earlier.unit(name), problem.unit(name)
        if there and here and there != here:
            raise StudyError(
                f"{name} is in {there} there and in {here} here; write the run out with "
                "`mpp export DIR --all`, convert that column, and start from the file"
            )


def _new_variables(earlier: Problem, problem: Problem, warnings: StartWarnings) -> Design:
    """Return values for the variables that the earlier run lacked. Only one that is held fixed has one."""
    fixed = {}
    for name, variable in problem.variables.items():
        if name in earlier.variables:
            continue
        if isinstance(variable, Choice) and len(variable.choices) == 1:
            fixed[name] = variable.choices[0]
            detail = f"that run has no variable {name}; its designs are taken to have {fixed[name]!r}"
            warnings.add("start run lacks a variable", detail)
        else:
            raise StudyError(
                f"that run has no variable {name!r} (it has {listing(list(earlier.variables))}); write it "
                f"out with `mpp export DIR --all`, add a column {name} with the value that it used, "
                "and start from the file"
            )
    return fixed


def _dropped_variables(
    earlier: Problem, problem: Problem, designs: Sequence[Design], warnings: StartWarnings
) -> bool:
    """Return whether the earlier outputs depend on something that this problem doesn't vary."""
    dropped = [name for name in earlier.variables if name not in problem.variables]
    varied = [name for name in dropped if len({design[name] for design in designs}) > 1]
    if dropped:
        warnings.add(
            "start run has other variables",
            f"that run also varied {listing(varied)}, so its outputs don't hold here; the designs on its "
            "front are simulated again"
            if varied
            else f"that run held {listing(dropped)} fixed; this simulation is taken to use the same value",
        )
    return bool(varied)


def _carry_over(problem: Problem, name: str, value: Value) -> Value:
    """Return the value as this problem holds it, or raise ValueError if its variable can't take it."""
    variable = problem.variables[name]
    if isinstance(variable, Choice):
        if value not in variable.choices:
            raise ValueError(f"{name}: {value!r} is not one of its choices")
        return variable.choices[variable.choices.index(value)]
    if isinstance(value, str):
        raise ValueError(f"{name}: {value!r} is not a number")
    try:
        return variable.admit(value)
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).partition(';')[0]}") from None


def _outcome(evaluation: Evaluation, problem: Problem, study: Study | None, stale: Container[str]) -> Outcome:
    """Return the outcome without its times and worker, which belong to the earlier run's timeline."""
    raw = evaluation.outcome
    if raw.status not in ("ok", "screened"):
        return Outcome(evaluation.status, reason=evaluation.reason, log=evaluation.log)
    # What was a list may now be named item by item, and the other way round.
    counts = {
        name: count for name, count in problem.constraint_counts.items() if name not in problem.computed_names
    }
    # What was a formula may now be an output.
    wanted = {*problem.required_outputs, *problem.source_outputs}
    outputs = {name: value for name, value in evaluation.outputs.items() if name in wanted} | raw.outputs
    outputs = {name: value for name, value in outputs.items() if name not in stale}
    by_item = {name.rpartition("_")[0] for name in problem.required_outputs if name not in outputs}
    unlisted = {name: count for name, count in counts.items() if name not in outputs}
    outputs = nest(flatten(outputs, by_item), unlisted)
    required = [name for name in problem.required_outputs if raw.status == "ok" or name in outputs]
    cleaned = clean_outputs(outputs, required, counts)
    listed = with_lists(study, cleaned)
    if raw.status == "ok" and (missing := [name for name in problem.source_outputs if name not in listed]):
        lacking = [item for item in items_among(study, missing[0], cleaned) if item not in cleaned]
        user = "curve" if missing[0] in problem.curve_outputs else "formula"
        raise OutputError(f"output {(lacking or missing)[0]!r}, which a {user} uses, is missing")
    return Outcome(raw.status, flatten(cleaned, counts), warnings=evaluation.warnings)
