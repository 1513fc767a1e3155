"""The `[fidelities]` table, which lists the levels of a simulation from the cheapest to the truth."""

import re
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from mpp_dist.evaluation import Value
from mpp_dist.problem.declared import Fault, InvalidValuesError, finite_number
from mpp_dist.problem.tables.gradients import names_in_use
from mpp_dist.problem.tables.scatter import percentage

if TYPE_CHECKING:
    from mpp_dist.problem import Problem

MAX_LEVELS = 10
LEAST_COST = 1e-6


@dataclass(frozen=True, slots=True)
class FidelityLevel:
    """A level costs a share of a full simulation, and gives its `values` to the simulation."""

    cost: float
    values: dict[str, Any]

    def as_written(self) -> dict[str, Any]:
        return {"cost": self.cost, **self.values}


def _level(table: Any) -> FidelityLevel:
    if isinstance(table, FidelityLevel):
        return table
    if not isinstance(table, Mapping):
        raise ValueError(f"expected a table like {{ cost = 0.1, mesh_size = 8 }}, got {reprlib.repr(table)}")
    values = {}
    for key, value in table.items():
        try:
            values[str(key)] = _cost(value) if key == "cost" else _plain(value)
        except ValueError as error:
            raise InvalidValuesError([((str(key),), str(error))]) from None
    return FidelityLevel(values.pop("cost", 1.0), values)


def _cost(value: Any) -> float:
    return finite_number(value) if (percent := percentage(value)) is None else percent / 100


def _plain(value: Any) -> Any:
    """Return a level's value as the journal will have it, also if it came as a tuple or from NumPy."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        items = list(map(_plain, value))
        if not any(isinstance(item, list) for item in items):
            return items
    elif isinstance(value, Value):
        return finite_number(value) if isinstance(value, float) else value
    raise ValueError(f"expected a number, a text, a boolean or a list of them, got {reprlib.repr(value)}")


DeclaredLevel = Annotated[FidelityLevel, PlainValidator(_level), PlainSerializer(FidelityLevel.as_written)]


def fidelity_faults(problem: "Problem") -> Iterator[Fault]:
    if not (levels := problem.fidelities):
        return
    if not 2 <= len(levels) <= MAX_LEVELS:
        yield ("fidelities",), f"expected 2 to {MAX_LEVELS} levels, the cheapest first, got {len(levels)}"
        return
    if problem.noise or problem.scatters:
        other = "[noise]" if problem.noise else "scatter"
        cure = "search with one of them, and [start] a second study with the other from that run"
        yield ("fidelities",), f"can't be combined with {other}; {cure}"
    taken = {*names_in_use(problem), *problem.gradients.values()}
    if "fidelity" in taken:
        yield ("fidelities",), "'fidelity' is the level's name; rename the variable or output of that name"
    yield from _cost_faults(levels)
    keys = dict.fromkeys(key for level in levels.values() for key in level.values)
    for name, level in levels.items():
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
            yield ("fidelities", name), "a level's name has up to 40 ASCII letters, digits, _ and -"
        for key in keys:
            if key not in level.values:
                yield ("fidelities", name, key), "is missing, though another level has it; add it"
            elif key in taken or key == "fidelity":
                fault = "is a variable, an output, a name in a formula or the level's name; rename it"
                yield ("fidelities", name, key), fault
            elif key == "cores":
                fault = "would not change the slot, which has one size at all levels; rename or remove it"
                yield ("fidelities", name, key), fault


def _cost_faults(levels: Mapping[str, FidelityLevel]) -> Iterator[Fault]:
    *cheaper, last = levels
    if levels[last].cost != 1:
        yield (
            ("fidelities", last, "cost"),
            "the last level is the truth and costs 1; list the cheapest first",
        )
    previous = 0.0
    for name in cheaper:
        if not LEAST_COST <= (cost := levels[name].cost) < 1:
            fault = f"expected its share of the cost of {last}, from {LEAST_COST:g} to below 1, such as 0.1"
            yield ("fidelities", name, "cost"), fault
        elif cost < previous:
            yield ("fidelities", name, "cost"), "is below that of the level before; list the cheapest first"
        previous = cost if cost < 1 else previous
