"""The base of everything that users declare: strict, frozen, and with errors that can be acted on."""

import difflib
import numbers
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from mpp_dist.errors import StudyError
from mpp_dist.formats.durations import parse_duration

Fault = tuple[tuple[str, ...], str]
"""The path of keys to a wrong value, and what is wrong with it."""

MAX_COUNT = 1000

_SHOWN_FAULTS = 8
_SHOWN_NAMES = 40


class InvalidValuesError(StudyError):
    """Every fault of one declaration, a line each."""

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__(faults)
        self.faults = faults

    def __str__(self) -> str:
        lines = [f"{'.'.join(path)}: {text}" if path else text for path, text in self.faults]
        if len(lines) > _SHOWN_FAULTS:
            lines[_SHOWN_FAULTS:] = [f"and {len(lines) - _SHOWN_FAULTS} more"]
        return "\n".join(lines)


def suggest(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    by_case = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(str(word)[:100].casefold(), by_case, n=1)
    if nearest:
        return f"did you mean {by_case[nearest[0]]!r}?"
    if len(names) > _SHOWN_NAMES:
        names[_SHOWN_NAMES:] = [f"and {len(names) - _SHOWN_NAMES} more"]
    return f"expected one of: {', '.join(names)}"


def listed(items: Sequence[str], most: int = 4) -> str:
    """Return "a, b and c", or "a, b and 5 more" in the place of more than `most` items."""
    shown = [*items[: most - 1], f"{len(items) - most + 1} more"] if len(items) > most else items
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def finite_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = " (write it without quotes)" if isinstance(value, str) else ""
        raise ValueError(f"expected a number, got {reprlib.repr(value)}{hint}")
    # A whole number may be too large for a float, and 1e300 is too large for NumPy's narrow floats.
    if not -1e300 < (value if isinstance(value, int) else float(value)) < 1e300:
        raise ValueError(f"expected a finite number below 1e300, got {reprlib.repr(value)}")
    return float(value)


def _whole(value: Any) -> int:
    if not finite_number(value).is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    return int(value)


def _count(value: Any) -> int:
    if not 1 <= (count := _whole(value)) <= MAX_COUNT:
        raise ValueError(f"a list has 1 to {MAX_COUNT:,} items, got {reprlib.repr(value)}")
    return count


def _seconds(value: Any) -> float:
    if isinstance(value, str):
        value = parse_duration(value)
    seconds = finite_number(value)
    if seconds <= 0:
        raise ValueError(f"a duration must be above zero, got {seconds:g} s")
    return seconds


Number = Annotated[float, BeforeValidator(finite_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, BeforeValidator(_count)]
Seconds = Annotated[float, BeforeValidator(_seconds)]


class Declared(BaseModel):
    """A table of a study. Building one from bad values raises `StudyError`, never pydantic's error."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InvalidValuesError(list(_faults(error))) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            keys = [field.alias or name for name, field in cls.model_fields.items() if name != "by_item"]
            unknown = [key for key in values if key not in keys and key not in cls.model_fields]
            if unknown:
                raise InvalidValuesError([((str(k),), f"unknown key; {suggest(k, keys)}") for k in unknown])
        return values

    def as_table(self) -> dict[str, Any]:
        """Plain JSON data that builds an equal object, with every default spelt out."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def _faults(error: ValidationError) -> Iterator[Fault]:
    for item in error.errors():
        path = tuple(str(key) for key in item["loc"] if key != "[key]")
        context = item.get("ctx", {})
        cause = context.get("error")
        got = reprlib.repr(item["input"])
        if isinstance(cause, InvalidValuesError):
            yield from ((path + inner, text) for inner, text in cause.faults)
        elif cause is not None:
            yield path, str(cause)
        elif item["type"] == "missing":
            yield path, "is missing; add it"
        elif item["type"] == "literal_error":
            allowed = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
            yield path, f"{got} is not allowed; {suggest(item['input'], allowed)}"
        elif item["type"] in ("model_type", "dict_type"):
            yield path, f"expected a table of keys and values, got {got}"
        else:
            yield path, f"{item['msg'].replace('Input should be', 'expected')}, got {got}"
