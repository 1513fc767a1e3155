"""A reader's `formula`, which makes one value of several columns of each row."""

from collections.abc import Iterable, Sequence

from mpp_dist.formats.formulas.arithmetic import Arithmetic, FormulaError
from mpp_dist.formats.formulas.syntax import parse_formula
from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.pick import Flaw, ReadError

_ARITHMETIC = Arithmetic()


class RowFormula:
    def __init__(self, text: str) -> None:
        self._expression, self.columns, self._ambiguous = parse_formula(text, columns=True)

    def refuse_ambiguous(self, names: Iterable[str], shown: str) -> None:
        """Raise ReadError if the formula has a bare `pi`, and a column has that name too."""
        if self._ambiguous.intersection(names):
            cure = 'write column("pi") for the column, and radians(180) for the constant'
            raise ReadError("bad formula", f"'pi' is a constant, and a column of {shown} too; {cure}")

    def merged(self, tokens: Sequence[str], flaw: Flaw | None) -> tuple[Sequence[str], Flaw | None]:
        """Return a row's tokens with the formula's value in the place of its `columns`, which come first."""
        count = len(self.columns)
        others = tokens[count:]
        if flaw:
            return ["", *others], flaw
        try:
            inputs = dict(zip(self.columns, map(parse_number, tokens[:count]), strict=True))
            return [repr(float(self._expression.compute(inputs, _ARITHMETIC))), *others], None
        except FormulaError as error:
            return ["", *others], ("bad formula", str(error))
        except ValueError as error:
            return ["", *others], ("bad number", str(error))
