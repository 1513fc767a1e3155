"""A variable's choices as they come back from a spreadsheet."""

import difflib
import re
import reprlib
from collections.abc import Iterable
from contextlib import suppress

from mpp_dist.evaluation import Value, round_real
from mpp_dist.formats.numbers import NumberStyle, is_number_cell, parse_number
from mpp_dist.formats.spreadsheets import fold
from mpp_dist.problem.variables import OutOfBoundsError
from mpp_dist.results.export import cell_text, unmark


class ChoiceReader:
    """Reads one variable's choices: as exported, else as typed, else in any form that fits only one."""

    def __init__(self, choices: Iterable[Value], style: NumberStyle) -> None:
        self._style = style
        self._exported = {cell_text(choice): choice for choice in choices}
        self._typed = {str(choice): choice for choice in self._exported.values()}
        self._alike: dict[str | float, list[Value]] = {}
        for text, choice in self._typed.items():
            self._alike.setdefault(fold(text), []).append(choice)
            # A spreadsheet saves the text "0012" as 12.
            with suppress(ValueError):
                self._alike.setdefault(round_real(parse_number(text)), []).append(choice)

    def read(self, cell: str) -> Value:
        """Return the choice. A cell that is misspelt or fits two raises ValueError."""
        if cell in self._exported and not is_number_cell(cell):
            return self._exported[cell]
        text = unmark(cell.strip())
        for form in (cell, unmark(cell), text):
            if isinstance(self._typed.get(form), str):
                return self._typed[form]
        key = round_real(parse_number(text, self._style)) if is_number_cell(text) else fold(text)
        alike = self._alike.get(key, [])
        fits = [choice for choice in alike if str(choice) == text] or alike
        if len(fits) > 1:
            raise ValueError(f"{cell!r} could be the choice {fits[0]!r} or {fits[1]!r}; write it exactly")
        if fits:
            return fits[0]
        fault = f"{reprlib.repr(cell)} is not one of its choices"
        # Other digits, as in NACA0015 beside NACA0012, make another choice and not a slip.
        words = {fold(typed): typed for typed in self._typed if _digits(typed) == _digits(text)}
        if isinstance(key, str) and (near := difflib.get_close_matches(key[:100], words, n=1, cutoff=0.8)):
            raise ValueError(f"{fault}; did you mean {words[near[0]]!r}? Correct it, or delete the row")
        raise OutOfBoundsError(fault)


def _digits(text: str) -> list[str]:
    return re.findall(r"\d+", text)
