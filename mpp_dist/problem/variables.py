"""The kinds of design variable. With a `count`, each declares a list of that many, which vary separately."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, field_validator, model_validator

from mpp_dist.evaluation import DIGITS, Value, round_real
from mpp_dist.problem.declared import InvalidValuesError, Number, Whole, finite_number, suggest
from mpp_dist.problem.tables.catalogue_rows import with_catalogue
from mpp_dist.problem.tables.catalogues import Columns, shared_columns
from mpp_dist.problem.tables.conditions import When
from mpp_dist.problem.tables.counts import Listable
from mpp_dist.problem.tables.scatter import DeclaredScatter

MAX_CHOICES = 10_000
MAX_INTEGER = 2**53
"""Beyond this, floats and so most JSON readers no longer hold every integer."""

_UNSET: Any = object()
Bound = float | Sequence[float]
GridLevels = Annotated[Whole, Field(ge=2, le=1_000_000)]


def _given(**values: Any) -> dict[str, Any]:
    """Return positional arguments as keys, so that a missing one is reported like any missing key."""
    return {key: value for key, value in values.items() if value is not _UNSET}


def _check_range(low: float, high: float, scale: str) -> None:
    if low > high:
        raise ValueError(f"min ({low:.12g}) is above max ({high:.12g}); swap them")
    if low == high:
        raise ValueError(f"min equals max; to hold a variable fixed, write choices = [{low:.12g}]")
    if scale == "log" and low <= 0:
        raise ValueError(f'scale = "log" needs min above zero, got {low:.12g}')


class OutOfBoundsError(ValueError):
    """A value is well formed, but outside its variable's bounds, steps or choices."""


