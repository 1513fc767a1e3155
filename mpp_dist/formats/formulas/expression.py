"""A parsed formula, as a tree. A value is a number or a list of numbers, and operations act on each item."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpp_dist.formats.formulas.arithmetic import Arithmetic, FormulaError

Inputs = Mapping[Any, Any]
"""A value for each name, or column number, that a formula uses."""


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
        for operator, operand in self.others:
            value = _for_each(operator, (value, operand.compute(inputs, arithmetic)), arithmetic)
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
