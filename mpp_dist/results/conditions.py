"""Reads conditions on a design, such as "stress<200", which `--where` takes."""

import contextlib
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.declared import suggest
from mpp_dist.results.export import other_outputs

_OPERATORS: dict[str, Callable[[Any, Any], bool]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_OPERATOR = re.compile("|".join(_OPERATORS))

Points = Mapping[str, Sequence[str]]


class DesignCondition(NamedTuple):
    text: str
    read: Callable[[Evaluation], list[Any]]
    """This returns the values that must all pass: one, or each item of a list."""
    compare: Callable[[Any, Any], bool]
    target: Any

    def passes(self, value: Any) -> bool:
        # An output that is neither objective nor constraint may be missing, or text, in some evaluations.
        if isinstance(value, str if isinstance(self.target, str) else int | float):
            return self.compare(value, self.target)
        return value is not None and self.compare is operator.ne


def parse_condition(
    text: str, problem: Problem, evaluations: Sequence[Evaluation], points: Points
) -> DesignCondition:
    """Parse a condition on flat evaluations. One that names a list must hold for each of its items."""
    variables = problem.flat.variables | problem.variables
    outputs = {column: name for name, column in other_outputs(problem.flat, evaluations).items()}
    outputs |= {name: name for name in (*problem.flat.output_names, *problem.constraint_counts)}
    # A name may itself hold an operator's sign, so each sign is tried.
    splits = [
        (text[: sign.start()].strip(), sign[0], text[sign.end() :].strip())
        for sign in _OPERATOR.finditer(text)
    ]
    known = [split for split in splits if split[0] in variables or split[0] in outputs]
    if not splits or (len(splits) > 1 and not known):
        raise StudyError(f'{text!r} is not one condition; write each like "stress<200" or "material=steel"')
    name, sign, word = (known or splits)[0]
    if not known:
        advice = problem.describe_list(name) or suggest(name, [*variables, *outputs])
        raise StudyError(f"{name!r} is no variable or output; {advice}")

    def read(evaluation: Evaluation) -> list[Any]:
        if name in variables:
            return [evaluation.design[column] for column in problem.columns(name)]
        if outputs[name] in points:
            columns = (column for item in points[outputs[name]] for column in problem.columns(item))
            return [evaluation.outputs.get(column) for column in columns]
        keys = problem.columns(name) if name in problem.constraint_counts else [outputs[name]]
        return [evaluation.outputs.get(key) for key in keys]

    compare = _OPERATORS[sign]
    target = _literal(word)
    variable = variables.get(name)
    if compare in (operator.eq, operator.ne):
        if isinstance(variable, Choice):
            return DesignCondition(text, read, compare, _choice(name, variable, word))
        if any(isinstance(value, str) for evaluation in evaluations for value in read(evaluation)):
            return DesignCondition(text, read, compare, _unquoted(word))
    if isinstance(variable, Choice) and all(isinstance(choice, str) for choice in variable.choices):
        cure = "; to limit a column of its catalogue, make a formula of it" * bool(variable.columns)
        raise StudyError(f"in {text!r}, the choices of {name} are text, so compare with = or !={cure}")
    if isinstance(target, str):
        raise StudyError(
            f"in {text!r}, {word!r} is not a number; write one condition, like '{name}{sign}1.5'"
        )
    return DesignCondition(text, read, compare, target)


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word


def _literal(word: str) -> float | bool | str:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(word)):
            return value
    return {"true": True, "false": False}.get(word.lower(), _unquoted(word))


def _choice(name: str, variable: Choice, word: str) -> Any:
    for form in (word, _literal(word)):
        if form in variable.choices:
            return form
    raise StudyError(f"{word!r} is not a choice of {name}; {suggest(word, map(str, variable.choices))}")