class Real(Listable):
    """A real variable between two bounds, both included: ``Real(1e-6, 1e-2, scale="log")``.

    With a `step`, its values are the exact decimals min, min + step and so on, as far as max.
    `scatter` is how much a built part differs from its design.
    """

    _ITEM_KEYS = ("min", "max")
    min: Number
    max: Number
    type: Literal["real"] = "real"
    scale: Literal["linear", "log"] = "linear"
    unit: str | None = None
    step: Number | None = None
    scatter: DeclaredScatter | None = None
    levels: GridLevels | None = None
    when: When | None = None

    def __init__(self, min: Bound = _UNSET, max: Bound = _UNSET, **options: Any) -> None:
        super().__init__(**_given(min=min, max=max), **options)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_range(self.min, self.max, self.scale)
        if self.step is not None:
            _check_step(self)
            if max(-self.min, self.max) >= Decimal(10) ** (DIGITS - self.decimals):
                raise ValueError(
                    f"min + step would need more than {DIGITS} digits, all that a design keeps; "
                    "round them, or vary an integer and scale it in a formula"
                )
        low, high = self.rounded_bounds
        if low >= high:
            raise ValueError(f"min and max agree to {DIGITS} digits, all that a design keeps; vary an offset")
        return self

    @cached_property
    def level_count(self) -> int:
        """How many values there are, or 0 without a step."""
        if self.step is None:
            return 0
        return int((_decimal(self.max) - _decimal(self.min)) // _decimal(self.step)) + 1

    @cached_property
    def decimals(self) -> int:
        """How many decimal places the steps have."""
        texts = (f"{value:.{DIGITS}g}" for value in (self.min, self.step) if value)
        return max(-int(Decimal(text).normalize().as_tuple().exponent) for text in texts)

    def level(self, index: int) -> float:
        """Return step number `index`, counting from 0."""
        return float(_decimal(self.min) + index * _decimal(self.step or 0))

    @cached_property
    def rounded_bounds(self) -> tuple[float, float]:
        """The least and greatest values of 12 significant digits inside the bounds, or else of the steps."""
        if self.step is not None:
            return self.level(0), self.level(self.level_count - 1)
        return (
            float(Context(DIGITS, ROUND_CEILING).create_decimal(repr(self.min))),
            float(Context(DIGITS, ROUND_FLOOR).create_decimal(repr(self.max))),
        )

    def snap(self, value: float) -> float:
        """Return the nearest value of at most 12 significant digits, inside the bounds and on a step."""
        low, high = self.rounded_bounds
        value = min(max(round_real(value), low), high)
        return value if self.step is None else self.level(round((value - low) / self.step))

    def admit(self, value: Any) -> float:
        """Return `value` as a design holds it, or raise ValueError."""
        number = finite_number(value)
        # A bound of more than 12 digits, such as pi, may have been written out rounded.
        if round_real(number) not in (round_real(self.min), round_real(self.max)):
            _check_inside(self, number)
        # A spreadsheet's column of 0.1, 0.2 and so on may hold 1e-17 in the place of zero.
        if self.step and round_real(number) != self.snap(number):
            _check_on_step(self, number, slack=1e-9 * self.step)
        return self.snap(number)


class Integer(Listable):
    """A whole number between two bounds, both included: ``Integer(0, 6)``, or ``Integer(2, 10, step=2)``."""

    _ITEM_KEYS = ("min", "max")
    min: Whole
    max: Whole
    type: Literal["integer"] = "integer"
    scale: Literal["linear", "log"] = "linear"
    unit: str | None = None
    step: Whole | None = None
    levels: GridLevels | None = None
    when: When | None = None

    def __init__(self, min: Bound = _UNSET, max: Bound = _UNSET, **options: Any) -> None:
        super().__init__(**_given(min=min, max=max), **options)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_range(self.min, self.max, self.scale)
        if max(-self.min, self.max) > MAX_INTEGER:
            raise ValueError(f"an integer's bounds must lie within ±2^53 ({MAX_INTEGER})")
        if self.step is not None:
            _check_step(self)
        return self

    @property
    def level_count(self) -> int:
        """How many values there are."""
        return (self.max - self.min) // (self.step or 1) + 1

    def level(self, index: int) -> int:
        """Return value number `index`, counting from 0."""
        return self.min + index * (self.step or 1)

    @property
    def rounded_bounds(self) -> tuple[int, int]:
        """The least and greatest values."""
        return self.min, self.level(self.level_count - 1)

    def snap(self, value: float) -> int:
        """Return the nearest of the variable's values."""
        index = round((Fraction(value) - self.min) / (self.step or 1))
        return self.level(min(max(index, 0), self.level_count - 1))

    def admit(self, value: Any) -> int:
        """Return `value` as a design holds it, or raise ValueError."""
        if not (number := finite_number(value)).is_integer():
            raise ValueError(f"{value!r} is not a whole number; correct it, or make the variable real")
        _check_inside(self, number)
        _check_on_step(self, number, slack=0)
        return int(number)


def _decimal(value: float) -> Fraction:
    return Fraction(f"{value:.{DIGITS}g}")


def _check_step(variable: Real | Integer) -> None:
    if not variable.step or variable.step < 0:
        raise ValueError(f"step must be above zero, got {variable.step:.12g}")
    if variable.level_count < 2:
        raise ValueError(f"step ({variable.step:.12g}) is longer than the way from min to max; shorten it")


def _check_inside(variable: Real | Integer, value: float) -> None:
    if not variable.min <= value <= variable.max:
        bounds = f"{variable.min:.12g} to {variable.max:.12g}"
        raise OutOfBoundsError(f"{value:.12g} is outside its bounds, {bounds}")


def _check_on_step(variable: Real | Integer, value: float, *, slack: float) -> None:
    if abs(value - (nearest := variable.snap(value))) > slack:
        steps = f"steps of {variable.step:.12g} from {variable.min:.12g}"
        raise OutOfBoundsError(f"{value:.12g} is not on its {steps}; the nearest is {nearest:.12g}")


class Choice(Listable):
    """One of several unordered values: ``Choice(["steel", "aluminium"])``.

    ``Choice(catalogue="sections.csv", key="name")`` takes them from a table, whose other `columns` it keeps.
    """

    choices: tuple[Value, ...]
    type: Literal["choice"] = "choice"
    unit: str | None = None
    when: When | None = None
    columns: Columns | None = Field(default=None, repr=False)

    def __init__(self, choices: Iterable[Value] = _UNSET, **options: Any) -> None:
        table = _given(choices=choices) | options
        super().__init__(**(with_catalogue(table) if "catalogue" in table else table))

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if any(len(column) != len(self.choices) for column in (self.columns or {}).values()):
            raise ValueError("each of the columns needs one value for each choice")
        if self.columns and not all(isinstance(choice, str) for choice in self.choices):
            raise ValueError("choices with columns are the names of parts, so they must be text")
        return self

    @field_validator("choices", mode="before")
    @classmethod
    def _check(cls, given: Any) -> tuple[Value, ...]:
        # A set has no fixed order, so the same seed would give another run each time.
        if isinstance(given, str | Mapping | set | frozenset) or not isinstance(given, Iterable):
            raise ValueError(f'expected a list like ["steel", "aluminium"], got {reprlib.repr(given)}')
        by_text: dict[str, Value] = {}
        seen: set[Value] = set()
        for choice in map(_choice, given):
            # 1, 1.0, true and "1" can't be told apart once they have been through a CSV file or a dict.
            if choice in seen or str(choice) in by_text:
                raise ValueError(f"{choice!r} is listed twice; remove one")
            if len(seen) == MAX_CHOICES:
                raise ValueError(f'more than {MAX_CHOICES:,} choices; use type = "integer" for a long range')
            seen.add(choice)
            by_text[str(choice)] = choice
        if not seen:
            raise ValueError("is empty; list at least one choice")
        return tuple(by_text.values())

    @property
    def level_count(self) -> int:
        return len(self.choices)

    def level(self, index: int) -> Value:
        return self.choices[index]

    def properties(self, choice: Value) -> dict[str, Value | None]:
        """Return a choice's row of the catalogue, which is empty without one."""
        return {name: column[self._places[choice]] for name, column in (self.columns or {}).items()}

    @cached_property
    def _places(self) -> dict[Value, int]:
        return {choice: place for place, choice in enumerate(self.choices)}

    def is_same_part(self, choice: Value, earlier: "Choice") -> bool:
        """Return whether a choice of both still has its values in the columns that both have."""
        if not (self.columns and earlier.columns):
            return True
        had, has = earlier.properties(choice), self.properties(choice)
        return all(had[old] in (None, has[new]) for old, new in shared_columns(earlier.columns, self.columns))

    def admit(self, value: Any) -> Value:
        """Return the choice that equals `value`, or raise ValueError."""
        if (choice := _choice(value)) not in self.choices:
            advice = suggest(value, map(str, self.choices))
            raise OutOfBoundsError(f"{reprlib.repr(value)} is not one of its choices; {advice}")
        return self.choices[self.choices.index(choice)]


def _choice(value: Any) -> Value:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and "\0" not in value:
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return round_real(float(value))
    raise ValueError(f"a choice is text, a finite number, true or false; got {reprlib.repr(value)}")


_KINDS: dict[str, type[Real | Integer | Choice]] = {"real": Real, "integer": Integer, "choice": Choice}


def _variable(value: Any) -> Real | Integer | Choice:
    if isinstance(value, Real | Integer | Choice):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            f"expected {{ min = 0, max = 1 }} or {{ choices = [...] }}, got {reprlib.repr(value)}"
        )
    listed = any(str(key).lower().startswith(("cho", "cat")) for key in value)
    if "catalog" in value:
        raise InvalidValuesError([(("catalog",), "unknown key; did you mean 'catalogue'?")])
    kind = value.get("type", "choice" if listed else "real")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InvalidValuesError([(("type",), f"{kind!r} is not allowed; {suggest(kind, _KINDS)}")])
    return _KINDS[kind](**{str(key): item for key, item in value.items()})


Variable = Annotated[SerializeAsAny[Real | Integer | Choice], BeforeValidator(_variable)]
