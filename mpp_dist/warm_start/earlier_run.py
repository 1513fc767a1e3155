"""The evaluations of an earlier run, carried over to a problem that may have changed since."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Value
from mpp_dist.journal.changes import changed_files, differences, result_settings
from mpp_dist.lists import flatten, nest
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.results.result import Result
from mpp_dist.study import Study
from mpp_dist.terminal import counted, listing
from mpp_dist.warm_start.entries import Entry, StartWarnings


def read_run(earlier: Result, problem: Problem, warnings: StartWarnings) -> list[Entry]:
    """Return the flat entries of a run, in the order of its evaluations."""
    designs = [flatten(e.design, earlier.problem.variable_counts) for e in earlier.evaluations]
    _check_units(earlier.problem.flat, problem.flat)
    fixed = _new_variables(earlier.problem.flat, problem.flat, warnings)
    varied = _dropped_variables(earlier.problem.flat, problem.flat, designs, warnings)
    front = {evaluation.id for evaluation in earlier.front}
    entries = []
    lacking = []
    for evaluation, given in zip(earlier.evaluations, designs, strict=True):
        place = f"evaluation {evaluation.id}"
        try:
            values = fixed | given
            design = {name: _carry_over(problem.flat, name, values[name]) for name in problem.flat.variables}
        except ValueError as error:
            warnings.add_row("start rows out of bounds", place, str(error))
            continue
        try:
            outcome = None if varied else _outcome(evaluation, problem)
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
    read = {*study.problem.required_outputs, *study.problem.formula_set.outputs}
    read &= {name for evaluation in earlier.evaluations for name in evaluation.outputs}

    def settings(of: Study) -> dict[str, Any]:
        # `valid` and `plausible` are applied to the imported results anew, so they may differ.
        table = result_settings(of)
        table["simulation"].pop("valid", None)
        table["outputs"] = {
            name: of.outputs[name].model_dump(exclude_defaults=True, exclude={"plausible", "optional"})
            if name in of.outputs
            else {}
            for name in sorted(read)
        }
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


def _outcome(evaluation: Evaluation, problem: Problem) -> Outcome:
    """Return the outcome without its times and worker, which belong to the earlier run's timeline."""
    raw = evaluation.outcome
    if raw.status != "ok":
        return Outcome(evaluation.status, reason=evaluation.reason, log=evaluation.log)
    # What was a list may now be named item by item, and the other way round.
    counts = {
        name: count for name, count in problem.constraint_counts.items() if name not in problem.formulas
    }
    # What was a formula may now be an output.
    wanted = {*problem.required_outputs, *problem.formula_set.outputs}
    outputs = {name: value for name, value in evaluation.outputs.items() if name in wanted} | raw.outputs
    by_item = {name.rpartition("_")[0] for name in problem.required_outputs if name not in outputs}
    unlisted = {name: count for name, count in counts.items() if name not in outputs}
    cleaned = clean_outputs(nest(flatten(outputs, by_item), unlisted), problem.required_outputs, counts)
    if missing := next((name for name in problem.formula_set.outputs if name not in cleaned), None):
        raise OutputError(f"output {missing!r}, which a formula uses, is missing")
    return Outcome("ok", flatten(cleaned, counts), warnings=evaluation.warnings)
