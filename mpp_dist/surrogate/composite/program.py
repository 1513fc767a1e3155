"""A formula as steps on arrays, which run forwards for its values and backwards for its slopes.

Every array has the shape (items, points, samples), and one number is one item. The backward pass is
reverse-mode automatic differentiation (Griewank and Walther, 2008).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.exact import ArrayArithmetic
from mpp_dist.surrogate.composite.sources import Source

_ARITHMETIC = ArrayArithmetic()
_REDUCTIONS: dict[str, Callable[..., Array]] = {"total": np.sum, "greatest": np.max, "least": np.min}


class ProgramStep(NamedTuple):
    """One operation on the results of earlier steps.

    Beside the formulas' own operations on each item, there are "constant", "source" and "variables", whose
    `detail` says which; "take" and "stack" for lists; "picks", which is 1 at an index and 0 at the other
    places; and the reductions "total", "greatest" and "least".
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


@dataclass(frozen=True)
class Program:
    """The last of the `steps` gives the formula's value."""

    steps: list[ProgramStep]

    @property
    def sources(self) -> list[Source]:
        return [step.detail for step in self.steps if step.operation == "source"]

    @property
    def variables(self) -> list[str]:
        return [name for step in self.steps if step.operation == "variables" for name in step.detail]

    def forward(self, load: Callable[[ProgramStep], Array]) -> list[Array]:
        """Return each step's result. `load` gives those of the sources and the variables."""
        results: list[Array] = []
        for step in self.steps:
            is_input = step.operation in ("source", "variables")
            results.append(load(step) if is_input else _applied(step, [results[i] for i in step.operands]))
        return results

    def backward(self, results: list[Array], by_value: Array) -> list[tuple[ProgramStep, Array]]:
        """Return a function's slopes along the sources and the variables, given those along the value."""
        slopes, found = {len(self.steps) - 1: by_value}, []
        for place, step in reversed(list(enumerate(self.steps))):
            if place not in slopes:
                continue
            if step.operation in ("source", "variables"):
                found.append((step, slopes[place]))
            arguments = [results[operand] for operand in step.operands]
            for index, operand in enumerate(step.operands):
                if self.steps[operand].operation != "constant":
                    slope = _pulled_back(step, arguments, index, results[place], slopes[place])
                    if len(slope) > len(arguments[index]):
                        slope = slope.sum(axis=0, keepdims=True)
                    slopes[operand] = slopes.get(operand, 0) + np.where(np.isfinite(slope), slope, 0)
        return found


def _applied(step: ProgramStep, arguments: Sequence[Array]) -> Array:
    result: Array
    match step.operation:
        case "constant":
            result = step.detail
        case "take":
            result = arguments[0][step.detail]
        case "stack":
            result = np.concatenate(np.broadcast_arrays(*arguments))
        case "picks":
            result = 1.0 * (np.rint(arguments[0]) % step.detail == np.arange(step.detail)[:, None, None])
        case name if name in _REDUCTIONS:
            result = _REDUCTIONS[name](arguments[0], axis=0, keepdims=True)
        case name:
            result = _ARITHMETIC.apply(name, arguments)
    return result


def _pulled_back(step: ProgramStep, arguments: list[Array], index: int, result: Array, slope: Array) -> Array:
    """Return the slope along one argument of a step, given the slope along its result."""
    argument = arguments[index]
    match step.operation:
        case "take":
            whole = np.zeros((len(argument), *slope.shape[1:]))
            whole[step.detail] = slope
            return whole
        case "stack":
            return slope[index : index + 1]
        case "picks":
            return 0 * slope
        case "total":
            return slope.repeat(len(argument), axis=0)
        case "greatest" | "least":
            is_extreme = argument == result
            shared: Array = slope * is_extreme / is_extreme.sum(axis=0)
            return shared
        case "+" | "-":
            return -slope if index and step.operation == "-" else slope
        case "*":
            return slope * arguments[1 - index]
    nudge = 1e-6 * np.where(argument == 0, 1, np.abs(argument))
    above, below = (
        _applied(step, [*arguments[:index], argument + shift, *arguments[index + 1 :]])
        for shift in (nudge, -nudge)
    )
    return slope * (above - below) / (2 * nudge)
