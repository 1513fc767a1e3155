"""Formats and prints text for a terminal or a batch job's log."""

import contextlib
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

# These are the control characters except tab and line feed, the marks of text direction, and surrogates.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """Return the text with control characters escaped, so that a solver's log can't control the terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text).replace("\r\n", "\n"))


def say(text: object) -> None:
    """Print to stderr, ignoring errors, since a closed terminal or a full log must not stop a run."""
    with contextlib.suppress(OSError, ValueError):
        print(plain(text), file=sys.stderr, flush=True)


def number(value: Any) -> str:
    """Format a value for display, with six significant digits. `mpp export` gives every digit."""
    if value is None:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Figure(str):
    """A number that is already formatted, which `table` aligns as a number."""

    __slots__ = ()


def apart(values: Sequence[float], digits: int = 6) -> list[Figure]:
    """Format numbers that are compared, with more than `digits` digits if their spread needs them to show."""
    size, spread = max(map(abs, values)), max(values) - min(values)
    if 0 < spread < size:
        digits = min(max(digits, math.ceil(math.log10(size / spread)) + 2), 12)
    return [Figure(f"{value:.{digits}g}") for value in values]


def listing(items: Sequence[object], most: int = 10) -> str:
    """Return "a, b, c", or the first `most` items and "and 3 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def shortened(text: str, most: int) -> str:
    """Cut a long text in the middle, since a failure's reason ends with the solver's own words."""
    return text if len(text) <= most else f"{text[: most // 2 - 3]} ... {text[-(most // 2 - 2) :]}"


def counted(amount: float, noun: str) -> str:
    """Return "1 simulation" or "2,000 simulations"."""
    return f"{round(amount, 2):,.15g} {noun}{'' if amount == 1 else 's'}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return the rows in aligned columns, with numbers on the right and text on the left."""
    body = [list(row) for row in rows]
    numeric = [any(isinstance(row[i], int | float | Figure) for row in body) for i in range(len(header))]
    cells = [[plain(number(value)).replace("\n", " ") for value in row] for row in [list(header), *body]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    )
