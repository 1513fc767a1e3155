"""The columns of a problem's catalogues: their names, their faults, and how two catalogues compare."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpp_dist.evaluation import Value
from mpp_dist.formats.formula_set import CatalogueColumn
from mpp_dist.problem.declared import Fault
from mpp_dist.terminal import listing

if TYPE_CHECKING:
    from mpp_dist.problem import Problem

Columns = dict[str, tuple[Value | None, ...]]
"""Each column's value for each choice, or None for an empty cell."""


def _column_names(variable: str, columns: Columns) -> dict[str, str]:
    """Return each column under its name in formulas and functions, which is also known in lower case."""
    lower = [column.lower() for column in columns]
    aliases = {name: column for name, column in zip(lower, columns, strict=True) if lower.count(name) == 1}
    return {f"{variable}_{name}": column for name, column in ({c: c for c in columns} | aliases).items()}


def shared_columns(old: Columns, new: Columns) -> set[tuple[str, str]]:
    """Return the pairs of columns that a simulation can reach by the same name."""
    before, after = _column_names("", old), _column_names("", new)
    return {(before[name], after[name]) for name in before.keys() & after.keys()}


def catalogue_columns(problem: "Problem") -> dict[str, CatalogueColumn]:
    """Return the columns of all catalogues, by their names in formulas and functions."""
    return {
        full: CatalogueColumn(name, dict(zip(choices, columns[column], strict=True)))
        for name, choices, columns in _catalogues(problem)
        for full, column in _column_names(name, columns).items()
    }


def _catalogues(problem: "Problem") -> Iterator[tuple[str, tuple[Value, ...], Columns]]:
    for name, variable in problem.variables.items():
        if variable.type == "choice" and variable.columns:
            yield name, variable.choices, variable.columns


def catalogue_faults(problem: "Problem") -> Iterator[Fault]:
    """Yield a fault for each column whose name means something else too, here or in the flat problem."""
    taken = {*problem.variables, *problem.uncertain, *problem.computed_names, *problem.output_names}
    taken.update(item for name in problem.variable_counts for item in problem.columns(name))
    taken.update(key for level in problem.fidelities.values() for key in level.values)
    for name, _, columns in _catalogues(problem):
        for owner in dict.fromkeys([name, *problem.columns(name)]):
            for column in _column_names(owner, columns):
                if column in taken:
                    fault = f"its column gives {column!r}, which has another meaning too; rename one of them"
                    if column in problem.required_outputs and owner == name:
                        fault += f'. To limit or optimise a column, make a formula of it: NAME = "{column}"'
                    yield ("variables", name, "catalogue"), fault
                taken.add(column)


def by_part(table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a variable's `as_table` with a table of `parts`, in which a difference names its part."""
    if "columns" not in table:
        return table
    rest = dict(table)
    choices, columns = rest.pop("choices"), rest.pop("columns")
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return rest | {"parts": dict(zip(choices, rows, strict=True))}


def reordered(table: Mapping[str, Any], choices: Sequence[Value]) -> dict[str, Any]:
    """Return a choice's `as_table` with its choices, and any catalogue's rows, in this order."""
    places = {choice: place for place, choice in enumerate(table["choices"])}
    columns = {name: [each[places[c]] for c in choices] for name, each in table.get("columns", {}).items()}
    return {**table, "choices": choices} | ({"columns": columns} if columns else {})


def catalogue_notices(problem: "Problem") -> dict[str, str]:
    """Return a warning if a column of numbers lacks one for some part."""
    gaps = [
        f"{name}_{column} of {choices[values.index(None)]}"
        for name, choices, columns in _catalogues(problem)
        for column, values in columns.items()
        if None in values and any(isinstance(value, int | float) for value in values)
    ]
    detail = f"there is no number for {listing(gaps)}, so a simulation that needs it fails; fill in the cell"
    return {"catalogue has gaps": detail} if gaps else {}
