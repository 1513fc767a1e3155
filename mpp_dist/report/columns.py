"""The page's columns, which have a value for each evaluation. That form is small and quick to plot.

The evaluations here are flat. Where a design has an estimate, that stands in the place of its first result.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from mpp_dist.evaluation import Chance, Design, Evaluation
from mpp_dist.insight.binding import matters
from mpp_dist.problem import Choice, Constraint, Problem
from mpp_dist.problem.tables.noise import SURE
from mpp_dist.results.export import other_outputs, to_rows
from mpp_dist.results.uncertainty.figures import item_errors, least_chance, output_label, percent

MAX_OTHER_OUTPUTS = 40
MAX_TEXT = 300
_EXACT_INTEGER = 2**53
"""JavaScript would round a larger integer, so the page has it as text."""

Column = dict[str, Any]


def input_columns(declared: Problem, shown: Sequence[Evaluation], waiting: Sequence[Design]) -> list[Column]:
    """Return the variables and the uncertain inputs. The `waiting` designs have no result yet."""
    problem = declared.flat
    columns: list[Column] = []
    for name, variable in problem.variables.items():
        column: Column = {"name": name, "role": "variable", "unit": variable.unit}
        values = {
            "values": [each.design[name] for each in shown],
            "waiting": [each[name] for each in waiting],
        }
        if isinstance(variable, Choice):
            places = {choice: place for place, choice in enumerate(variable.choices)}
            values = {key: [places[value] for value in each] for key, each in values.items()}
            column["choices"] = list(map(_text, variable.choices))
        else:
            column |= {
                "bounds": [variable.min, variable.max],
                "log": variable.scale == "log",
                "step": variable.level_count and (variable.step or 1),
            }
        if name in declared.conditions:
            column["unused"] = (~matters(declared, name, shown)).astype(int).tolist()
        columns.append(column | values)
    for name, mean in problem.nominal_inputs.items():
        column = {"name": name, "role": "uncertain", "unit": problem.unit(name), "mean": mean}
        columns.append(column | {"values": [each.design[name] for each in shown]})
    for column in columns:
        if scatter := problem.scatters.get(column["name"]):
            column["scatter"] = asdict(scatter)
    return columns


def catalogues(problem: Problem) -> list[Any]:
    """Return pairs of a variable and its catalogue, which is pairs of a heading and each part's cell."""
    return [
        (name, [(heading, list(map(_small, cells))) for heading, cells in variable.columns.items()])
        for name, variable in problem.variables.items()
        if isinstance(variable, Choice) and variable.columns
    ]


def output_columns(
    problem: Problem, shown: Sequence[Evaluation], simulated: Mapping[int, Evaluation]
) -> list[Column]:
    """Return a column for each output. A list has one for its worst item, and then one for each item.

    `simulated` has the result, by id, that each estimate replaces.
    """
    errors = [item_errors(problem, each) for each in shown]
    columns = []
    for name in problem.output_names:
        limit = problem.constraints.get(name)
        common = {
            "role": "output",
            "unit": problem.unit(name),
            "sense": problem.objectives.get(name),
            "exact": name in problem.formula_set.exact,
        }
        if name in problem.statistics:
            common["statistic"] = output_label(problem, name)
        items = problem.columns(name)
        sources = {item: [item] * len(shown) for item in items}
        if limit and limit.count:
            sources = {name: [_worst_item(limit, items, each) for each in shown]} | sources
        for title, keys in sources.items():
            values = [each.outputs.get(key) for each, key in zip(shown, keys, strict=True)]
            own = limit and (problem.flat.constraints[title] if title in items else limit.on_worst)
            column = {"name": title, **common, "values": values, "equals": own and own.equals}
            column["limits"] = own and [end if math.isfinite(end) else None for end in own.limits]
            if title not in items:
                column["count"] = len(items)
            if any(key in each for each, key in zip(errors, keys, strict=True)):
                column["errors"] = [_finite(each.get(key)) for each, key in zip(errors, keys, strict=True)]
                column["simulated"] = [
                    simulated[each.id].outputs.get(key) if each.id in simulated else None
                    for each, key in zip(shown, keys, strict=True)
                ]
            if limit and limit.by_item and title not in items:
                column |= _as_margins(column, [problem.flat.constraints[key] for key in keys])
            columns.append(column | (_chances(problem, title, limit, shown) if limit and simulated else {}))
    return columns


