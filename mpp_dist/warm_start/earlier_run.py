"""Reads an earlier run's evaluations for a problem that may differ from its own."""

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Outputs, Value, round_real
from mpp_dist.journal.changes import changed_files, differences, result_settings
from mpp_dist.lists import flatten, nest
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.tables.conditions import idle_values
from mpp_dist.problem.tables.gradients import gradient_variables
from mpp_dist.results.points import items_among, point_lists, possible_items, with_lists
from mpp_dist.results.result import Result
from mpp_dist.study import Study
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.stage_outputs import error_outputs, gradient_outputs
from mpp_dist.terminal import counted, listing
from mpp_dist.warm_start.entries import Entry, StartWarnings, admit_built, warn_of_means
from mpp_dist.warm_start.gradients import by_variables
from mpp_dist.warm_start.levels import changed_levels, level_now


def read_run(
    earlier: Result, problem: Problem, warnings: StartWarnings, study: Study | None = None
) -> list[Entry]:
    """Return the flat entries of a run, in the order of its evaluations."""
    old = earlier.problem
    designs = [old.nominal_inputs | flatten(e.design, old.variable_counts) for e in earlier.evaluations]
    _check_units(old.flat, problem.flat)
    fixed = _new_variables(old.flat, problem, designs, warnings) | _new_inputs(
        old.flat, problem.flat, warnings
    )
    varied = _dropped_variables(old.flat, problem.flat, designs, warnings)
    changed = changed_levels(old, problem, warnings)
    inputs = [*problem.flat.variables, *problem.uncertain]
    lost_means = {name: mean for name, mean in old.nominal_inputs.items() if name not in inputs}
    if not problem.noise and (noisy := [name for name in old.noise if problem.why_unused(name) is None]):
        detail = f"that run has noise in {listing(noisy)}, so its best results are the lucky ones"
        warnings.add("start run is noisy", f"{detail}; declare [noise] here too")
    front = {evaluation.id for evaluation in earlier.front}
    entries = []
    lacking = []
    # This study may have other points, or another order, so their lists are put together anew.
    has_points = study is not None and any(None not in stage.points for stage in study.pipeline.values())
    stale = point_lists(earlier.study, earlier.evaluations) if has_points else {}
    for evaluation, given in zip(earlier.evaluations, designs, strict=True):
        place = f"evaluation {evaluation.id}"
        if any(given[name] != mean for name, mean in lost_means.items()):
            warnings.add_row("start rows scattered", place)
            continue
        try:
            values = problem.settled(fixed | given)
            design = {name: _carry_over(problem.flat, name, values[name]) for name in inputs}
        except ValueError as error:
            warnings.add_row("start rows out of bounds", place, str(error))
            continue
        if part := _changed_part(old.flat, problem, design):
            warnings.add_row("start rows of changed parts", place, part)
            continue
        level = level_now(evaluation.fidelity or old.last_level, old, problem)
        is_void = varied or (evaluation.fidelity or old.last_level) in changed
        try:
            outcome = None if is_void else _outcome(evaluation, earlier.study, problem, study, stale)
        except OutputError as error:
            lacking.append(f"{place}: {str(error).partition(';')[0]}")
            outcome = None
        # Simulating everything again would spend the budget on designs that were already beaten.
        if outcome:
            entries.append(Entry(place, design, outcome, level, evaluation.coarse))
        nominal = design | problem.nominal_inputs
        if evaluation.id in front and (not outcome or nominal != design) and problem.is_nominal(nominal):
            entries.append(Entry(place, nominal, None, level, False))
    if lacking:
        total = counted(len(earlier.evaluations), "evaluation")
        warnings.add(
            "start run lacks an output",
            f"an output is missing from {len(lacking):,} of {total}, "
            f"so those on that run's front are simulated again and the rest left out ({lacking[0]})",
        )
    return entries


def _changed_part(old: Problem, new: Problem, design: Design) -> str | None:
    """Return one of the design's parts that its catalogue now describes differently, or None."""
    idle = idle_values(new, design)
    for name, variable in new.flat.variables.items():
        before = old.variables.get(name)
        if (
            isinstance(variable, Choice)
            and isinstance(before, Choice)
            and before.columns
            and name not in idle
        ):
            part = str(design[name])
            if part in before.choices and not variable.is_same_part(part, before):
                return part
    return None


