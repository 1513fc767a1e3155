"""Explains why a run has no feasible design, and what to do about it."""

from collections.abc import Sequence

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.tables.noise import SURE
from mpp_dist.results.pick import has_value, nearest, short_chances
from mpp_dist.results.uncertainty.figures import (
    asked_percent,
    chance_text,
    is_unknown,
    item_errors,
    with_error,
)
from mpp_dist.terminal import counted


def broken_limits(problem: Problem, result: Evaluation) -> list[str]:
    """Describe each limit that a result breaks, as far as its outputs show."""
    flat, errors = problem.flatten(result), item_errors(problem, result)

    def value(name: str) -> str:
        return with_error(flat.outputs[name], errors[name]) if name in errors else f"{flat.outputs[name]:.6g}"

    return [
        f"{name} is {value(name)}, {excess:.3g} past its limit"
        for name, constraint in problem.flat.constraints.items()
        if has_value(flat, name) and (excess := constraint.violation(flat.outputs[name]))
    ]


def why_none_is_feasible(
    problem: Problem, evaluations: Sequence[Evaluation], estimates: Sequence[Evaluation]
) -> str:
    if not evaluations:
        return "no simulation has finished yet; `mpp status` shows how the run is doing"
    if not (closest := nearest(problem, estimates or evaluations, 1)):
        return _why_there_is_no_result(problem, evaluations)
    (design,) = closest
    if broken := broken_limits(problem, design):
        screened = "None has passed the screens. " * (design.status == "screened")
        return (
            f"no design is feasible. {screened}The nearest is {design.id}, where {_first_three(broken)}; "
            "extend the run, or ease the limits in the study and resume it"
        )
    if design.status == "screened":
        return (
            f"no design is feasible. Design {design.id} was screened by a limit that has since been eased; "
            "`mpp resume DIR --retry-failed` simulates the rest of it"
        )
    return f"no design is feasible. {_why_none_is_sure(problem, design)}"


def _first_three(faults: Sequence[str], others: str = "past theirs") -> str:
    return " and ".join([*faults[:3], f"{len(faults) - 3} more {others}"] if len(faults) > 3 else faults)


def _why_there_is_no_result(problem: Problem, evaluations: Sequence[Evaluation]) -> str:
    if all(each.failed for each in evaluations):
        return "every simulation failed; `mpp status` groups the failures by cause"
    if not any(each.coarse for each in evaluations):
        return (
            "only scattered copies have a result so far, and the front takes nominal designs; extend the run"
        )
    failed = sum(not each.coarse for each in evaluations)
    why = f"{counted(failed, 'simulation')} there failed; `mpp status` groups the failures by cause"
    return (
        f"there are only coarse results so far, and the front takes those of {problem.last_level!r} alone: "
        + (why if failed else "let the run go on, or extend it")
    )


def _why_none_is_sure(problem: Problem, design: Evaluation) -> str:
    """Explain an infeasible estimate whose values meet every limit."""
    limits, short = problem.flat.constraints, short_chances(problem, design)
    names = sorted(short, key=lambda name: -short[name]) or sorted(
        design.chances, key=design.chances.__getitem__
    )
    faults = [
        f"the chance that {name} holds is {chance_text(design.chances[name], limits[name].probability)}"
        + (f", against {asked_percent(asked)}" if (asked := limits[name].probability) else "")
        for name in names
    ]
    nearest_one = f"The nearest is {design.id}" + (
        f", where {_first_three(faults, 'fall short')}" * bool(faults)
    )
    if any(is_unknown(design.chances[name]) for name in names):
        why = (
            "too few results, or none that vary an uncertain input"
            if problem.uncertain
            else "too few results"
        )
        return f"{nearest_one}, as there are {why}; extend the run"
    if any(limits[name].probability for name in names):
        return (
            f"None is known to keep its limits as often as asked. {nearest_one}; "
            "extend the run, or ease the limits, the probability or the scatter in the study and resume it"
        )
    return (
        f"With this noise, none is {asked_percent(SURE)} sure to meet all the limits. {nearest_one}; "
        f"extend the run, or repeat that design with `mpp confirm DIR {design.id}`"
    )
