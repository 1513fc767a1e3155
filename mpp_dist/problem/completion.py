"""Completes an outcome: checks that it has the required outputs, and adds the values of the formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpp_dist.evaluation import Design, Outcome
from mpp_dist.formats.formulas.arithmetic import FormulaError
from mpp_dist.lists import OUTPUT_PREFIX
from mpp_dist.outputs import OutputError, clean_outputs

if TYPE_CHECKING:
    from mpp_dist.problem.problem import Problem


def completed(problem: "Problem", design: Design, outcome: Outcome) -> Outcome:
    """Return the outcome with all that judges its design, or a failure. One that needs nothing stays."""
    if outcome.status != "ok":
        return outcome
    if not has_required_outputs(problem, outcome.outputs):
        try:
            outputs = clean_outputs(outcome.outputs, problem.required_outputs, problem.constraint_counts)
        except OutputError as error:
            return replace(outcome, status="failed", outputs={}, reason=str(error))
        outcome = replace(outcome, outputs=outputs)
    return _with_formulas(problem, design, outcome) if problem.formulas else outcome


def has_required_outputs(problem: "Problem", outputs: Mapping[str, Any]) -> bool:
    """Return whether each required output is a float, or a list of as many floats as was declared."""
    counts = problem.constraint_counts
    for name in problem.required_outputs:
        value = outputs.get(name)
        if name not in counts:
            if type(value) is not float:
                return False
        elif type(value) is not list or len(value) != counts[name] or set(map(type, value)) != {float}:
            return False
    return True


def _with_formulas(problem: "Problem", design: Design, outcome: Outcome) -> Outcome:
    outputs = {}
    for name, value in outcome.outputs.items():
        column = name
        while column in problem.formulas or (column != name and column in outcome.outputs):
            column = OUTPUT_PREFIX + column
        outputs[column] = value
    try:
        return replace(outcome, outputs=outputs | problem.formula_set.values(design, outcome.outputs))
    except FormulaError as error:
        return replace(outcome, status="failed", outputs=outputs, reason=str(error))