def simulation_doubt(earlier: Result, study: Study, fingerprints: Mapping[str, str] | None) -> str | None:
    """Return why the earlier run's results may not be those of this study's simulation, or None."""
    read = {*study.problem.required_outputs, *study.problem.source_outputs}
    given = {name for evaluation in earlier.evaluations for name in evaluation.outputs}
    read |= {name for name in given if not read.isdisjoint(point_items(study, name))}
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
    old, new = earlier.problem, study.problem
    for name, level in old.fidelities.items():
        same = new.fidelities.get(level_now(name, old, new) or "")
        changes += [f"fidelities.{name}"] if same and same.values.keys() != level.values.keys() else []
    if fingerprints is not None:
        changes += changed_files(earlier.history.begin.get("fingerprints", {}), fingerprints)
    if changes:
        return f"that run's simulation differs from this study's in {listing(changes)}"
    if any(cause.startswith("the simulation has changed") for cause in earlier.history.warnings):
        return "that run's simulation was changed after some of its results"
    return None


def _check_units(earlier: Problem, problem: Problem) -> None:
    for name in [*problem.variables, *problem.uncertain, *problem.output_names]:
        there, here = earlier.unit(name), problem.unit(name)
        if there and here and there != here:
            raise StudyError(
                f"{name} is in {there} there and in {here} here; write the run out with "
                "`mpp export DIR --all`, convert that column, and start from the file"
            )


def _new_variables(
    earlier: Problem, problem: Problem, designs: Sequence[Design], warnings: StartWarnings
) -> Design:
    """Return values for the variables that the earlier run lacked. Only one that is held fixed has one.

    One whose `when` holds in none of the run's designs needs no value.
    """
    fixed = {}
    for name, variable in problem.flat.variables.items():
        if name in earlier.variables or name in earlier.uncertain:
            continue
        if name in problem.conditions and all(idle_values(problem, each, [name]) for each in designs):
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


def _new_inputs(earlier: Problem, problem: Problem, warnings: StartWarnings) -> Design:
    """Return the means of the uncertain inputs that the earlier run lacked."""
    known = {*earlier.variables, *earlier.uncertain}
    means = {name: mean for name, mean in problem.nominal_inputs.items() if name not in known}
    warn_of_means(means, warnings)
    return means


def _dropped_variables(
    earlier: Problem, problem: Problem, designs: Sequence[Design], warnings: StartWarnings
) -> bool:
    """Return whether the earlier outputs depend on something that this problem doesn't vary."""
    dropped = [name for name in earlier.variables if name not in (*problem.variables, *problem.uncertain)]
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
    variable = problem.variables.get(name)
    if isinstance(variable, Choice):
        if value not in variable.choices:
            raise ValueError(f"{name}: {value!r} is not one of its choices")
        return variable.choices[variable.choices.index(value)]
    if isinstance(value, str):
        raise ValueError(f"{name}: {value!r} is not a number")
    try:
        return round_real(float(value)) if variable is None else admit_built(variable, value)
    except ValueError as error:
        raise ValueError(f"{name}: {str(error).partition(';')[0]}") from None


def _outcome(
    evaluation: Evaluation, earlier: Study, problem: Problem, study: Study | None, stale: Container[str]
) -> Outcome:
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
    holders = gradient_outputs(study.pipeline if study else {}, problem)
    dropped = holders | gradient_outputs(earlier.pipeline, earlier.problem)
    outputs = {name: value for name, value in outputs.items() if name not in stale}
    gradients = _gradients(outputs, earlier.problem, problem, holders)
    outputs = {name: value for name, value in outputs.items() if name not in dropped}
    by_item = {name.rpartition("_")[0] for name in problem.required_outputs if name not in outputs}
    unlisted = {name: count for name, count in counts.items() if name not in outputs}
    outputs = nest(flatten(outputs, by_item), unlisted)
    required = [name for name in problem.required_outputs if raw.status == "ok" or name in outputs]
    cleaned = clean_outputs(outputs, required, counts) | gradients
    listed = with_lists(study, cleaned)
    if raw.status == "ok" and (missing := [name for name in problem.source_outputs if name not in listed]):
        lacking = [item for item in items_among(study, missing[0], cleaned) if item not in cleaned]
        user = "curve" if missing[0] in problem.curve_outputs else "formula"
        raise OutputError(f"output {(lacking or missing)[0]!r}, which a {user} uses, is missing")
    if raw.status == "ok" and (missing := [name for name in error_outputs(problem) if name not in listed]):
        raise OutputError(f"output {missing[0]!r}, which [noise] uses, is missing")
    return Outcome(raw.status, flatten(cleaned, counts), warnings=evaluation.warnings)


def _gradients(outputs: Outputs, old: Problem, problem: Problem, holders: Collection[str]) -> Outputs:
    """Return the gradients that `problem` uses, under its names and by its variables."""
    sources = {holder: holder for holder in sorted(holders)}
    sources |= {holder: old.gradients.get(name, holder) for name, holder in problem.gradients.items()}
    given = {holder: outputs[source] for holder, source in sources.items() if source in outputs}
    return by_variables(given, gradient_variables(old), gradient_variables(problem))


def point_items(study: Study | None, name: str) -> list[str]:
    """Return every name that an output may have at an operating point."""
    return [item for items in possible_items(study, name) for item in items]
