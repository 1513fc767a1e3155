"""An entry of the `[outputs]` table: where a number or a list is read, and what it may plausibly be."""

import math
import re
import reprlib
from functools import partial
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, TypeAdapter, model_validator

from mpp_dist.formats.formulas import TrialArithmetic, parse_formula
from mpp_dist.problem.declared import Declared, Number, Whole, suggest
from mpp_dist.study.simulation import Phrase, Text, WorkPath

MAX_REGEX = 1000
MAX_ROWS_BACK = 1_000_000
"""Rows counted from the end are held in memory."""

_READERS = ("path", "regex", "column", "formula")
_ROWS = ("first", "last", "min", "max", "mean", "all")
_BLOCKS = ("first", "last", "all")
_NUMBER = TypeAdapter(Number)


def _pattern(pattern: str) -> str:
    if len(pattern) > MAX_REGEX:
        raise ValueError(f"has {len(pattern):,} characters; the limit is {MAX_REGEX:,}")
    try:
        re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"is not a regular expression: {error}") from None
    return pattern


def _regex(pattern: str) -> str:
    if (groups := re.compile(_pattern(pattern)).groups) != 1:
        raise ValueError(
            rf"has {groups} groups; put one, such as (\S+), round the number, and write others as (?:...)"
        )
    return pattern


def _formula(text: str) -> str:
    expression, columns, _ = parse_formula(text, columns=True)
    if not columns:
        raise ValueError(
            'uses no column; write one as ux, as column(3), or as column("pi") if it is called pi'
        )
    if isinstance(expression.compute(dict.fromkeys(columns, math.nan), TrialArithmetic()), list):
        raise ValueError("gives a list, but a row has one value; take its sum, min or max")
    return text


def _is_count(value: Any) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value != 0


def _column(value: Any) -> Any:
    if not (_is_count(value) or (isinstance(value, str) and value.strip())):
        raise ValueError(
            f"expected a name, or a number counted from 1 (-1 is the last), got {reprlib.repr(value)}"
        )
    return value


def _word_or_count(words: tuple[str, ...], value: Any, least: float = -math.inf) -> Any:
    if isinstance(value, str) and value not in words:
        raise ValueError(f"{reprlib.repr(value)} is not allowed; {suggest(value, words)}")
    if not isinstance(value, str) and not (_is_count(value) and value >= least):
        reach = f", down to {least:,}" if least > -math.inf else ""
        raise ValueError(
            f"expected one of {', '.join(words)}, or a number counted from 1 (-1 is the last{reach}), "
            f"got {reprlib.repr(value)}"
        )
    return value


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return _NUMBER.validate_python(value)
    if not value.strip():
        raise ValueError("is empty; give a number, or the text of the cell")
    return value


class Plausible(Declared):
    """Beyond these limits a value is the solver's nonsense, and the evaluation fails."""

    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("has no limit; give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:.12g}) is above max ({self.max:.12g}); swap them")
        return self


class TableLayout(Declared):
    """Says which lines are a table's rows and what its columns are, so that the reader guesses nothing."""

    rows: Annotated[str, AfterValidator(_pattern)]
    columns: Annotated[list[str], Field(min_length=1)]
    until: Annotated[str, Field(min_length=1), AfterValidator(_pattern)] | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    widths: list[Annotated[Whole, Field(ge=1)]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        labels = sum(name.endswith("...") for name in self.columns)
        if labels > 1:
            raise ValueError('only one name in columns may end in "..."; give widths instead')
        if self.widths is not None and (self.separator or labels):
            raise ValueError('widths fixes every cell; remove separator, and "..." from the columns')
        if self.widths is not None and len(self.widths) != len(self.columns):
            raise ValueError(f"has {len(self.widths)} widths for {len(self.columns)} columns; give one each")
        if self.separator and self.separator in '"\r\n':
            raise ValueError(f"{self.separator!r} can't be a separator; give widths instead")
        return self

    def check_column(self, column: int | str) -> None:
        """Raise ValueError unless exactly one column has this name or number."""
        names = [name.removesuffix("...") for name in self.columns]
        if isinstance(column, int):
            if not 0 < abs(column) <= len(names):
                raise ValueError(f"there is no column {column} among the {len(names)} of table.columns")
        elif column not in names:
            raise ValueError(f"table.columns lacks {column!r}; {suggest(column, names)}")
        elif names.count(column) > 1:
            raise ValueError(f"table.columns has {column!r} more than once; rename the others")


class OutputSource(Declared):
    """Read by `path` (JSON), `regex`, `column` or `formula`, from `file` or else from what was printed.

    An entry with none of the four only sets `plausible` or `optional` for an output from elsewhere.
    """

    file: WorkPath | None = None
    path: Text | None = None
    regex: Annotated[str, AfterValidator(_regex)] | None = None
    column: Annotated[int | str, BeforeValidator(_column)] | None = None
    formula: Annotated[str, AfterValidator(_formula)] | None = None
    table: TableLayout | None = None
    after: Phrase | None = None
    block: Annotated[int | str, BeforeValidator(partial(_word_or_count, _BLOCKS))] | None = None
    where: dict[str, Annotated[float | str, BeforeValidator(_cell)]] | None = None
    row: (
        Annotated[int | str, BeforeValidator(partial(_word_or_count, _ROWS, least=-MAX_ROWS_BACK))] | None
    ) = None
    last: Annotated[Whole, Field(ge=1, le=MAX_ROWS_BACK)] | None = None
    over: Annotated[int | str, BeforeValidator(_column)] | None = None
    absolute: StrictBool | None = None
    factor: Number | None = None
    plausible: Plausible | None = None
    optional: StrictBool | None = None

    @property
    def is_read(self) -> bool:
        return any(getattr(self, key) is not None for key in _READERS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        readers = [key for key in _READERS if getattr(self, key) is not None]
        if len(readers) > 1:
            raise ValueError(f"{' and '.join(readers)} can't stand together; keep one")
        if not readers and (not (keys := set(self.as_table())) or keys - {"plausible", "optional"}):
            raise ValueError("doesn't say how to find the number; add path (for JSON), regex or column")
        if self.path is not None and self.file is None:
            raise ValueError("path is a key inside a JSON file; add file, the file's name")
        for key in ("table", "after", "block", "where", "over"):
            if getattr(self, key) is not None and self.column is None and self.formula is None:
                raise ValueError(f"{key} picks the rows of a table; add column, or remove it")
        if self.table:
            values = parse_formula(self.formula, columns=True).inputs if self.formula else [self.column]
            chosen = [int(key) if key.isdecimal() else key for key in self.where or ()]
            for column in (*values, *chosen, self.over):
                if column is not None:
                    self.table.check_column(column)
        if self.last is not None and self.row not in ("mean", "min", "max"):
            raise ValueError('last = N needs row = "mean", "min" or "max"; add one')
        if self.over is not None and self.row != "mean":
            raise ValueError('over weights a mean; add row = "mean", or remove it')
        if self.factor == 0:
            raise ValueError("factor = 0 would make every value zero; remove it")
        return self
