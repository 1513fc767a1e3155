"""The rows of a start table as designs and outcomes."""

import json
import re
from collections.abc import Container
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Outcome, Outputs, Status, Value
from mpp_dist.formats.numbers import number_styles, parse_number
from mpp_dist.formats.spreadsheets import MAX_BYTES, Row, Sheet, fold, is_missing, parse_sheet, read_text
from mpp_dist.lists import flatten
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.variables import OutOfBoundsError
from mpp_dist.results.export import cell_text, output_cell, output_value, take_doubts, unmark
from mpp_dist.warm_start.choices import ChoiceReader
from mpp_dist.warm_start.columns import StartColumns
from mpp_dist.warm_start.entries import Entry, StartWarnings
from mpp_dist.warm_start.statuses import Ending

_FLAGS = {"true": 1.0, "false": 0.0}


def read_table(
    path: Path, problem: Problem, warnings: StartWarnings, *, designs_only: bool = False
) -> list[Entry]:
    """Return the flat entries of a CSV or JSON file, in its order. The caller's errors name the file.

    With `designs_only`, outcomes are not read, variables may have no column, and a value that lies outside
    its variable is an error.
    """
    text, guessed_encoding = read_text(path)
    if not text.strip():
        raise StudyError("is empty; it needs a header with the variables' names, and a row for each design")
    try:
        names = dict.fromkeys([*problem.flat.variables, *problem.used_outputs])
        counts = problem.variable_counts | problem.constraint_counts
        sheet = _from_json(text, counts) or parse_sheet(text, names)
        for name, count in counts.items():
            if (beyond := f"{name}_{count + 1}") in sheet.header and beyond not in names:
                raise StudyError(
                    f"has a column {beyond!r}, but {name} has count = {count}; correct the count, "
                    "or remove the columns beyond it"
                )
        if sheet.row_names:
            warnings.add(
                "start has row names",
                "the header is one cell short, as R's write.table saves it, so the first cell of each row is "
                "taken for its name and skipped; if it is a value, add the missing heading",
            )
        reader = _RowReader(sheet, problem, warnings, guessed_encoding, designs_only)
        if designs_only:
            return reader.designs()
        return [entry for row in reader.columns.rows if (entry := reader.entry(row))]
    except StudyError as error:
        if not guessed_encoding or str(error).isascii():
            raise
        raise StudyError(
            f"{error}\nThe file's encoding is not UTF-8, so it was read as cp1252; "
            "if that is wrong, save it as CSV UTF-8"
        ) from None


def _from_json(text: str, lists: Container[str]) -> Sheet | None:
    if not re.match(r"\s*\[\s*\{", text):
        return None
    try:
        records = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"starts like JSON but is not valid ({error}); export it again") from None
    if not all(isinstance(record, dict) for record in records):
        raise StudyError("must be a list of objects, as `mpp export --format json` writes")
    records = [flatten(record, lists) for record in records]
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) * len(records) > MAX_BYTES:
        raise StudyError("has objects with too many different keys; give each the same ones")
    rows = [Row(n, [output_cell(record.get(key)) for key in keys]) for n, record in enumerate(records, 1)]
    return Sheet([cell_text(key) for key in keys], rows, ",")


