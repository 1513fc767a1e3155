"""Numbers as C and Fortran print them."""

import math
import re
import reprlib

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


def parse_number(token: str) -> float:
    """The finite number that the whole token spells. The ValueError quotes the token and says what it is.

    >>> parse_number("1.5D+03"), parse_number("-1.008838-111")
    (1500.0, -1.008838e-111)
    """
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
