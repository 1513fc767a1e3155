"""A parsed formula as a tree, and what its operators and functions do to numbers.

A value is a number or a list of numbers, and operations act on each item.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

from mpp_dist.errors import MppError

_MATH = "sqrt exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh hypot radians degrees floor ceil"
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(math, name) for name in _MATH.split()}
FUNCTIONS |= {"min": min, "max": max, "abs": abs}
"""The functions that formulas and templates share."""

LARGEST = 1e300
MAX_STEPS = 100_000
"""This limits the operations of all formulas for one design, where each item of a list counts."""
_WHOLE_BITS = 64
"""A longer whole number becomes a float, so that no power or product can grow without bound."""
_FRACTION_BITS = 4096

Inputs = Mapping[Any, Any]
"""A value for each name, or column number, that a formula uses."""


class FormulaError(MppError, ValueError):
    """A formula is malformed, or can't be computed for some values. The message says why."""


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int | Fraction) and exponent == int(exponent) and abs(exponent) <= _WHOLE_BITS:
        return base ** (exponent if isinstance(base, int) else int(exponent))
    return math.pow(base, exponent)


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": _power,
}
_OPERATIONS = OPERATORS | FUNCTIONS | {"negative": operator.neg}


class Arithmetic:
    """Python's own arithmetic, except that every step must give a finite real number."""

    def number(self, value: float) -> Any:
        """Return a constant or an input as this arithmetic holds it."""
        return value

    def apply(self, operation: str, arguments: Sequence[Any]) -> Any:
        """Return the result of an operator, a function or "negative"."""
        try:
            result = _OPERATIONS[operation](*arguments)
        except ZeroDivisionError:
            raise FormulaError(f"division by zero, in {_shown(operation, arguments)}") from None
        except OverflowError:
            result = math.inf
        except ValueError:
            raise FormulaError(f"{_shown(operation, arguments)} is undefined") from None
        if not abs(result) < LARGEST:
            raise FormulaError(f"{_shown(operation, arguments)} is too large")
        return float(result) if type(result) is int and result.bit_length() > _WHOLE_BITS else result

    def item(self, items: Sequence[Any], index: Any) -> Any:
        """Return an item of a list, counting from 0, or from the end if `index` is negative."""
        if index != int(index):
            raise FormulaError(f"an index is a whole number, got {float(index):.6g}")
        if not -len(items) <= index < len(items):
            raise FormulaError(
                f"a list of {len(items)} has no item [{float(index):.6g}]; "
                f"its items are [0] to [{len(items) - 1}]"
            )
        return items[int(index)]


class DecimalArithmetic(Arithmetic):
    """Takes each number as the decimal that it prints as, so that 0.1 + 0.2 is exactly 0.3."""

    def number(self, value: float) -> Any:
        return Fraction(repr(value)) if isinstance(value, float) else Fraction(value)

    def apply(self, operation: str, arguments: Sequence[Any]) -> Any:
        result = super().apply(operation, arguments)
        too_long = type(result) is Fraction and result.denominator.bit_length() > _FRACTION_BITS
        return float(result) if too_long else result


class TrialArithmetic(Arithmetic):
    """Lets NaN stand for any number, to find the mistakes that would show whatever the inputs are."""

    def __init__(self) -> None:
        self._steps = 0

    def apply(self, operation: str, arguments: Sequence[Any]) -> Any:
        self._steps += 1
        if self._steps > MAX_STEPS:
            raise FormulaError(
                f"the formulas take over {MAX_STEPS:,} operations; have the simulation do some"
            )
        return math.nan if any(map(math.isnan, arguments)) else super().apply(operation, arguments)

    def item(self, items: Sequence[Any], index: Any) -> Any:
        return math.nan if math.isnan(index) else super().item(items, index)


def _shown(operation: str, arguments: Sequence[Any]) -> str:
    texts = [f"{float(argument):.6g}" for argument in arguments[:4]]
    if operation not in OPERATORS:
        return f"{operation}({', '.join(texts)})"
    return f" {operation} ".join(f"({text})" if text.startswith("-") else text for text in texts)


class Expression(Protocol):
    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        """Return the value, or raise FormulaError."""


@dataclass(frozen=True, slots=True)
class Constant:
    value: float

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        return arithmetic.number(self.value)


@dataclass(frozen=True, slots=True)
class Input:
    key: str | int

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        return inputs[self.key]


@dataclass(frozen=True, slots=True)
class Chain:
    """Operators that apply from left to right. Kept side by side, a long sum adds no depth to the tree."""

    first: Expression
    others: tuple[tuple[str, Expression], ...]

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        value = self.first.compute(inputs, arithmetic)
        for symbol, operand in self.others:
            value = _for_each(symbol, (value, operand.compute(inputs, arithmetic)), arithmetic)
        return value


@dataclass(frozen=True, slots=True)
class FunctionCall:
    function: str
    arguments: tuple[Expression, ...]

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        name, values = self.function, [argument.compute(inputs, arithmetic) for argument in self.arguments]
        if name not in ("sum", "len", "min", "max") or len(values) > 1:
            return _for_each(name, values, arithmetic)
        items = _items(values[0], f"{name}() takes a list")
        if name == "len":
            return arithmetic.number(len(items))
        total = items[0]
        for item in items[1:]:
            total = arithmetic.apply("+" if name == "sum" else name, (total, item))
        return total


@dataclass(frozen=True, slots=True)
class ListDisplay:
    items: tuple[Expression, ...]

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        values = [item.compute(inputs, arithmetic) for item in self.items]
        if any(isinstance(value, list) for value in values):
            raise FormulaError("a list can't hold another list")
        return values


@dataclass(frozen=True, slots=True)
class Subscript:
    """An item or a slice of a list."""

    whole: Expression
    index: Expression | slice

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        items = _items(self.whole.compute(inputs, arithmetic), "only a list has items")
        if isinstance(self.index, slice):
            if not items[self.index]:
                raise FormulaError(f"a slice of a list of {len(items)} is empty")
            return items[self.index]
        if isinstance(index := self.index.compute(inputs, arithmetic), list):
            raise FormulaError("an index is one number, not a list")
        return arithmetic.item(items, index)


def _items(value: Any, rule: str) -> list[Any]:
    if not isinstance(value, list):
        raise FormulaError(f"{rule}, and this is one number")
    return value


def _for_each(operation: str, values: Sequence[Any], arithmetic: Arithmetic) -> Any:
    if list not in map(type, values):
        return arithmetic.apply(operation, values)
    count, *others = sorted({len(value) for value in values if isinstance(value, list)})
    if others:
        raise FormulaError(f"{operation} pairs the items of lists, but they have {count} and {others[-1]}")
    columns = [value if isinstance(value, list) else [value] * count for value in values]
    return [arithmetic.apply(operation, row) for row in zip(*columns, strict=True)]
