"""Reads a start table's rows as designs and outcomes."""

import json
import re
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Outcome, Outputs, Status, Value, round_real
from mpp_dist.formats.numbers import number_styles, parse_number
from mpp_dist.formats.spreadsheets import (
    MAX_BYTES,
    Row,
    Sheet,
    find_columns,
    fold,
    is_missing,
    parse_sheet,
    read_text,
)
from mpp_dist.lists import flatten
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.tables.conditions import idle_values
from mpp_dist.problem.variables import OutOfBoundsError
from mpp_dist.results.export import (
    cell_text,
    output_cell,
    output_value,
    take_doubts,
    unmark,
)
from mpp_dist.results.points import items_among, possible_items
from mpp_dist.study import Study
from mpp_dist.study.stage_outputs import error_outputs
from mpp_dist.warm_start.cells import (
    ChoiceReader,
    Ending,
)
from mpp_dist.warm_start.columns import StartColumns
from mpp_dist.warm_start.entries import Entry, StartWarnings, admit_built, warn_of_means

_FLAGS = {"true": 1.0, "false": 0.0}


def read_table(
    path: Path,
    problem: Problem,
    warnings: StartWarnings,
    *,
    designs_only: bool = False,
    study: Study | None = None,
) -> list[Entry]:
    """Return the flat entries of a CSV or JSON file, in its order. The caller's errors name the file.

    With `designs_only`, outcomes are not read, variables may have no column, and a value that lies outside
    its variable is an error. The `study` says which outputs have a column for each point.
    """
    text, guessed_encoding = read_text(path)
    if not text.strip():
        raise StudyError("is empty; it needs a header with the variables' names, and a row for each design")
    try:
        others = (*problem.source_outputs, *error_outputs(problem))
        items = (item for name in others for each in possible_items(study, name) for item in each)
        outputs = [*problem.used_outputs, *error_outputs(problem), *items]
        names = dict.fromkeys([*problem.flat.variables, *problem.uncertain, *outputs])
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
        given = find_columns(sheet.header, names)
        outputs = _output_columns(problem, study, given)
        of_curves = problem.sources(problem.measured_curves)
        lacking = [name for name in outputs if name in of_curves and name not in given]
        outputs = [name for name in outputs if name not in lacking]
        columns = StartColumns(sheet, problem, outputs, warnings, partial=designs_only, study=study)
        reader = _RowReader(columns, problem, outputs, warnings, sheet.separator, guessed_encoding)
        if designs_only:
            return reader.designs()
        entries = [entry for row in columns.rows if (entry := reader.entry(row))]
        if columns.has_estimates:
            warnings.add(
                "start table has estimates",
                "its outputs are estimates and not results, so its designs are simulated again; to save "
                "those simulations, start from the run's directory, or from `mpp export DIR --all`",
            )
        if any(entry.outcome for entry in entries):
            unstated = {name: mean for name, mean in problem.nominal_inputs.items() if not columns.has(name)}
            warn_of_means(unstated, warnings)
        return _without_results(entries, lacking[0], warnings) if lacking else entries
    except StudyError as error:
        if not guessed_encoding or str(error).isascii():
            raise
        raise StudyError(
            f"{error}\nThe file's encoding is not UTF-8, so it was read as cp1252; "
            "if that is wrong, save it as CSV UTF-8"
        ) from None


def _without_results(entries: list[Entry], lacking: str, warnings: StartWarnings) -> list[Entry]:
    """Return the entries of a table that lacks a curve. Its misfits may be those to other measurements."""
    if any(each.has_result for each in entries):
        warnings.add(
            "start table has no curves",
            f"it lacks the list {lacking!r}, so its designs are simulated again; "
            "to save those simulations, start from the run's directory",
        )
    return [replace(each, outcome=None) if each.has_result else each for each in entries]


