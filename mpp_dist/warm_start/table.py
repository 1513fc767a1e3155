"""A start table's columns as variables, outputs and statuses, and its rows as designs and outcomes."""

import difflib
import json
import re
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import RESERVED_NAMES, Design, Outcome, Outputs, Status, Value
from mpp_dist.formats.numbers import is_number_cell, number_styles, parse_number
from mpp_dist.formats.spreadsheets import (
    MAX_BYTES,
    Row,
    Sheet,
    check_unit,
    find_columns,
    fold,
    is_missing,
    parse_sheet,
    read_text,
)
from mpp_dist.lists import OUTPUT_PREFIX, flatten
from mpp_dist.outputs import OutputError, clean_outputs
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.variables import OutOfBoundsError
from mpp_dist.results.export import (
    cell_text,
    is_timing_column,
    output_cell,
    output_value,
    reason_column,
    take_doubts,
    unmark,
)
from mpp_dist.results.points import items_among, possible_items
from mpp_dist.study import Study
from mpp_dist.terminal import listing
from mpp_dist.warm_start.cells import (
    ENDINGS,
    ChoiceReader,
    Ending,
    Entry,
    StartWarnings,
    is_varying_flag,
    status_reader,
)

_FLAGS = {"true": 1.0, "false": 0.0}

_SUMMARY = re.compile(r"(?:(?:grand)?total|sum|average|avg|mean|median|std(?:dev)?|stdev)[.:]?")
_EXTREME = re.compile(r"(?:min|max)(?:imum)?[.:]?")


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
        items = (
            item for name in problem.source_outputs for each in possible_items(study, name) for item in each
        )
        names = dict.fromkeys([*problem.flat.variables, *problem.used_outputs, *items])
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
        reader = _RowReader(sheet, problem, outputs, warnings, guessed_encoding, designs_only)
        if designs_only:
            return reader.designs()
        entries = [entry for row in reader.columns.rows if (entry := reader.entry(row))]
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
    has_result = [bool(each.outcome and each.outcome.status in ("ok", "screened")) for each in entries]
    if any(has_result):
        warnings.add(
            "start table has no curves",
            f"it lacks the list {lacking!r}, so its designs are simulated again; "
            "to save those simulations, start from the run's directory",
        )
    return [
        replace(each, outcome=None) if has else each for each, has in zip(entries, has_result, strict=True)
    ]


