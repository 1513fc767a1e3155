"""Writing a header and rows as different programs do. Nothing here knows how the reader works."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

Cell = str | tuple[str, ...]
"""A tuple is a vector or a complex pair."""
Writer = Callable[[list[str], list[list[Cell]], Random], tuple[list[str], list[str]]]
"""Takes names and rows, and returns the lines of the heading and one line for each row."""


@dataclass(frozen=True)
class Style:
    """A way to write a table, and what it can hold without becoming unreadable even to a person."""

    write: Writer
    odd_names: bool = False
    text: bool = True
    vector_size: int = 0
    short_rows: bool = False


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"({' '.join(cell)})"


def _padded(names: list[str], rows: list[list[Cell]], random: Random, gap: int) -> list[list[str]]:
    grid = [names, *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) + gap for column in zip(*grid, strict=True)]
    pad = random.choice([str.rjust, str.ljust])
    return [[pad(cell, width) for cell, width in zip(row, widths, strict=True)] for row in grid]


def _spaces(names: list[str], rows: list[list[Cell]], random: Random) -> tuple[list[str], list[str]]:
    mark = random.choice(["", "", "# ", "#", "% "])
    return [mark + " ".join(names)], [" ".join(map(_text, row)) for row in rows]


def _aligned(names: list[str], rows: list[list[Cell]], random: Random) -> tuple[list[str], list[str]]:
    header, *lines = map("".join, _padded(names, rows, random, random.randint(2, 5)))
    return [header, *random.choice([[], ["-" * len(header)], [""]])], lines


def _boxed(names: list[str], rows: list[list[Cell]], random: Random) -> tuple[list[str], list[str]]:
    edge = random.choice(["|", "|", ""])
    header, *lines = (edge + "|".join(row) + edge for row in _padded(names, rows, random, 1))
    return [header, "+" + "-" * len(header) + "+"], lines


def _openfoam(names: list[str], rows: list[list[Cell]], _: Random) -> tuple[list[str], list[str]]:
    header = "# " + "\t".join(name.ljust(14) for name in names)
    return [header], ["\t".join(_text(cell).ljust(16) for cell in row) for row in rows]


def _ngspice(names: list[str], rows: list[list[Cell]], _: Random) -> tuple[list[str], list[str]]:
    lines = [
        "".join((cell if isinstance(cell, str) else ",\t".join(cell)) + "\t" for cell in row) for row in rows
    ]
    return ["".join(f"{name:15} " for name in names), "-" * 80], lines


def _tecplot(names: list[str], rows: list[list[Cell]], random: Random) -> tuple[list[str], list[str]]:
    header = "VARIABLES = " + random.choice([", ", ",", " ", "\n"]).join(f'"{name}"' for name in names)
    gap = random.choice([" ", "\t", ", "])
    return [*header.split("\n"), f'ZONE T="wall", I={len(rows)}'], [gap.join(map(_text, row)) for row in rows]


def _fluent(names: list[str], rows: list[list[Cell]], _: Random) -> tuple[list[str], list[str]]:
    header = "(" + " ".join(f'"{name}"' for name in names) + ")"
    return ['"report-rfile"', header], [" ".join(map(_text, row)) for row in rows]


def _delimited(separator: str, decimal: str = ".") -> Writer:
    def write(names: list[str], rows: list[list[Cell]], random: Random) -> tuple[list[str], list[str]]:
        quotes_all, ending = random.random() < 0.3, separator * (random.random() < 0.15)
        header = separator.join(
            f'"{name}"' if quotes_all or (separator[0] in name and "(" not in name) else name
            for name in names
        )
        return [header], [
            separator.join(_text(c).replace(".", decimal) for c in row) + ending for row in rows
        ]

    return write


STYLES = {
    "spaces": Style(_spaces, vector_size=3),
    "aligned": Style(_aligned, odd_names=True),
    "boxed": Style(_boxed, odd_names=True),
    "openfoam": Style(_openfoam, odd_names=True, vector_size=3),
    "ngspice": Style(_ngspice, text=False, vector_size=2),
    "tecplot": Style(_tecplot, odd_names=True, text=False),
    "fluent": Style(_fluent, odd_names=True, text=False),
    "csv": Style(_delimited(","), odd_names=True, short_rows=True),
    "spaced csv": Style(_delimited(", "), odd_names=True, short_rows=True),
    "semicolons": Style(_delimited(";", ","), odd_names=True, short_rows=True),
    "tabs": Style(_delimited("\t"), odd_names=True),
}
