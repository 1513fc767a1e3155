"""Parses a formula by recursive descent, with Python's precedence.

Python's own parser would refuse `yield` and `lambda`, which engineers use as names, and would respell `µ`.
"""

import difflib
import math
import re
from collections.abc import Callable, Container
from typing import NamedTuple, NoReturn

from mpp_dist.formats.formulas.arithmetic import (
    FUNCTIONS,
    LARGEST,
    Chain,
    Constant,
    Expression,
    FormulaError,
    FunctionCall,
    Input,
    ListDisplay,
    Subscript,
)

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
        first, others = operand(), []
        while self._ahead[-1].text in operators:
            others.append((self._ahead.pop().text, operand()))
        return Chain(first, tuple(others)) if others else first

    def _signed(self) -> Expression:
        """Parse signs and powers. Every bracket passes through here too, so depth is counted here."""
        self._descend()
        expression: Expression
        if self._skip("-"):
            expression = FunctionCall("negative", (self._signed(),))
        elif self._skip("+"):
            expression = self._signed()
        else:
            expression = self._subscripted(self._atom())
            if self._skip("**"):
                expression = Chain(expression, (("**", self._signed()),))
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
                whole = Subscript(whole, first)
            elif (part := slice(*map(_whole_number, bounds))).step == 0:
                raise FormulaError("a slice's step can't be 0")
            else:
                whole = Subscript(whole, part)
        self._depth = depth
        return whole

    def _atom(self) -> Expression:
        if self._skip("("):
            inner = self._sum()
            self._expect(")")
            return inner
        if self._skip("["):
            return ListDisplay(self._listed("]"))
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
            return Constant(math.pi)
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
        return FunctionCall(name, arguments)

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
        return Input(key)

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


def _constant(text: str) -> Constant:
    if not float(text) < LARGEST:
        raise FormulaError(f"{text[:40]} is too large; numbers must be below {LARGEST:g}")
    return Constant(int(text) if len(text) < 19 and text.replace("_", "").isdigit() else float(text))


def _whole_number(expression: Expression | None) -> int | None:
    match expression:
        case None:
            return None
        case Constant(int(value)):
            return value
        case FunctionCall("negative", (Constant(int(value)),)):
            return -value
    raise FormulaError("slices and column numbers are written as whole numbers, such as 2 or -1")