def _worst_item(limit: Constraint, items: Sequence[str], evaluation: Evaluation) -> str:
    values = [evaluation.outputs.get(item) for item in items]
    return items[0] if values[0] is None else items[limit.worst_item(values)]  # type: ignore[arg-type]


def _as_margins(column: Column, limits: Sequence[Constraint]) -> Column:
    """Return the numbers of a column of worst items as margins, by the limit that each row's item has."""
    return {"isMargin": True} | {
        key: [None if v is None else limit.margin(v) for v, limit in zip(column[key], limits, strict=True)]
        for key in column.keys() & {"values", "simulated"}
    }


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the error of an estimate from too few results."""
    return None if value is None else value if math.isfinite(value) else "Infinity"


def _chances(problem: Problem, name: str, limit: Constraint, shown: Sequence[Evaluation]) -> Column:
    """With scatter, a chance is the share of built parts, which only a `probability` requires anything of."""
    asked = limit.probability
    required = asked if problem.scatters else SURE

    def described(design: Evaluation, chance: Chance) -> dict[str, Any]:
        low, high = percent(chance.low, asked), percent(chance.high, asked, up=True)
        return {
            "text": None if (chance.low, chance.high) == (0, 1) else percent(chance.value, asked),
            "interval": f"{low} to {high}" if chance.low < chance.high and low != high else None,
            "isSupported": bool(chance.supported),
            "isShort": bool(not design.feasible and chance.low < (required or 0)),
        }

    chances = [(design, least_chance(problem, name, design)) for design in shown]
    found = [chance and described(design, chance) for design, chance in chances]
    return {"chances": found, "required": required} if any(found) else {}


def scalar_outputs(problem: Problem, evaluations: Sequence[Evaluation]) -> dict[str, str]:
    """Return the labels of the first undeclared outputs that ever hold a number or text, by name."""
    scalar = {
        name for e in evaluations for name, value in e.outputs.items() if isinstance(value, int | float | str)
    }
    columns = [item for item in other_outputs(problem, evaluations).items() if item[0] in scalar]
    return dict(columns[:MAX_OTHER_OUTPUTS])


def other_columns(problem: Problem, names: dict[str, str], shown: Sequence[Evaluation]) -> list[Column]:
    columns = []
    for name, label in names.items():
        values = [_small(evaluation.outputs.get(name)) for evaluation in shown]
        numeric = all(value is None or type(value) in (int, float) for value in values)
        column = {"name": label[:MAX_TEXT], "role": "other", "unit": problem.unit(label)}
        columns.append(column | {"text": not numeric, "values": values})
    return columns


def export_columns(
    problem: Problem, shown: Sequence[Evaluation], others: Mapping[str, str], columns: Sequence[Column]
) -> list[Column]:
    """Return the columns of `mpp export`. One that the page has already gives its index as `same`."""
    kept = {*problem.flat.output_names, *others}

    def trimmed(evaluation: Evaluation) -> Evaluation:
        outputs = {name: _small(value) for name, value in evaluation.outputs.items() if name in kept}
        return replace(evaluation, outputs=outputs, reason=_small(evaluation.reason))

    header, rows = to_rows(problem, map(trimmed, shown))
    indices = {column["name"]: index for index, column in enumerate(columns) if "choices" not in column}
    exported = []
    for place, name in enumerate(header):
        column: Column = {"name": name[:MAX_TEXT], "untyped": name in others.values()}
        if name in indices:
            exported.append(column | {"same": indices[name]})
        else:
            values = [None if row[place] == math.inf else row[place] for row in rows]
            exported.append(column | {"values": [_small(v) if type(v) is int else v for v in values]})
    return exported


def _small(value: Any) -> Any:
    """Return a number as it is if the page can hold it, and anything else as short text."""
    is_exact = isinstance(value, float) or (isinstance(value, int) and abs(value) <= _EXACT_INTEGER)
    return value if value is None or is_exact else _text(value)


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:MAX_TEXT]
