"""Numbers as solvers print them and spreadsheets save them. What could mean two things is refused."""

import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

MAX_NUMBER = 400
"""Characters: enough for the largest float printed without an exponent."""

MANTISSA = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
NOT_FINITE = r"(?i:nan(?:q|s|\([\w]*\))?|inf(?:inity)?|1\.#\w+)"
OVERFLOW = r"\*{3,}"
"""Fortran fills a field with stars when the number doesn't fit."""

# Fortran drops the E of a three-digit exponent. Its mantissa always has a point, which tells it from a range.
_NUMBER = re.compile(
    rf"([-+]?{MANTISSA})(?:[eEdDqQ]([-+]?[0-9]+))?|([-+]?(?=[0-9]*\.){MANTISSA})([-+][0-9]{{3}})"
)
_NUMERIC = re.compile(rf"[-+−(]?(?:\.?[0-9]|{NOT_FINITE}$)|\*+(?:$|[-+.0-9])")

# Unicode's own normalisation would turn 10² into 102, so only these are replaced.
_TYPOGRAPHY = str.maketrans("０１２３４５６７８９．，＋－−–\xa0\u202f\u2009’", "0123456789.,+---   '")
_OTHER_MARK = {".": ",", ",": "."}
# Nearly every cell is like this, and needs no second reading: unlike 1.234, it can't be in thousands.
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{0,30})?(?:[eE][-+]?[0-9]{1,2})?")
_PLAIN_CELL = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d{1,20}\.\d{1,30}(?:e[+-]?\d\d?)?", re.ASCII)
_CELL_FORMS = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:(?P<decimal>[{mark}])(?P<fraction>\d*))?(?(group)|(?:[eEdD](?P<exponent>[+-]?\d+))?)",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}

_Use = tuple[str, str]
"""A role, "decimal" or "group", and the point or comma that was seen in it."""


@dataclass(frozen=True)
class NumberStyle:
    """How a spreadsheet's column uses points and commas, which decides whether 1,234 is about one.

    `usual` is the decimal mark to assume unless the uses that were `seen` speak against it.
    """

    usual: str
    seen: frozenset[_Use] = frozenset()

    def to_c(self, cell: str) -> str:
        """Return the cell's number as C would write it, or raise ValueError."""
        spellings = {mark: _c_spelling(match) for mark, match in _cell_readings(cell).items()}
        if not spellings:
            raise ValueError(
                f"{reprlib.repr(cell)} is not a number; write it plainly, like -1234.5 or 1.2e-3"
            )
        if len(set(spellings.values())) == 1:
            return spellings.popitem()[1]
        mark = "." if "." in cell.translate(_TYPOGRAPHY) else ","
        other = _OTHER_MARK[mark]
        if ("group", mark) in self.seen and ("decimal", mark) not in self.seen:
            return spellings[other]
        supported = mark == self.usual or self.seen & {("decimal", mark), ("group", other)}
        if supported and not self.seen & {("group", mark), ("decimal", other)}:
            return spellings[mark]
        text = cell.strip()
        raise ValueError(
            f"{text!r} could have a decimal mark or a thousands separator; "
            f"write {text}0 or {text.replace(mark, '')}, or save the file without thousands separators"
        )


def parse_number(token: str, style: NumberStyle | None = None) -> float:
    """Return the finite number that the whole token spells, or raise a ValueError that quotes the token.

    Without a `style` the token is a solver's, as C or Fortran prints it, and a comma is refused.

    >>> parse_number("1.5D+03"), parse_number("-1.008838-111"), parse_number("1.234,5", NumberStyle(","))
    (1500.0, -1.008838e-111, 1234.5)
    """
    if style is not None:
        if math.isfinite(value := float(token if _PLAIN_CELL.fullmatch(token) else style.to_c(token))):
            return value
        raise ValueError(f"{reprlib.repr(token)} is too large for a number; correct it")
    if _PLAIN_NUMBER.fullmatch(token):
        return float(token)
    text = token.strip().replace("−", "-")
    found = _NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER else None
    if found and math.isfinite(value := float(f"{found[1] or found[3]}e{found[2] or found[4] or 0}")):
        return value
    if found or re.fullmatch(f"[-+]?{NOT_FINITE}", text):
        kind = "is not finite"
    elif "**" in text:
        kind = "overflowed its Fortran format"
    elif re.fullmatch(r"[-+]?[0-9.]+,[0-9,.]+(?:[eE][-+]?[0-9]+)?", text[:MAX_NUMBER]):
        kind = "has a comma, which may mark decimals or thousands; set LC_ALL to C in simulation.env"
    else:
        kind = "is not a number"
    raise ValueError(f"{reprlib.repr(token)} {kind}")


def looks_numeric(token: str) -> bool:
    """Whether the token stands for a number, be it a bad one."""
    return _NUMERIC.match(token) is not None


def same_format(token: str, other: str) -> bool:
    """Whether two numbers end alike. If a solver's last one doesn't end like the one before, it was cut."""
    return _ending(token) == _ending(other)


def _ending(token: str) -> str:
    digits = re.sub("[0-9]", "0", token).replace("-", "+").lstrip("+")
    return digits[digits.index(".") :] if "." in digits else digits


def is_number_cell(cell: str) -> bool:
    """Whether a spreadsheet's cell is a number in any style."""
    return bool(_cell_readings(cell))


def number_styles(columns: Mapping[str, Iterable[str]], usual: str) -> dict[str, NumberStyle]:
    """Return each column's style. One whose own cells show none follows the rest of the file."""
    seen = {name: _uses(cells) for name, cells in columns.items()}
    everywhere: frozenset[_Use] = frozenset().union(*seen.values())
    return {name: NumberStyle(usual, uses or everywhere) for name, uses in seen.items()}


def _uses(cells: Iterable[str]) -> frozenset[_Use]:
    """Return how points and commas are used in the cells that have only one reading."""
    uses = set()
    for cell in cells:
        if _PLAIN_CELL.fullmatch(cell):
            uses.add(("decimal", "."))
        elif len(readings := _cell_readings(cell)) == 1:
            (match,) = readings.values()
            uses |= {(role, match[role]) for role in ("decimal", "group") if match[role] in _OTHER_MARK}
    return frozenset(uses)


def _cell_readings(cell: str) -> dict[str, re.Match[str]]:
    """Return the cell's parts by each decimal mark under which it is a number."""
    # A spreadsheet puts an apostrophe before a number that it holds as text.
    text = cell.strip().removeprefix("'").translate(_TYPOGRAPHY)
    if len(text) > MAX_NUMBER:
        return {}
    matches = {mark: form.fullmatch(text) for mark, form in _CELL_FORMS.items()}
    return {mark: match for mark, match in matches.items() if match and (match["whole"] or match["fraction"])}


def _c_spelling(match: re.Match[str]) -> str:
    whole = match["whole"].replace(match["group"] or " ", "")
    return f"{match['sign']}{whole}.{match['fraction'] or 0}e{match['exponent'] or 0}"
