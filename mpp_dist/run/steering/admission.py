"""Decides whether a design that the user has added may be simulated."""

from collections.abc import Callable, Sequence

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design
from mpp_dist.lists import flatten
from mpp_dist.problem import Problem
from mpp_dist.terminal import number

Valid = Callable[[Design], bool]

_SHOWN_VARIABLES = 8
_SHOWN_DESIGNS = 10


def refuse_unfit(designs: Sequence[Design], problem: Problem, valid: Valid | None = None) -> None:
    """Raise StudyError, naming the designs, unless all of them may be simulated."""
    faults = [
        f"{describe(design, problem)}: {fault}"
        for design in designs
        if (fault := why_unfit(design, problem, valid))
    ]
    if len(faults) > _SHOWN_DESIGNS:
        faults[_SHOWN_DESIGNS:] = [f"and {len(faults) - _SHOWN_DESIGNS:,} more"]
    if faults:
        raise StudyError("nothing was added, because these may not be simulated:\n  " + "\n  ".join(faults))


def why_unfit(design: Design, problem: Problem, valid: Valid | None) -> str | None:
    """Return how a design breaks a bound, an exact limit or `valid`, or None if it breaks none."""
    try:
        if fault := problem.broken_limit(problem.design(design)):
            return fault
        return None if valid is None or valid(dict(design)) else "`valid` refuses it"
    except MppError as error:
        return str(error)
    except Exception as error:
        return f"`valid` raised {error!r}"


def describe(design: Design, problem: Problem) -> str:
    values = [f"{name}={number(value)}" for name, value in flatten(design, problem.variable_counts).items()]
    return " ".join(values[:_SHOWN_VARIABLES]) + (" ..." if len(values) > _SHOWN_VARIABLES else "")
