"""Works out which stage gives each output, and what the outputs are called at each operating point."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpp_dist.problem import Constraint, Problem
from mpp_dist.problem.declared import InvalidValuesError
from mpp_dist.study.stages import Stage


def whole_name(name: str, stages: Mapping[str, Stage]) -> str:
    """Return the output of which this is one point's value, as `drag` for `drag_cruise`, or else `name`."""
    if any(name in stage.outputs for stage in stages.values()):
        return name
    fitting = [
        (stage, name.removesuffix(f"_{point}"))
        for stage in stages.values()
        for point in stage.points
        if point and name.endswith(f"_{point}")
    ]
    declared = [whole for stage, whole in fitting if whole in stage.outputs]
    return min(declared or (whole for _, whole in fitting), key=len, default=name)


def possible_sources(name: str, stages: Mapping[str, Stage]) -> list[Stage]:
    """Return the stages that may give an output, or the output of which it is one point's value."""
    whole = whole_name(name, stages)
    fitting = [stage for stage in stages.values() if whole == name or name in stage.items(whole)]
    if declared := [stage for stage in fitting if whole in stage.outputs]:
        return declared
    fitting = [stage for stage in fitting if stage.is_open] or fitting
    for stage in stages.values():
        if {name, whole} & set(stage.screen):
            in_time = [each for each in fitting if each is stage or each.name in stage.earlier]
            fitting = in_time or fitting
    return fitting


def constraints_named(names: Iterable[str], stages: Mapping[str, Stage], problem: Problem) -> tuple[str, ...]:
    """Return the constraints that these names stand for, which for an output with points is one for each."""
    given = set(names)
    return tuple(each for each in problem.constraints if given and given & {each, whole_name(each, stages)})


def with_outputs(stages: Mapping[str, Stage], problem: Problem) -> dict[str, Stage]:
    """Return the stages with what they give: their declared outputs, and those that no other stage can."""
    gives = {name: dict.fromkeys(stage.outputs) for name, stage in stages.items()}
    for name in problem.required_outputs:
        if len(sources := possible_sources(name, stages)) == 1:
            gives[sources[0].name][whole_name(name, stages)] = None
    return {
        name: replace(
            stage, gives=tuple(gives[name]), screen=constraints_named(stage.screen, stages, problem)
        )
        for name, stage in stages.items()
    }


def limits_at_each_point(stages: Mapping[str, Stage], problem: Problem) -> dict[str, Any]:
    """Return the problem's tables with a limit on each point's value in the place of one on them all.

    The search and the reports then need no case for points. An output whose stage is not known is taken to
    have points if it may, because one value can stand for them all, but not the other way round.
    """
    constraints: dict[str, Constraint] = {}
    for name, limit in problem.constraints.items():
        is_single = name in problem.computed_names or whole_name(name, stages) != name
        sources = [] if is_single else possible_sources(name, stages)
        items = next((stage.items(name) for stage in reversed(sources) if stage.items(name)), [])
        if twice := next((item for item in items if item in problem.constraints), None):
            fault = f"constraints.{name} limits it too; remove that, and give each point a limit of its own"
            raise InvalidValuesError([(("constraints", twice), fault)])
        constraints |= dict.fromkeys(items or [name], limit)
    units = dict(problem.units)
    for stage in stages.values():
        for name in filter(problem.units.__contains__, stage.gives):
            units |= {item: units[name] for item in stage.items(name) if item not in units}
    return problem.as_table() | {"constraints": constraints, "units": units}