def _output_columns(problem: Problem, study: Study | None, given: Container[str]) -> list[str]:
    """Return the columns of the outputs that the problem uses. A formula's list has one for each point."""
    lists = {name: items_among(study, name, given) for name in problem.source_outputs}
    lists = {name: items for name, items in lists.items() if name not in problem.output_names}
    items = (item for name in problem.used_outputs for item in lists.get(name) or [name])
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
        sheet: Sheet,
        problem: Problem,
        outputs: Sequence[str],
        warnings: StartWarnings,
        guessed_encoding: bool,
        partial: bool,
    ) -> None:
        self.problem, self.warnings, self.guessed_encoding = problem.flat, warnings, guessed_encoding
        self.outputs, self.required = outputs, set(problem.flat.output_names)
        self.columns = columns = StartColumns(sheet, problem, outputs, warnings, partial=partial)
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
        cut_short = ending not in ("ok", "screened", "unknown") and any(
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
        try:
            outputs = clean_outputs(others | outputs, outputs, lists)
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


def _numbered(heading: str) -> tuple[str, int | None]:
    """Return ("ply", 2) for `ply_2`, `Ply[2]` or `params_ply.2 (deg)`, and no number for another heading."""
    found = re.fullmatch(r"(?:params|values)?(.*?)[.\[(]?(\d{1,9})[\])]?(?:[\[(].*)?", fold(heading[:200]))
    return (found[1], int(found[2])) if found else (heading, None)


class StartColumns:
    """Matches a sheet's headings and units to a problem, or raises StudyError.

    `rows` are the sheet's without its units and totals. `other_outputs` names the columns of our own export
    that hold outputs with no role in the problem. A `partial` sheet needs a column for only one variable.
    """

    def __init__(
        self,
        sheet: Sheet,
        problem: Problem,
        outputs: Sequence[str],
        warnings: StartWarnings,
        *,
        partial: bool,
    ) -> None:
        self._header, self._problem, self._outputs = sheet.header, problem.flat, outputs
        self._named = [*self._problem.variables, *self._outputs]
        self.reason = reason_column(self._problem)
        self._columns = find_columns(sheet.header, dict.fromkeys([*self._named, "status", self.reason]))
        self.exported = tuple(sheet.header[: len(RESERVED_NAMES)]) == RESERVED_NAMES
        # Formulas are computed anew, so their columns are passed over where that is possible.
        formulas = {column for name in problem.computed_names for column in problem.columns(name)}
        formulas = formulas if self._has_outputs else set(problem.exact_names)
        self._formulas = {index for index, heading in enumerate(sheet.header) if unmark(heading) in formulas}
        known = {column.index for column in self._columns.values()} | self._formulas
        first = min((self._columns[name].index for name in self._named if self.has(name)), default=0)
        known |= {
            i for i, heading in enumerate(sheet.header[:first]) if self.exported and is_timing_column(heading)
        }
        unknown = {
            index: unmark(heading)
            for index, heading in enumerate(sheet.header)
            if index not in known and heading.strip() and fold(heading) not in RESERVED_NAMES
        }
        self._check_names(list(unknown.values()), partial and any(map(self.has, self._problem.variables)))
        self.numeric = [name for name in self._named if self._holds_numbers(name)]
        self.rows = self._without_totals(self._without_units(sheet.rows, warnings), warnings)
        self.other_outputs = self._other_outputs(unknown)
        self._statuses = {
            index: reader
            for index, heading in self._possible_statuses().items()
            if (reader := status_reader(heading, (row.cells[index] for row in self.rows)))
        }
        used = {*self.other_outputs, *self._statuses}
        if ignored := [repr(heading[:40]) for index, heading in unknown.items() if index not in used]:
            warnings.add(
                "start columns ignored",
                f"columns that the problem doesn't name are ignored: {listing(ignored)}; "
                "rename one that is a variable, an output or a status",
            )
        unused = (index for index in unknown if index not in used and self._has_outputs)
        if flags := [repr(unknown[i][:40]) for i in unused if is_varying_flag(r.cells[i] for r in self.rows)]:
            warnings.add(
                "start columns ignored",
                f"if true or false under {listing(flags)} marks a simulation that failed or didn't finish, "
                "its outputs were taken for a result, so name that column `failed` or `finished`",
            )

    @property
    def _has_outputs(self) -> bool:
        return any(name in self._columns for name in self._outputs)

    def has(self, name: str) -> bool:
        return name in self._columns

    def cell(self, row: Row, name: str) -> str:
        return row.cells[self._columns[name].index] if name in self._columns else ""

    def ending(self, row: Row) -> tuple[Ending, str]:
        """Return how the row's simulation ended, by the worst of its statuses, and the cell that says so."""
        endings = {index: read(row.cells[index]) for index, read in self._statuses.items()}
        worst = min(endings, key=lambda index: ENDINGS.index(endings[index]), default=None)
        if worst is None:
            return "ok", ""
        heading = self._header[worst].strip()[:40] or f"column {worst + 1}"
        return endings[worst], f"{heading} is {row.cells[worst].strip()[:80]!r}"

    def _possible_statuses(self) -> dict[int, str]:
        """Return the headings of the columns that have no other use, even those with an empty heading."""
        status = self._columns.get("status")
        names = [*self._named, self.reason] if status else self._named
        used = {self._columns[name].index for name in names if name in self._columns}
        used |= {*self.other_outputs, *self._formulas}
        headings = {index: heading for index, heading in enumerate(self._header) if index not in used}
        return headings | ({status.index: "status"} if status else {})

    def _check_names(self, unknown: list[str], partial: bool) -> None:
        for name in self._named if self._has_outputs and not partial else self._problem.variables:
            if name in self._columns:
                continue
            self._refuse_count_from_zero(name, unknown)
            near = difflib.get_close_matches(name, [heading[:200] for heading in unknown], n=1)
            if partial and not near:
                continue
            fix = f"if {near[0]!r} is it, rename that column" if near else "add it"
            if name in self._problem.variables:
                raise StudyError(f"has no column for the variable {name!r}; {fix}")
            raise StudyError(
                f"has no column for the output {name!r}; {fix}, "
                "or remove the other outputs' columns to have every row simulated"
            )
        for name, column in self._columns.items():
            self._check_unit(name, column.unit, "the header")

    def _refuse_count_from_zero(self, missing: str, unknown: list[str]) -> None:
        """Refuse columns such as x0, x1, x2 for x1, x2, x3. Renaming only one would put all out of place."""
        stem, number = _numbered(missing)
        for heading in unknown if number else ():
            if _numbered(heading) == (stem, 0):
                last = max(n for name in self._named for each, n in [_numbered(name)] if each == stem and n)
                prefix = re.sub(r"\d+$", "", missing)
                raise StudyError(
                    f"has a column {heading!r}, but the study counts from 1, as {prefix}1 to {prefix}{last}; "
                    f"raise the number of every such column by one, so that {heading!r} becomes '{prefix}1'"
                )

    def _check_unit(self, name: str, unit: str | None, where: str) -> None:
        check_unit(name, unit, self._problem.unit(name), where)

    def _other_outputs(self, unknown: dict[int, str]) -> dict[int, str]:
        outputs = [self._columns[name].index for name in self._outputs if name in self._columns]
        if not self._outputs:
            outputs = [max(self._columns[name].index for name in filter(self.has, self._problem.variables))]
        first = min([*outputs, *self._formulas]) if self.exported and outputs else len(self._header)
        taken = {*RESERVED_NAMES, *self._problem.variables, self.reason}
        return {
            index: name if (name := heading.removeprefix(OUTPUT_PREFIX)) in taken else heading
            for index, heading in unknown.items()
            if index > first
        }

    def _holds_numbers(self, name: str) -> bool:
        variable = self._problem.variables.get(name)
        if isinstance(variable, Choice):
            return not any(isinstance(choice, str | bool) for choice in variable.choices)
        return name in self._columns

    def _without_units(self, rows: list[Row], warnings: StartWarnings) -> list[Row]:
        """Drop a first row of units, which has no number where numbers belong, and at least one unit."""
        cells = {name: self.cell(row, name) for row in rows[:1] for name in self.numeric}
        variables = [cell for name, cell in cells.items() if name in self._problem.variables]
        # "20 mm" is a bad number, and "1/s" a unit.
        if not variables or any(
            is_number_cell(cell) or is_number_cell(cell.strip().partition(" ")[0]) for cell in cells.values()
        ):
            return rows
        if all(is_missing(cell) and cell.strip() != "-" for cell in variables):
            return rows
        for name, cell in cells.items():
            self._check_unit(name, cell, f"row {rows[0].number}")
        units = listing([repr(cell[:20]) for cell in cells.values() if cell])
        warnings.add(
            "start row of units",
            f"row {rows[0].number} is taken for a row of units and skipped: {units}; "
            "correct it if it is a design",
        )
        return rows[1:]

    def _without_totals(self, rows: list[Row], warnings: StartWarnings) -> list[Row]:
        """Drop the rows at the end that are labelled as a sum or a mean, whose numbers are no design's."""
        variables = filter(self.has, self._problem.variables)
        choices = {self._columns[name].index for name in variables if name not in self.numeric}

        def label(row: Row) -> str:
            first = next((index for index, cell in enumerate(row.cells) if cell.strip()), None)
            return "" if first is None or first in choices else fold(row.cells[first])

        end = len(rows)
        while end and (_SUMMARY.fullmatch(word := label(rows[end - 1])) or _EXTREME.fullmatch(word)):
            end -= 1
        # By themselves, "min" and "max" may well name two designs.
        if not end or not any(_SUMMARY.fullmatch(label(row)) for row in rows[end:]):
            return rows
        for row in rows[end:]:
            warnings.add_row("start rows of totals", f"row {row.number}", label(row))
        return rows[:end]
