"""Numbers and choices from a spreadsheet's cells. What could mean two things is refused, never guessed."""

import math
import re
import reprlib
from collections.abc import Iterable, Mapping

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Value, round_real
from mpp_dist.formats.spreadsheets import fold
from mpp_dist.problem.declared import suggest
from mpp_dist.run.export import cell_text, unmark

_Mark = tuple[str, str]
"""The group of `_FORMS` that a point or comma stood in, and which of the two it was."""

_MAX_NUMBER = 400
# Unicode's own normalisation would turn 10² into 102, so only these are replaced.
_TYPOGRAPHY = str.maketrans("０１２３４５６７８９．，＋－−–\xa0\u202f\u2009’", "0123456789.,+---   '")
_NO_VALUE = re.compile(r"|-+|—|[+-]?(nan|inf|infinity)|n/?a|none|null|#[a-z][a-z/0]*[!?]?", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
# Nearly every cell is like this, and needs no second reading: unlike 1.234, it can't be in thousands.
_PLAIN = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d{1,20}\.\d{1,30}(?:e[+-]?\d\d?)?", re.ASCII)
_FORMS = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:(?P<mark>[{mark}])(?P<fraction>\d*))?(?(group)|(?:[eEdD](?P<exponent>[+-]?\d+))?)",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def is_missing(cell: str) -> bool:
    """Empty, or one of the ways in which programs write that they have no finite number."""
    return _NO_VALUE.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def _readings(cell: str) -> dict[str, re.Match[str]]:
    """The cell as a number, by each decimal mark under which it is one."""
    text = unmark(cell.strip()).translate(_TYPOGRAPHY)
    if len(text) > _MAX_NUMBER:
        return {}
    matches = {mark: form.fullmatch(text) for mark, form in _FORMS.items()}
    return {mark: match for mark, match in matches.items() if match and (match["whole"] or match["fraction"])}


def number_readers(columns: Mapping[str, Iterable[str]], separator: str) -> dict[str, "Numbers"]:
    """A reader for each column. One whose own cells show no convention follows the rest of the file."""
    shown = {name: _marks(cells) for name, cells in columns.items()}
    everywhere: set[_Mark] = set().union(*shown.values())
    return {name: Numbers(marks or everywhere, separator) for name, marks in shown.items()}


def _marks(cells: Iterable[str]) -> set[_Mark]:
    """How points and commas are used in the cells that have only one reading."""
    marks = set()
    for cell in cells:
        if _PLAIN.fullmatch(cell):
            marks.add(("mark", "."))
        elif len(readings := _readings(cell)) == 1:
            (match,) = readings.values()
            marks |= {(role, match[role]) for role in ("mark", "group") if match[role] in _OTHER}
    return marks


class Numbers:
    """Reads one column. Whether 1,234 is about one or a thousand depends on the `marks` seen near it."""

    def __init__(self, marks: set[_Mark], separator: str) -> None:
        self._usual = "," if separator == ";" else "."
        self._decimal_marks = {mark for role, mark in marks if role == "mark"}
        self._group_marks = {mark for role, mark in marks if role == "group"}

    def read(self, cell: str) -> float:
        if _PLAIN.fullmatch(cell):
            return float(cell)
        readings = _readings(cell)
        if not readings:
            raise StudyError(
                f"{reprlib.repr(cell)} is not a number; write it plainly, like -1234.5 or 1.2e-3"
            )
        values = {mark: _value(match) for mark, match in readings.items()}
        value = values[self._decimal_mark(cell)] if len(set(values.values())) > 1 else values.popitem()[1]
        if not math.isfinite(value):
            raise StudyError(f"{reprlib.repr(cell)} is too large for a number; correct it")
        return value

    def _decimal_mark(self, cell: str) -> str:
        mark = "." if "." in cell.translate(_TYPOGRAPHY) else ","
        other = _OTHER[mark]
        if mark in self._group_marks and mark not in self._decimal_marks:
            return other
        supported = mark in self._decimal_marks or other in self._group_marks or mark == self._usual
        if supported and mark not in self._group_marks and other not in self._decimal_marks:
            return mark
        text = cell.strip()
        raise StudyError(
            f"{text!r} could have a decimal mark or a thousands separator; "
            f"write {text}0 or {text.replace(mark, '')}, or save the file without thousands separators"
        )


def _value(match: re.Match[str]) -> float:
    whole = match["whole"].replace(match["group"] or " ", "")
    return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{match['exponent'] or 0}")


class Choices:
    """Reads one variable's choices: as exported, else as typed, else in any form that fits only one."""

    def __init__(self, choices: Iterable[Value], numbers: Numbers) -> None:
        self._numbers = numbers
        self._exported = {cell_text(choice): choice for choice in choices}
        self._typed = {str(choice): choice for choice in self._exported.values()}
        self._alike: dict[str | float, list[Value]] = {}
        for text, choice in self._typed.items():
            self._alike.setdefault(fold(text), []).append(choice)
            # A spreadsheet saves the text "0012" as 12.
            if match := _readings(text).get("."):
                self._alike.setdefault(round_real(_value(match)), []).append(choice)

    def read(self, cell: str) -> Value:
        if cell in self._exported and not is_number(cell):
            return self._exported[cell]
        text = unmark(cell.strip())
        for form in (cell, unmark(cell), text):
            if isinstance(self._typed.get(form), str):
                return self._typed[form]
        fits = self._fits(text)
        if len(fits) > 1:
            raise StudyError(f"{cell!r} could be the choice {fits[0]!r} or {fits[1]!r}; write it exactly")
        if not fits:
            raise StudyError(f"{reprlib.repr(cell)} is not one of its choices; {suggest(text, self._typed)}")
        return fits[0]

    def _fits(self, text: str) -> list[Value]:
        fits = self._alike.get(round_real(self._numbers.read(text)) if is_number(text) else fold(text), [])
        return [choice for choice in fits if str(choice) == text] or fits
