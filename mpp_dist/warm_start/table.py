"""The rows of a start table as designs and outcomes."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import RESERVED_NAMES, Design, Outcome, Outputs, Value, round_real
from mpp_dist.formats.spreadsheets import Row, Sheet, find_columns, fold, read_sheet
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Integer, Problem, Real
from mpp_dist.run.export import OUTPUT_PREFIX, output_value, reason_column, unmark
from mpp_dist.warm_start.choices import Choices, is_missing, is_number, number_readers

_LISTED = 5
_FLAGS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Entry:
    """A design to start from, its outcome if it has one, and where it stood, for messages."""

    place: str
    design: Design
    outcome: Outcome | None


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def admit(variable: Real | Integer, value: float) -> float | int:
    """`value` as a design holds it."""
    inside = variable.min <= value <= variable.max
    if isinstance(variable, Real):
        # A bound of more than 12 digits, such as pi, may have been written out rounded.
        if inside or round_real(value) in (round_real(variable.min), round_real(variable.max)):
            return variable.snap(value)
    elif value != int(value):
        raise StudyError(f"{value!r} is not a whole number; correct it, or make the variable real")
    elif inside:
        return int(value)
    raise StudyError(
        f"{value:.12g} is outside its bounds, {variable.min:.12g} to {variable.max:.12g}; "
        "delete the row or widen the bounds"
    )


def read_table(path: Path, problem: Problem, warnings: dict[str, str]) -> list[Entry]:
    sheet = read_sheet(path, dict.fromkeys([*problem.variables, *problem.output_names]))
    try:
        return _Table(sheet, problem, warnings).entries()
    except StudyError as error:
        if not sheet.guessed_encoding or str(error).isascii():
            raise
        raise StudyError(
            f"{error}\nThe file's encoding is not UTF-8, so it was read as cp1252; "
            "if that is wrong, save it as CSV UTF-8"
        ) from None


class _Table:
    def __init__(self, sheet: Sheet, problem: Problem, warnings: dict[str, str]) -> None:
        self.sheet, self.problem, self.warnings = sheet, problem, warnings
        self.reason = reason_column(problem)
        self.named = [*problem.variables, *problem.output_names]
        self.columns = find_columns(sheet.header, dict.fromkeys([*self.named, "status", self.reason]))
        self.exported = tuple(sheet.header[: len(RESERVED_NAMES)]) == RESERVED_NAMES
        known = {column.index for column in self.columns.values()}
        self.unknown = {
            index: unmark(heading)
            for index, heading in enumerate(sheet.header)
            if index not in known and heading.strip() and fold(heading) not in RESERVED_NAMES
        }
        self._check_columns()
        self.others = self._other_outputs()
        self.rows = self._without_units(sheet.rows)
        numeric = {
            name: [self._cell(row, name) for row in self.rows] if self._holds_numbers(name) else []
            for name in self.named
        }
        self.numbers = number_readers(numeric, sheet.separator)
        self.choices = {
            name: Choices(variable.choices, self.numbers[name])
            for name, variable in problem.variables.items()
            if isinstance(variable, Choice)
        }
        self.incomplete: list[str] = []
        self.odd_status: list[str] = []

    def entries(self) -> list[Entry]:
        entries = [Entry(f"row {row.number}", self._design(row), self._outcome(row)) for row in self.rows]
        if self.incomplete:
            self.warnings["start rows lack an output"] = (
                f"rows that lack an output are simulated again: {listing(self.incomplete)}"
            )
        if self.odd_status:
            self.warnings["start status unknown"] = (
                f"a status other than ok, failed or timeout is ignored: {listing(self.odd_status)}"
            )
        return entries

    def _check_columns(self) -> None:
        has_outputs = any(name in self.columns for name in self.problem.output_names)
        for name in self.named if has_outputs else self.problem.variables:
            if name in self.columns:
                continue
            near = difflib.get_close_matches(name, [heading[:200] for heading in self.unknown.values()], n=1)
            fix = f"if {near[0]!r} is it, rename that column" if near else "add it"
            if name in self.problem.variables:
                raise StudyError(f"has no column for the variable {name!r}; {fix}")
            raise StudyError(
                f"has no column for the output {name!r}; {fix}, "
                "or remove the other outputs' columns to have every row simulated"
            )
        for name, column in self.columns.items():
            self._check_unit(name, column.unit, "the header")

    def _check_unit(self, name: str, unit: str | None, where: str) -> None:
        declared = self.problem.unit(name)
        given = (unit or "").strip(" ()[]-")
        if declared and given and given.replace(" ", "") != declared.replace(" ", ""):
            raise StudyError(
                f"{where} gives {name} in {given!r} and the study in {declared!r}; "
                "convert the column, or spell the unit alike"
            )

    def _other_outputs(self) -> dict[int, str]:
        """In our own export, the columns after the first output hold the outputs that had no role."""
        outputs = [self.columns[name].index for name in self.problem.output_names if name in self.columns]
        first = min(outputs) if self.exported and outputs else len(self.sheet.header)
        if ignored := [repr(heading[:40]) for index, heading in self.unknown.items() if index < first]:
            self.warnings["start columns ignored"] = (
                f"columns that the problem doesn't name are ignored: {listing(ignored)}"
            )
        taken = {*RESERVED_NAMES, *self.problem.variables, self.reason}
        return {
            index: name if (name := heading.removeprefix(OUTPUT_PREFIX)) in taken else heading
            for index, heading in self.unknown.items()
            if index > first
        }

    def _holds_numbers(self, name: str) -> bool:
        variable = self.problem.variables.get(name)
        if isinstance(variable, Choice):
            return not any(isinstance(choice, str | bool) for choice in variable.choices)
        return name in self.columns

    def _without_units(self, rows: list[Row]) -> list[Row]:
        """A first row of units has no number where numbers belong, and at least one unit."""
        cells = {
            name: self._cell(row, name)
            for row in rows[:1]
            for name in self.named
            if self._holds_numbers(name)
        }
        variables = [cell for name, cell in cells.items() if name in self.problem.variables]
        # "20 mm" is a bad number, and "1/s" a unit.
        if not variables or any(
            is_number(cell) or is_number(cell.strip().partition(" ")[0]) for cell in cells.values()
        ):
            return rows
        if all(is_missing(cell) and cell.strip() != "-" for cell in variables):
            return rows
        for name, cell in cells.items():
            self._check_unit(name, cell, f"row {rows[0].number}")
        units = listing([repr(cell[:20]) for cell in cells.values() if cell])
        self.warnings["start row of units"] = (
            f"row {rows[0].number} is taken for a row of units and skipped: {units}"
        )
        return rows[1:]

    def _cell(self, row: Row, name: str) -> str:
        return row.cells[self.columns[name].index] if name in self.columns else ""

    def _design(self, row: Row) -> Design:
        return {name: self._value(row, name) for name in self.problem.variables}

    def _value(self, row: Row, name: str) -> Value:
        variable, cell = self.problem.variables[name], self._cell(row, name)
        try:
            if not cell:
                raise StudyError("is empty; fill it in, or delete the row")
            if isinstance(variable, Choice):
                return self.choices[name].read(cell)
            return admit(variable, self.numbers[name].read(cell))
        except StudyError as error:
            raise StudyError(f"row {row.number}, {name}: {error}") from None

    def _outcome(self, row: Row) -> Outcome | None:
        status = fold(self._cell(row, "status"))
        if status in ("failed", "timeout"):
            reason = unmark(self._cell(row, self.reason)) or "marked as failed in the start table"
            return Outcome("failed" if status == "failed" else "timeout", reason=reason)
        if status not in ("", "ok"):
            self.odd_status.append(f"row {row.number} ({status[:20]!r})")
        cells = {name: self._cell(row, name) for name in self.problem.output_names}
        outputs: Outputs = {
            name: self._output(row, name, cell) for name, cell in cells.items() if not is_missing(cell)
        }
        if len(outputs) < len(cells):
            if any(map(str.strip, cells.values())):
                name = next(name for name in cells if name not in outputs)
                self.incomplete.append(f"row {row.number} ({name} is {cells[name].strip() or 'empty'})")
            return None
        others = {name: output_value(row.cells[index]) for index, name in self.others.items()}
        try:
            return Outcome("ok", clean_outputs(others | outputs, outputs))
        except OutputError as error:
            raise StudyError(f"row {row.number}: {error}") from None

    def _output(self, row: Row, name: str, cell: str) -> float:
        # An exported flag, such as `converged`, may since have become a constraint.
        if self.exported and cell.lower() in _FLAGS:
            return _FLAGS[cell.lower()]
        try:
            return self.numbers[name].read(cell)
        except StudyError as error:
            raise StudyError(f"row {row.number}, {name}: {error}") from None
