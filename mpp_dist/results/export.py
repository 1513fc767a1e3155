"""Evaluations as one flat table, in CSV or JSON, which a warm start reads back exactly. It has no curves."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpp_dist.evaluation import RESERVED_NAMES, Evaluation
from mpp_dist.lists import OUTPUT_PREFIX
from mpp_dist.problem import Problem
from mpp_dist.results.curves import without_curves
from mpp_dist.results.failures import is_suspect
from mpp_dist.results.usage import Timing

Timings = Mapping[int, Timing]

# A spreadsheet runs a cell that starts with one of these, and some trim the cell first.
_NEEDS_MARK = re.compile(r"\s*[=+\-@＝＋－＠']|[\t\r\n]")
# Semicolons and tabs are quoted too, since a spreadsheet may be set to split on them.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')


def reason_column(problem: Problem) -> str:
    """Return the name of the failure reason's column, prefixed if a variable or output has that name."""
    name = "reason"
    while name in problem.variables or name in problem.output_names:
        name = f"failure_{name}"
    return name


def take_doubts(cells: dict[str, Any]) -> dict[str, str]:
    """Remove the doubts from the undeclared columns of an exported row, and return them."""
    name = next(reversed(cells), "")
    value = cells.get(name)
    is_text = isinstance(value, dict) and all(isinstance(detail, str) for detail in value.values())
    return (
        cells.pop(name) or {} if re.fullmatch("(result_)*doubts", name) and (is_text or value is None) else {}
    )


def other_outputs(problem: Problem, evaluations: Iterable[Evaluation]) -> dict[str, str]:
    """Return the column name of each output that the problem doesn't declare, in order of appearance."""
    named = set(problem.output_names)
    others = dict.fromkeys(name for e in evaluations for name in e.outputs if name not in named)
    taken = {*RESERVED_NAMES, *problem.variables, reason_column(problem)}
    used = taken | named | set(others)
    columns = {}
    for name in others:
        column = name
        if name in taken:
            while column in used:
                column = OUTPUT_PREFIX + column
            used.add(column)
        columns[name] = column
    return columns


def is_timing_column(heading: str) -> bool:
    return re.sub("^(timing_)*", "", heading) in Timing._fields


def to_rows(
    problem: Problem, evaluations: Iterable[Evaluation], timings: Timings | None = None
) -> tuple[list[str], list[list[Any]]]:
    """Return a header and one row for each evaluation. A missing value is None.

    The `timings` stand before the variables, where a warm start can't take them for outputs.
    """
    problem, listed = problem.flat, list(map(problem.flatten, without_curves(problem, evaluations)))
    outputs = {name: name for name in problem.output_names} | other_outputs(problem, listed)
    header = [*RESERVED_NAMES, *problem.variables, *outputs.values()]
    rows = [
        [e.id, e.status, e.feasible, *map(e.design.get, problem.variables), *map(e.outputs.get, outputs)]
        for e in listed
    ]
    if any(e.status != "ok" for e in listed):
        header.append(reason_column(problem))
        for row, evaluation in zip(rows, listed, strict=True):
            row.append(evaluation.reason)
    if any(map(is_suspect, listed)):
        header.append(_unused("doubts", "result_", header))
        for row, evaluation in zip(rows, listed, strict=True):
            row.append(evaluation.warnings if is_suspect(evaluation) else None)
    if timings is not None:
        place = slice(len(RESERVED_NAMES), len(RESERVED_NAMES))
        header[place] = [_unused(name, "timing_", header) for name in Timing._fields]
        for row, evaluation in zip(rows, listed, strict=True):
            row[place] = timings[evaluation.id]
    return header, rows


def _unused(name: str, prefix: str, header: Sequence[str]) -> str:
    while name in header:
        name = prefix + name
    return name


def to_records(
    problem: Problem, evaluations: Iterable[Evaluation], timings: Timings | None = None
) -> list[dict[str, Any]]:
    header, rows = to_rows(problem, evaluations, timings)
    return [dict(zip(header, row, strict=True)) for row in rows]


def to_json(problem: Problem, evaluations: Iterable[Evaluation], timings: Timings | None = None) -> str:
    """Return a JSON list of flat objects, one per line."""
    return json_lines(to_records(problem, evaluations, timings))


def json_lines(records: Iterable[Mapping[str, Any]]) -> str:
    lines = ",\n".join(json.dumps(record, allow_nan=False) for record in records)
    return f"[\n{lines}\n]\n" if lines else "[]\n"


def to_csv(problem: Problem, evaluations: Iterable[Evaluation], timings: Timings | None = None) -> str:
    """Return CSV with every digit of each number, and with text that no spreadsheet takes for a formula."""
    header, rows = to_rows(problem, evaluations, timings)
    fixed = len(RESERVED_NAMES) + len(Timing._fields) * (timings is not None) + len(problem.flat.variables)
    lines = [_line([cell_text(name) for name in header])]
    lines += [_line([*map(cell_text, row[:fixed]), *map(output_cell, row[fixed:])]) for row in rows]
    # A solver's bytes that were not valid UTF-8 may have reached a reason as lone surrogates.
    return "".join(lines).encode(errors="backslashreplace").decode()


def unmark(cell: str) -> str:
    """Return a text cell without the apostrophe that `to_csv` may have put before it."""
    return cell.removeprefix("'")


def output_value(cell: str) -> Any:
    """Return the value that `to_csv` wrote into the cell of an output that the problem doesn't declare."""
    if not cell:
        return None
    try:
        value = json.loads(cell)
        json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError):
        return unmark(cell)
    return value


def _line(cells: Sequence[str]) -> str:
    quoted = ('"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell for cell in cells)
    return ",".join(quoted) + "\n"


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return f"'{value}" if not value or _NEEDS_MARK.match(value) else value
    return str(value) if type(value) in (int, float) else json.dumps(value, ensure_ascii=False)


def output_cell(value: Any) -> str:
    """Return an output's cell. Outputs are untyped, so text that reads as JSON gets an apostrophe too."""
    if isinstance(value, str) and output_value(value) != value:
        return f"'{value}"
    return cell_text(value)
