"""Variables and constraints that a `count` makes lists, whose items may each have bounds or limits."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from mpp_dist.problem.declared import MAX_COUNT, Count, Declared, Fault, InvalidValuesError

if TYPE_CHECKING:
    from mpp_dist.problem import Problem

MAX_NAME = 100


class Listable(Declared):
    """A table that may declare a list with `count`. Then each of `_ITEM_KEYS` may be a list of values too.

    Such a key has its first item's value here, so only `items` gives the right bounds or limits.
    """

    _ITEM_KEYS: ClassVar[tuple[str, ...]] = ()
    count: Count | None = None
    by_item: dict[str, tuple[Any, ...]] | None = Field(default=None, exclude=True, repr=False)
    """The keys whose values differ between the items."""

    def __init__(self, /, **values: Any) -> None:
        if values.get("by_item") is not None:
            raise InvalidValuesError([(("by_item",), "unknown key; give min or max as a list")])
        given = {key: values.get(key) for key in self._ITEM_KEYS}
        plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in given.items()}
        lists = {key: value for key, value in plain.items() if isinstance(value, list | tuple)}
        super().__init__(**(self._with_lists(values, lists) if lists else values))

    @classmethod
    def _with_lists(cls, values: dict[str, Any], lists: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
        """Check each item as a declaration of its own, and return the fields of the whole."""
        length = len(next(iter(lists.values())))
        count = length if values.get("count") is None else values["count"]
        for key, items in lists.items():
            is_nested = any(isinstance(item, list | tuple) for item in items)
            if is_nested or len(items) != count or not 0 < len(items) <= MAX_COUNT:
                wanted = count if count != len(items) else f"1 to {MAX_COUNT:,}"
                fault = f"expected one number, or a list of {wanted!s:.20}, got {reprlib.repr(items)}"
                raise InvalidValuesError([((key,), fault)])
        checked = []
        for number, row in enumerate(zip(*lists.values(), strict=True), 1):
            try:
                if None in row:
                    raise InvalidValuesError([((list(lists)[row.index(None)],), "expected a number")])
                checked.append(cls(**values | {"count": count} | dict(zip(lists, row, strict=True))))
            except InvalidValuesError as error:
                faults = [(p, f"item {number}: {t}" if set(p) <= set(lists) else t) for p, t in error.faults]
                raise InvalidValuesError(faults) from None
        found = {key: tuple(getattr(each, key) for each in checked) for key in lists}
        differing = {key: items for key, items in found.items() if len(set(items)) > 1}
        return checked[0]._fields() | {"by_item": differing or None}

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}

    @model_serializer(mode="wrap")
    def _with_items(self, handler: SerializerFunctionWrapHandler) -> Any:
        return handler(self) | {key: list(items) for key, items in (self.by_item or {}).items()}

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        lists = self.by_item or {}
        return ((key, list(lists[key]) if key in lists else v) for key, v in super().__repr_args__())

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Return a changed copy. Pydantic's own would keep the cached items, which lack the change."""
        copy = super().model_copy(update=update, deep=deep)
        vars(copy).pop("_items", None)
        return copy

    @property
    def items(self) -> tuple[Self, ...]:
        """The declaration of each item, or of the one value if this is no list."""
        return self._items if self.count else (self,)

    @cached_property
    def _items(self) -> tuple[Self, ...]:
        single, lists = self._fields() | {"count": None, "by_item": None}, self.by_item or {}
        if not lists:
            return (self.model_copy(update={"count": None}),) * (self.count or 1)
        rows = zip(*lists.values(), strict=True)
        return tuple(type(self)(**single | dict(zip(lists, row, strict=True))) for row in rows)


def list_faults(problem: "Problem") -> Iterator[Fault]:
    names = {*problem.variables, *problem.output_names, *problem.formulas}
    for name in problem.variable_counts | problem.constraint_counts:
        items = problem.columns(name)
        path = ("variables" if name in problem.variables else "constraints", name, "count")
        if name in problem.objectives:
            yield path, "an objective is one number, and this is one too; give the list another name"
        elif clash := next((item for item in items if item in names), None):
            yield path, f"its item {clash!r} has the name of another variable or output; rename one of them"
        elif len(items[-1]) > MAX_NAME:
            yield path, f"its items' names would have more than {MAX_NAME} characters; shorten the name"


def spelt_out(problem: "Problem", table: Mapping[str, Listable]) -> dict[str, Listable]:
    """Return a table of variables or constraints with an entry for each item, and with no `when`."""
    entries = {}
    for name, entry in table.items():
        changes = {"unit": problem.unit(name)} if entry.count else {}
        changes |= {"when": None} if getattr(entry, "when", None) else {}
        for column, item in zip(problem.columns(name), entry.items, strict=True):
            entries[column] = item.model_copy(update=changes) if changes else item
    return entries


def values_by_item(problem: "Problem", values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a user's values with the items of each list in its place, or raise StudyError."""
    given = {name: value for name, value in values.items() if name not in problem.variable_counts}
    for name, count in problem.variable_counts.items():
        if name in values:
            items = values[name].tolist() if hasattr(values[name], "tolist") else values[name]
            if not isinstance(items, list | tuple) or len(items) != count:
                fault = f"expected a list of {count} values, got {reprlib.repr(items)}"
                raise InvalidValuesError([((name,), fault)])
            if twice := next((item for item in problem.columns(name) if item in given), None):
                raise InvalidValuesError([((twice,), f"is given in the list {name} too; remove one")])
            given.update(zip(problem.columns(name), items, strict=True))
    return given
