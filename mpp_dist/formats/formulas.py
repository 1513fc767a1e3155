"""The formula language of `[formulas]` and of the table reader. Formulas are parsed, never passed to `eval`.

A value is a number or a list of numbers, and operations act on each item. Slots import this module, so it
needs the standard library only.
"""

import difflib
import functools
import math
import operator
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple, NoReturn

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

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d²³¹][^\W²³¹]*)|(?P<text>"[^"]*"|'[^']*')|(?P<mark>\*\*|//|\S)""",
    re.VERBOSE,
)
_ARGUMENT_COUNTS = dict.fromkeys([*FUNCTIONS, "sum", "len"], (1, 1))
_ARGUMENT_COUNTS |= dict.fromkeys(["min", "max", "hypot"], (1, MAX_LENGTH)) | {"log": (1, 2), "atan2": (2, 2)}
_OTHER_SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_HINTS = {
    "^²³": "write a power as x**2",
    "<>=!≤≥": "a formula is a value, and its limit goes under [constraints]",
    "−–—": "use a plain hyphen as the minus sign",
    "×·⋅": "write * to multiply",
    "÷": "write / to divide",
    "{}": "a formula needs no braces",
    ",": "write numbers with a decimal point and no thousands separator",
    ".": "a name has no dots; write a function without its module, as in sqrt(x)",
}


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


@dataclass(frozen=True, slots=True)
class Expression:
    """A node of the tree. Its `kind` says what `value` is, and what becomes of the `operands`."""

    kind: Literal["constant", "input", "chain", "call", "list", "subscript"]
    value: Any = None
    operands: tuple["Expression", ...] = ()

    def compute(self, inputs: Inputs, arithmetic: Arithmetic) -> Any:
        """Return the value, or raise FormulaError."""
        if self.kind == "constant":
            return arithmetic.number(self.value)
        if self.kind == "input":
            return inputs[self.value]
        values = (operand.compute(inputs, arithmetic) for operand in self.operands)
        if self.kind == "chain":
            # These apply from left to right. Kept side by side, a long sum adds no depth to the tree.
            total = next(values)
            for symbol in self.value:
                total = _for_each(symbol, (total, next(values)), arithmetic)
            return total
        if self.kind == "call":
            return _call(self.value, list(values), arithmetic)
        if self.kind == "list":
            if list in map(type, items := list(values)):
                raise FormulaError("a list can't hold another list")
            return items
        items = _items(next(values), "only a list has items")
        if isinstance(self.value, slice):
            if not items[self.value]:
                raise FormulaError(f"a slice of a list of {len(items)} is empty")
            return items[self.value]
        if isinstance(index := next(values), list):
            raise FormulaError("an index is one number, not a list")
        return arithmetic.item(items, index)


def _call(name: str, values: list[Any], arithmetic: Arithmetic) -> Any:
    if name not in ("sum", "len", "min", "max") or len(values) > 1:
        return _for_each(name, values, arithmetic)
    items = _items(values[0], f"{name}() takes a list")
    if name == "len":
        return arithmetic.number(len(items))
    return functools.reduce(lambda *pair: arithmetic.apply("+" if name == "sum" else name, pair), items)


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


class Formula(NamedTuple):
    expression: Expression
    inputs: tuple[str | int, ...]
    """The names and column numbers that it uses, in order of appearance."""
    ambiguous: frozenset[str]
    """The names that would have a second meaning if the simulation gave an output or a column of that name.

    They are the constant `pi`, and a variable or a formula that is written as ``outputs["name"]``.
    """


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse_formula(text: str, *, declared: Container[str] = (), columns: bool = False) -> Formula:
    """Return the parsed formula, or raise FormulaError.

    A `declared` name hides the constant `pi`. With `columns`, the formula may hold ``column(2)``.
    """
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    if not text.strip():
        raise FormulaError('is empty; write a formula such as "r_out - r_in"')
    return _FormulaParser(text, declared, columns).formula()


