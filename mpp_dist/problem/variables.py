"""The kinds of design variable. With a `count`, each declares a list of that many, which vary separately."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, SerializeAsAny, field_validator, model_validator

from mpp_dist.evaluation import DIGITS, Value, round_real
from mpp_dist.problem.declared import Count, Declared, InvalidValuesError, Number, Whole, suggest

MAX_CHOICES = 10_000
MAX_INTEGER = 2**53
"""Beyond this, floats and so most JSON readers no longer hold every integer."""

_UNSET: Any = object()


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


class Real(Declared):
    """A real variable between two bounds, both included: ``Real(1e-6, 1e-2, scale="log")``."""

    min: Number
    max: Number
    type: Literal["real"] = "real"
    scale: Literal["linear", "log"] = "linear"
    unit: str | None = None
    count: Count | None = None

    def __init__(self, min: float = _UNSET, max: float = _UNSET, **options: Any) -> None:
        super().__init__(**_given(min=min, max=max), **options)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_range(self.min, self.max, self.scale)
        low, high = self.rounded_bounds
        if low >= high:
            raise ValueError(f"min and max agree to {DIGITS} digits, all that a design keeps; vary an offset")
        return self

    @cached_property
    def rounded_bounds(self) -> tuple[float, float]:
        """The least and greatest values of 12 significant digits inside the bounds."""
        return (
            float(Context(DIGITS, ROUND_CEILING).create_decimal(repr(self.min))),
            float(Context(DIGITS, ROUND_FLOOR).create_decimal(repr(self.max))),
        )

    def snap(self, value: float) -> float:
        """Return the nearest value that has at most 12 significant digits and lies inside the bounds."""
        low, high = self.rounded_bounds
        return min(max(round_real(value), low), high)


class Integer(Declared):
    """A whole number between two bounds, both included: ``Integer(0, 6)``."""

    min: Whole
    max: Whole
    type: Literal["integer"] = "integer"
    scale: Literal["linear", "log"] = "linear"
    unit: str | None = None
    count: Count | None = None

    def __init__(self, min: int = _UNSET, max: int = _UNSET, **options: Any) -> None:
        super().__init__(**_given(min=min, max=max), **options)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_range(self.min, self.max, self.scale)
        if max(-self.min, self.max) > MAX_INTEGER:
            raise ValueError(f"an integer's bounds must lie within ±2^53 ({MAX_INTEGER})")
        return self


class Choice(Declared):
    """One of several unordered values: ``Choice(["steel", "aluminium"])``."""

    choices: tuple[Value, ...]
    type: Literal["choice"] = "choice"
    unit: str | None = None
    count: Count | None = None

    def __init__(self, choices: Iterable[Value] = _UNSET, **options: Any) -> None:
        super().__init__(**_given(choices=choices), **options)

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
    listed = any(str(key).lower().startswith("cho") for key in value)
    kind = value.get("type", "choice" if listed else "real")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InvalidValuesError([(("type",), f"{kind!r} is not allowed; {suggest(kind, _KINDS)}")])
    return _KINDS[kind](**{str(key): item for key, item in value.items()})


Variable = Annotated[SerializeAsAny[Real | Integer | Choice], BeforeValidator(_variable)]
