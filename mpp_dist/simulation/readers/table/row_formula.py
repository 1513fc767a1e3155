"""A reader's `formula`, which makes one value of several columns of each row."""

from collections.abc import Sequence

from mpp_dist.formats.formulas.arithmetic import Arithmetic, FormulaError
from mpp_dist.formats.formulas.syntax import parse_formula
from mpp_dist.formats.numbers import parse_number
from mpp_dist.simulation.readers.pick import Flaw

_ARITHMETIC = Arithmetic()


class RowFormula:
    def __init__(self, text: str) -> None:
        self._expression, self.columns, self.ambiguous = parse_formula(text, columns=True)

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
