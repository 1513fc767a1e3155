"""The two forms of a list: `bump` as one value, and `bump_1`, `bump_2` and so on as the columns of a table.

Users' code and the journal have the first form. The search, tables and flags have the second, the flat one.
Slot processes import this module, so it uses the standard library alone.
"""

from collections.abc import Container, Mapping
from functools import lru_cache
from typing import Any

OUTPUT_PREFIX = "output_"
"""This goes before the name of an undeclared output whose own name another column has."""


@lru_cache(maxsize=4096)
def item_names(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_{number}" for number in range(1, count + 1))


def items_of(value: Any) -> list[Any]:
    """Return a list's items, or a single value as a list of one."""
    return value if isinstance(value, list) else [value]


def flatten(values: Mapping[str, Any], lists: Container[str]) -> dict[str, Any]:
    """Return `values` with the items of each of `lists` in its place. What is flat already stays as it is.

    >>> flatten({"x": [5, 7], "x_2": "a remark", "other": [1]}, ["x"])
    {'x_1': 5, 'x_2': 7, 'output_x_2': 'a remark', 'other': [1]}
    """
    expanded = {
        name: dict(zip(item_names(name, len(value)), value, strict=True))
        for name, value in values.items()
        if name in lists and isinstance(value, list)
    }
    taken = set[str]().union(*expanded.values())
    flat = {}
    for name, value in values.items():
        flat.update(expanded[name] if name in expanded else {free_name(name, taken, values): value})
    return flat


def free_name(name: str, taken: Container[str], outputs: Container[str]) -> str:
    """Return an output's name, or if that is `taken`, a prefixed one that none of the `outputs` has."""
    column = name
    while column in taken or (column != name and column in outputs):
        column = OUTPUT_PREFIX + column
    return column


def nest(flat: Mapping[str, Any], counts: Mapping[str, int | None]) -> dict[str, Any]:
    """Return `flat` with each list of `counts` where its first item was. An incomplete list stays flat.

    >>> nest({"x_1": 5, "x_2": 7, "y": 1}, {"x": 2})
    {'x': [5, 7], 'y': 1}
    """
    named = {name: item_names(name, count) for name, count in counts.items() if count}
    whole = {name: items for name, items in named.items() if all(item in flat for item in items)}
    owners = {item: name for name, items in whole.items() for item in items}
    nested = {owners.get(name, name): value for name, value in flat.items()}
    return nested | {name: [flat[item] for item in items] for name, items in whole.items()}
