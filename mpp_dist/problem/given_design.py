"""Checks a design that a user gave against the problem's variables."""

import reprlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpp_dist.evaluation import Design
from mpp_dist.lists import nest
from mpp_dist.problem.declared import Fault, InvalidValuesError, suggest
from mpp_dist.problem.variables import Choice

if TYPE_CHECKING:
    from mpp_dist.problem.problem import Problem


def checked_design(problem: "Problem", values: Mapping[str, Any]) -> Design:
    """Return the design with these values, or raise InvalidValuesError with every fault."""
    given = _by_item(problem, values)
    variables, design = problem.flat.variables, {}
    faults: list[Fault] = [
        ((str(name),), f"is not a variable; {problem.describe_list(str(name)) or suggest(name, variables)}")
        for name in given
        if name not in variables
    ]
    for name, variable in variables.items():
        try:
            if name in given:
                design[name] = variable.admit(given[name])
            elif isinstance(variable, Choice) and len(variable.choices) == 1:
                design[name] = variable.choices[0]
            else:
                raise ValueError("is missing; give every variable a value")
        except ValueError as error:
            faults.append(((name,), str(error)))
    if faults:
        raise InvalidValuesError(faults)
    return nest(design, problem.variable_counts)


def _by_item(problem: "Problem", values: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in values.items() if name not in problem.variable_counts}
    for name, count in problem.variable_counts.items():
        if name in values:
            items = values[name].tolist() if hasattr(values[name], "tolist") else values[name]
            if not isinstance(items, list | tuple) or len(items) != count:
                fault = f"expected a list of {count} values, got {reprlib.repr(items)}"
                raise InvalidValuesError([((name,), fault)])
            if twice := next((item for item in problem.columns(name) if item in given), None):
                raise InvalidValuesError([((twice,), f"is given in the list {name} too; remove one")])
            given.update(zip(problem.columns(name), items, strict=True))
    return given