class _RowReader:
    def __init__(
        self, sheet: Sheet, problem: Problem, warnings: StartWarnings, guessed_encoding: bool, partial: bool
    ) -> None:
        self.problem, self.warnings, self.guessed_encoding = problem.flat, warnings, guessed_encoding
        self.outputs, self.required = problem.used_outputs, set(problem.flat.output_names)
        self.columns = columns = StartColumns(sheet, problem, warnings, partial=partial)
        cells = {
            name: [columns.cell(row, name) for row in columns.rows] if name in columns.numeric else []
            for name in (*problem.flat.variables, *self.outputs)
        }
        self.styles = number_styles(cells, usual="," if sheet.separator == ";" else ".")
        self.choices = {
            name: ChoiceReader(variable.choices, self.styles[name])
            for name, variable in problem.flat.variables.items()
            if isinstance(variable, Choice)
        }

    def designs(self) -> list[Entry]:
        """Return each row's values of the variables that have a column."""
        columns, entries = self.columns, []
        names = [name for name in self.problem.variables if columns.has(name)]
        for row in columns.rows:
            design = {}
            for name in names:
                try:
                    design[name] = self._value(name, columns.cell(row, name))
                except ValueError as error:
                    raise StudyError(f"row {row.number}, {name}: {error}") from None
            entries.append(Entry(f"row {row.number}", design, None))
        if any(columns.cell(row, name).strip() for row in columns.rows for name in self.outputs):
            detail = "its designs are simulated; only the [start] of a new run imports results"
            self.warnings.add("results in the file ignored", detail)
        return entries

    def entry(self, row: Row) -> Entry | None:
        """Return the row's design and outcome, or None after a warning if the row is left out."""
        place = f"row {row.number}"
        ending, status = self.columns.ending(row)
        # A trial may have ended before all of its variables were drawn.
        cut_short = ending not in ("ok", "unknown") and any(
            not self.columns.cell(row, name)
            if name in self.choices
            else is_missing(self.columns.cell(row, name))
            for name in self.problem.variables
        )
        # Simulating a design that was stopped for looking poor would only spend the budget.
        if ending == "abandoned" or cut_short:
            self.warnings.add_row("start rows unfinished", place, f"{status}, so it is left out")
            return None
        design = self._design(row)
        return None if design is None else Entry(place, design, self._outcome(row, ending, status))

    def _design(self, row: Row) -> Design | None:
        design, outside = {}, []
        for name in self.problem.variables:
            try:
                design[name] = self._value(name, self.columns.cell(row, name))
            except ValueError as error:
                garbled = self.guessed_encoding and not str(error).isascii()
                if garbled or not isinstance(error, OutOfBoundsError):
                    raise StudyError(f"row {row.number}, {name}: {error}") from None
                outside.append(f"{name}: {error}")
        if outside:
            self.warnings.add_row("start rows out of bounds", f"row {row.number}", outside[0])
        return None if outside else design

    def _value(self, name: str, cell: str) -> Value:
        variable = self.problem.variables[name]
        if not cell:
            raise ValueError("is empty; fill it in, or delete the row")
        if isinstance(variable, Choice):
            return self.choices[name].read(cell)
        return variable.admit(parse_number(cell, self.styles[name]))

    def _outcome(self, row: Row, ending: Ending, status: str) -> Outcome | None:
        place = f"row {row.number}"
        if ending in ("failed", "timeout"):
            return self._failure(row, "failed" if ending == "failed" else "timeout", status)
        cells = {name: self.columns.cell(row, name) for name in self.outputs}
        missing = [name for name, cell in cells.items() if is_missing(cell)]
        if ending == "unfinished":
            self.warnings.add_row("start rows unfinished", place, f"{status}, so it is simulated")
            return None
        if ending == "unknown":
            if len(missing) < len(cells):
                self.warnings.add_row("start status unknown", place, status)
            return None
        outputs: Outputs = {
            name: self._output(row, name, cell) for name, cell in cells.items() if name not in missing
        }
        if missing:
            if any(map(str.strip, cells.values())):
                why = f"{missing[0]} is {cells[missing[0]].strip() or 'empty'}"
                self.warnings.add_row("start rows lack an output", place, why)
            return None
        others = {name: output_value(row.cells[index]) for index, name in self.columns.other_outputs.items()}
        doubts = take_doubts(others)
        if not outputs and all(value is None for value in others.values()):
            return None  # The problem needs no output, so only a recorded one shows that the row was run.
        lists = dict.fromkeys(name for name, value in outputs.items() if isinstance(value, list))
        try:
            return Outcome("ok", clean_outputs(others | outputs, outputs, lists), warnings=doubts)
        except OutputError as error:
            raise StudyError(f"{place}: {error}") from None

    def _failure(self, row: Row, ending: Status, status: str) -> Outcome:
        reason = "marked as failed in the start table"
        # Our own two words need no explanation. Reading any other takes judgement.
        if fold(self.columns.cell(row, "status")) != ending:
            self.warnings.add_row("start rows failed", f"row {row.number}", status)
            reason += f": {status}"
        return Outcome(ending, reason=unmark(self.columns.cell(row, self.columns.reason)) or reason)

    def _output(self, row: Row, name: str, cell: str) -> float | list[float]:
        if name not in self.required and isinstance(items := output_value(cell), list):
            return items
        # An exported flag, such as `converged`, may since have become a constraint.
        if self.columns.exported and cell.lower() in _FLAGS:
            return _FLAGS[cell.lower()]
        try:
            return parse_number(cell, self.styles[name])
        except ValueError as error:
            raise StudyError(f"row {row.number}, {name}: {error}") from None