def _output_columns(problem: Problem, study: Study | None, given: Container[str]) -> list[str]:
    """Return the columns of the outputs that the problem uses. A formula's list has one for each point."""
    errors = error_outputs(problem)
    lists = {name: items_among(study, name, given) for name in (*problem.source_outputs, *errors)}
    lists = {name: items for name, items in lists.items() if name not in problem.output_names}
    items = (item for name in (*problem.used_outputs, *errors) for item in lists.get(name) or [name])
    return list(dict.fromkeys(column for item in items for column in problem.columns(item)))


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
        self,
        columns: StartColumns,
        problem: Problem,
        outputs: Sequence[str],
        warnings: StartWarnings,
        separator: str,
        guessed_encoding: bool,
    ) -> None:
        self.problem, self.warnings, self.guessed_encoding = problem.flat, warnings, guessed_encoding
        self.outputs, self.required = outputs, set(problem.flat.output_names)
        self.columns, self._declared = columns, problem
        self.inputs = [*problem.deciding_order, *filter(columns.has, problem.uncertain)]
        cells = {
            name: [columns.cell(row, name) for row in columns.rows] if name in columns.numeric else []
            for name in (*self.inputs, *self.outputs)
        }
        self.styles = number_styles(cells, usual="," if separator == ";" else ".")
        self.choices = {
            name: ChoiceReader(variable.choices, self.styles[name])
            for name, variable in problem.flat.variables.items()
            if isinstance(variable, Choice)
        }

    def designs(self) -> list[Entry]:
        """Return each row's values of the variables that have a column."""
        columns, entries = self.columns, []
        names = list(filter(columns.has, self.inputs))
        for row in columns.rows:
            design: Design = {}
            for name in names:
                if idle := self._idle(name, design):
                    design |= idle
                    continue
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
        cut_short = ending not in ("ok", "screened", "unknown") and any(
            not self.columns.cell(row, name)
            if name in self.choices
            else is_missing(self.columns.cell(row, name))
            for name in self.problem.variables
            if name not in self._declared.conditions
        )
        # Simulating a design that was stopped for looking poor would only spend the budget.
        if ending == "abandoned" or cut_short:
            self.warnings.add_row("start rows unfinished", place, f"{status}, so it is left out")
            return None
        if self.columns.is_lost_copy(row):
            self.warnings.add_row("start rows scattered", place)
            return None
        has_run = ending in ("failed", "timeout") or any(
            not is_missing(self.columns.cell(row, name)) for name in self.outputs
        )
        if (design := self._design(row, has_run=has_run)) is None:
            return None
        outcome = None if self.columns.has_estimates else self._outcome(row, ending, status)
        return Entry(place, design, outcome, *self.columns.level(row))

    def _design(self, row: Row, *, has_run: bool) -> Design | None:
        design: Design = {}
        outside: list[str] = []
        for name in self.inputs:
            if idle := self._idle(name, design):
                design |= idle
                continue
            if outside and name in self._declared.conditions:
                continue  # The row is left out, and may rightly have no value here.
            try:
                design[name] = self._value(name, self.columns.cell(row, name), has_run=has_run)
            except ValueError as error:
                garbled = self.guessed_encoding and not str(error).isascii()
                if garbled or not isinstance(error, OutOfBoundsError):
                    raise StudyError(f"row {row.number}, {name}: {error}") from None
                outside.append(f"{name}: {error}")
        if outside:
            self.warnings.add_row("start rows out of bounds", f"row {row.number}", outside[0])
            return None
        return dict.fromkeys(self.problem.variables) | self.problem.nominal_inputs | design

    def _idle(self, name: str, design: Design) -> Design:
        """Return the variable's first value if the row breaks its `when`, whatever its own cell holds."""
        return idle_values(self._declared, design, self._declared.conditions.keys() & {name})

    def _value(self, name: str, cell: str, *, has_run: bool = False) -> Value:
        variable = self.problem.variables.get(name)
        if not cell:
            raise ValueError("is empty; fill it in, or delete the row")
        if isinstance(variable, Choice):
            return self.choices[name].read(cell)
        number = parse_number(cell, self.styles[name])
        if variable is None:
            return round_real(number)
        return admit_built(variable, number) if has_run else variable.admit(number)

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
        if missing and ending != "screened":
            if any(map(str.strip, cells.values())):
                why = f"{missing[0]} is {cells[missing[0]].strip() or 'empty'}"
                self.warnings.add_row("start rows lack an output", place, why)
            return None
        others = {name: output_value(row.cells[index]) for index, name in self.columns.other_outputs.items()}
        doubts = take_doubts(others)
        if ending == "ok" and not outputs and all(value is None for value in others.values()):
            return None  # The problem needs no output, so only a recorded one shows that the row was run.
        lists = dict.fromkeys(name for name, value in outputs.items() if isinstance(value, list))
        gradients = self.columns.gradients(row)
        try:
            outputs = clean_outputs(others | gradients | outputs, outputs, lists, gradients)
        except OutputError as error:
            raise StudyError(f"{place}: {error}") from None
        if ending == "ok":
            return Outcome("ok", outputs, warnings=doubts)
        known = {name: value for name, value in outputs.items() if value is not None}
        return Outcome("screened", known, warnings=doubts)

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