class _FormulaParser:
    """Parses by recursive descent, with Python's precedence.

    Python's own parser would refuse `yield` and `lambda`, which engineers use as names, and respell `µ`.
    """

    def __init__(self, text: str, declared: Container[str], columns: bool) -> None:
        tokens = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        self._ahead = [_Token("end", "", len(text)), *reversed(tokens)]
        self._declared, self._columns = declared, columns
        self._inputs: dict[str | int, None] = {}
        self._ambiguous: set[str] = set()
        self._depth = -1

    def formula(self) -> Formula:
        expression = self._sum()
        self._expect("", "an operator")
        return Formula(expression, tuple(self._inputs), frozenset(self._ambiguous))

    def _sum(self) -> Expression:
        return self._chain(("+", "-"), self._product)

    def _product(self) -> Expression:
        return self._chain(("*", "/", "//", "%"), self._signed)

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], Expression]) -> Expression:
        symbols, operands = [], [operand()]
        while self._ahead[-1].text in operators:
            symbols.append(self._ahead.pop().text)
            operands.append(operand())
        return Expression("chain", tuple(symbols), tuple(operands)) if symbols else operands[0]

    def _signed(self) -> Expression:
        """Parse signs and powers. Every bracket passes through here too, so depth is counted here."""
        self._descend()
        if self._skip("-"):
            expression = Expression("call", "negative", (self._signed(),))
        elif self._skip("+"):
            expression = self._signed()
        else:
            expression = self._subscripted(self._atom())
            if self._skip("**"):
                expression = Expression("chain", ("**",), (expression, self._signed()))
        self._depth -= 1
        return expression

    def _subscripted(self, whole: Expression) -> Expression:
        depth = self._depth
        while self._skip("["):
            self._descend()
            first = None if self._ahead[-1].text == ":" else self._sum()
            bounds = [first]
            while len(bounds) < 3 and self._skip(":"):
                bounds.append(None if self._ahead[-1].text in (":", "]") else self._sum())
            self._expect("]")
            if first is not None and len(bounds) == 1:
                whole = Expression("subscript", None, (whole, first))
            elif (part := slice(*map(_whole_number, bounds))).step == 0:
                raise FormulaError("a slice's step can't be 0")
            else:
                whole = Expression("subscript", part, (whole,))
        self._depth = depth
        return whole

    def _atom(self) -> Expression:
        if self._skip("("):
            inner = self._sum()
            self._expect(")")
            return inner
        if self._skip("["):
            return Expression("list", None, self._listed("]"))
        if self._ahead[-1].kind == "number":
            return _constant(self._ahead.pop().text)
        if self._ahead[-1].kind != "name":
            self._refuse("a number, a name or a bracket")
        name = self._ahead.pop().text
        if self._skip("("):
            return self._column() if name == "column" and self._columns else self._call(name)
        if name in ("design", "outputs") and self._ahead[-1].text == "[" and self._ahead[-2].kind == "text":
            self._expect("[")
            table, name = name, self._ahead.pop().text[1:-1]
            self._expect("]")
            if table == "outputs" and name in self._declared:
                self._ambiguous.add(name)
        elif name == "pi" and name not in self._declared:
            self._ambiguous.add(name)
            return Expression("constant", math.pi)
        return self._input(name)

    def _call(self, name: str) -> Expression:
        if name not in _ARGUMENT_COUNTS:
            near = difflib.get_close_matches(_OTHER_SPELLINGS.get(name, name[:100].lower()), _ARGUMENT_COUNTS)
            advice = f"did you mean {near[0]!r}?" if near else f"there are {', '.join(_ARGUMENT_COUNTS)}"
            raise FormulaError(f"{name[:100]!r} is not a function; {advice}")
        arguments, (least, most) = self._listed(")"), _ARGUMENT_COUNTS[name]
        if not least <= len(arguments) <= most:
            wanted = "1 argument" if most == 1 else "2 arguments" if least == 2 else "1 or 2 arguments"
            raise FormulaError(f"{name}() takes {wanted}, got {len(arguments)}")
        return Expression("call", name, arguments)

    def _column(self) -> Expression:
        key: str | int | None
        if self._ahead[-1].kind == "text":
            key = self._ahead.pop().text[1:-1].strip()
        else:
            key = _whole_number(self._sum())
        self._expect(")")
        if not key:
            raise FormulaError("column() takes a name in quotes, or a number counted from 1 (-1 is the last)")
        return self._input(key)

    def _input(self, key: str | int) -> Expression:
        self._inputs[key] = None
        return Expression("input", key)

    def _listed(self, closing: str) -> tuple[Expression, ...]:
        items = [self._sum()]
        while self._skip(",") and self._ahead[-1].text != closing:
            items.append(self._sum())
        self._expect(closing)
        return tuple(items)

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(f"is nested more than {MAX_DEPTH} deep; make its parts formulas of their own")

    def _skip(self, text: str) -> bool:
        return self._ahead[-1].text == text and bool(self._ahead.pop())

    def _expect(self, text: str, wanted: str | None = None) -> None:
        if not self._skip(text):
            self._refuse(wanted or repr(text))

    def _refuse(self, wanted: str) -> NoReturn:
        token = self._ahead[-1]
        if token.kind == "end":
            raise FormulaError(f"ends where {wanted} should follow")
        hint = next((hint for marks, hint in _HINTS.items() if token.text in marks), None)
        if token.text in ("if", "for"):
            hint = "a formula has no conditions or loops; arithmetic on a list acts on each item"
        elif token.kind == "name":
            odd = 'column("a b")' if self._columns else 'design["a b"]'
            hint = f"write * to multiply, and {odd} for a name with a space"
        place = f"expected {wanted} at character {token.start + 1}, got {token.text[:40]!r}"
        raise FormulaError(f"{place}; {hint}" if hint else place)


def _constant(text: str) -> Expression:
    if not float(text) < LARGEST:
        raise FormulaError(f"{text[:40]} is too large; numbers must be below {LARGEST:g}")
    is_whole = len(text) < 19 and text.replace("_", "").isdigit()
    return Expression("constant", int(text) if is_whole else float(text))


def _whole_number(expression: Expression | None) -> int | None:
    match expression:
        case None:
            return None
        case Expression("constant", int(value)):
            return value
        case Expression("call", "negative", (Expression("constant", int(value)),)):
            return -value
    raise FormulaError("slices and column numbers are written as whole numbers, such as 2 or -1")
