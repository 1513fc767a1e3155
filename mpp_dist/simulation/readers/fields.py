"""Splitting one line of a table into its values, or a header into its names."""

import contextlib
import csv
import re

COMMENT_MARKS = ("#", "%", "//", "!")

_BRACKETS = str.maketrans('()[]|"', "      ")
_BRACKETED = re.compile(r"\([0-9.][^\s(),]*\)")
"""Spreadsheets can write a negative number so. It keeps its brackets, and is refused as no number."""
_FIELD = re.compile(rf'{_BRACKETED.pattern}|[^\s()\[\]|"]+')
_FUSED = re.compile(r"-(?<=[0-9*]-)(?=[0-9]*\.[0-9])")
"""Between two fixed-width Fortran fields, when a minus sign has taken the space."""
COMMA_NUMBER = re.compile(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?")
_SPACED_COMMA_NUMBERS = re.compile(
    r"[0-9],[0-9]+(?:[eE][-+]?[0-9]+)?[ \t]+[-+]?[0-9]|[0-9][ \t]+[-+]?[0-9]+,[0-9]"
)
_UNIT = re.compile(r"\s*(?:\[[^\]]*\]|(?<=\s)\([^)\s]*\))$")
_NAME = re.compile(r"[^\s()|]+(?:\((?:[^()]|\([^()]*\))*\)[^\s()|]*)*")
_NAME_WITH_UNIT = re.compile(r"\S+(?: (?:\[[^\]]*\]|\([^)\s]*\)))?")
_ITEM = re.compile(r"\([^()]*\)|[^\s()]+")


def split_values(line: str) -> tuple[list[str], bool]:
    """A line's fields, with vectors flattened, and whether commas or semicolons part them."""
    if ";" in line.rstrip(";"):
        fields = _delimited(line, ";")
        return [field.replace(",", ".") if COMMA_NUMBER.fullmatch(field) else field for field in fields], True
    if "," in line and not (_SPACED_COMMA_NUMBERS.search(line) and ":" not in line):
        fields = _delimited(line, ",")
        return [field if _BRACKETED.fullmatch(field) else field.strip("()[] ") for field in fields], True
    if "-" in line:
        line = _FUSED.sub(" -", line)
    if _BRACKETED.search(line):
        return _FIELD.findall(line), False
    return line.rstrip(";").translate(_BRACKETS).split(), False


def split_names(line: str) -> list[list[str]]:
    """The ways in which a header can be read. The one with as many names as a row has values is right."""
    line = line.lstrip("#%/! \t")
    ways = [_delimited(line, mark) for mark in ";," if mark in line]
    ways.append(re.findall(r'"([^"]*)"', line))
    ways.append(_NAME.findall(line))
    ways.append(_NAME_WITH_UNIT.findall(line))
    ways += [[name.strip() for name in re.split(gap, line) if name.strip()] for gap in (r"[\t|]", r"\t|\s\s")]
    return ways


def spread_vectors(names: list[str], row: str) -> list[str]:
    """Names for a row like `5 (1 2 3)` under `Time U`: Time, U_x, U_y and U_z."""
    items = _ITEM.findall(row)
    if len(items) != len(names):
        return names
    spread = []
    for name, item in zip(names, items, strict=True):
        size = len(item.strip("()").split())
        spread += [name] if size == 1 else [f"{name}_{axis}" for axis in "xyz"] if size == 3 else [""] * size
    return spread


def positions(name: str, names: list[str]) -> list[int]:
    """Where `name` stands among `names`, with their units or else without."""
    exact = [index for index, other in enumerate(names) if other == name]
    return exact or [index for index, other in enumerate(names) if _UNIT.sub("", other[:200]) == name]


def _delimited(line: str, mark: str) -> list[str]:
    fields = line.split(mark)
    if '"' in line:
        with contextlib.suppress(csv.Error):
            fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [field.strip() for field in fields]
