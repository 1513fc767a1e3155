"""Outputs by regular expression, from a file of any size."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mpp_dist.formats.numbers import MANTISSA, NOT_FINITE, OVERFLOW, same_format
from mpp_dist.simulation.readers.pick import Cell, Picker, ReadError, Reading, half_written
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.text import open_text

MAX_MATCH = 1 << 16
"""Characters that one match may span: the file is searched in windows that overlap by this much."""
CHUNK = 1 << 22

_CONTEXT = 256
_NUMBER_BEFORE = re.compile(r"(?:[0-9]\.?(?:[eEdD]?[-+]|[eEdD])?|(?<![\w-])[-−]\.?|(?<![\w.])\.)\Z")
_EXPONENT_BEFORE = re.compile(r"[0-9]\.?[eEdD]\Z")
_NUMBER_AFTER = re.compile(r"[0-9]|\.[0-9#]|\.?[eEdD][-+]?[0-9]|\.?[eEdD][-+]?\Z|[-+][0-9]{3}(?![0-9.])|\*\*")
_DECIMAL_COMMA = re.compile(r",[0-9]+(?:[eE][-+]?[0-9]+)?(?![0-9.,])")
_SYNTAX = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|(\((?:\?P<\w+>|(?!\?)))", re.DOTALL)
_UNEXPECTED = (
    rf"(?<![\w*])(?:[-+]?{NOT_FINITE}(?!\w)|{OVERFLOW}(?!\*)"
    rf"|-{MANTISSA}(?:[eEdD][-+]?[0-9]+)?(?![^\s,;)]))"
)


def read_pattern(path: Path, shown: str, reader: Reader) -> Reading:
    assert reader.regex is not None
    picker = Picker(reader, shown, "match")
    with open_text(path) as file:
        for cell in _cells(file, _widened(reader.regex)):
            picker.add(cell)
    if not picker.count:
        raise ReadError("no match", f"nothing in {shown} matches '{reader.regex}'")
    return picker.result()


def _widened(regex: str) -> re.Pattern[str]:
    r"""Let the group match NaN, stars and a negative number too.

    `Cd = ([\d.]+)` would pass over a last line of `Cd = NaN`, and give an earlier iteration as the answer.
    """
    opening = next((found for found in _SYNTAX.finditer(regex) if found[1]), None)
    # Without a word beside the group to say where the number stands, any row of stars would match.
    if opening and re.search(r"[^\W\d]|[=:]", re.sub(r"\(\?P?[:<]?\w*", "", _SYNTAX.sub("", regex))):
        try:
            return re.compile(f"{regex[: opening.end()]}{_UNEXPECTED}|{regex[opening.end() :]}", re.MULTILINE)
        except re.error:  # The group is in a look-behind, or in a verbose pattern.
            pass
    return re.compile(regex, re.MULTILINE)


def _cells(file: TextIO, pattern: re.Pattern[str]) -> Iterator[Cell]:
    text, start = "", 0
    line, counted = 1, 0
    previous = previous_line = ""
    while True:
        chunk = file.read(CHUNK)
        text += chunk
        # A match that starts in the overlap may go on in the next chunk, so it waits for that.
        limit = len(text) - MAX_MATCH if chunk else len(text) + 1
        at = None
        for match in pattern.finditer(text, start):
            if match.start() >= limit:
                break
            start = match.end()
            if match[1] is None:
                continue
            at = match.start(1)
            line += text.count("\n", counted, at) - text.count("\n", at, counted)
            counted = at
            token = _without_punctuation(match[1])
            flaw = _part_of_a_number(match)
            if not chunk and match.end(1) == len(text) and previous and not same_format(token, previous):
                flaw = flaw or (None if text[-1].isspace() else half_written(token))
            previous = token
            yield Cell(token, line, flaw)
        if at is not None:
            previous_line = text[max(text.rfind("\n", 0, at) + 1, at - _CONTEXT) : at + 1]
        if not chunk:
            break
        start = max(start, limit)
        if (dropped := start - _CONTEXT) > 0:
            line += text.count("\n", counted, dropped) - text.count("\n", dropped, counted)
            text, start, counted = text[dropped:], _CONTEXT, 0
    # The file may have been cut inside a line like the last that matched, before its number.
    ending = text[text.rfind("\n") + 1 :]
    if previous and ending.strip() and _masked(previous_line).startswith(_masked(ending)):
        last_line = line + text.count("\n", counted)
        if at is None or last_line > line:
            yield Cell("", last_line, half_written(ending))


def _without_punctuation(text: str) -> str:
    """Brackets on both sides stay, because they can stand for a minus sign."""
    token = text.strip().rstrip(",;")
    return token if token.startswith("(") and token.endswith(")") else token.strip("()")


def _part_of_a_number(match: re.Match[str]) -> tuple[str, str] | None:
    r"""`([\d.]+)` takes 1.5 from `1.5D+03`."""
    text, token, (start, end) = match.string, match[1], match.span(1)
    if not token:
        return None
    begins = _EXPONENT_BEFORE if token[0] in "+-" else _NUMBER_BEFORE
    cut_before = token[0] in "+-.0123456789" and begins.search(text, max(0, start - 4), start)
    cut_after = token[-1] in ".0123456789" and _NUMBER_AFTER.match(text, end)
    # A comma parts values where the pattern expects it, or where there is another.
    if token.lstrip("+-").isdecimal() and match.end() == end and text[start - 1 : start] != ",":
        cut_after = cut_after or _DECIMAL_COMMA.match(text, end)
    if not (cut_before or cut_after):
        return None
    before = re.split(r"[^\w.+−-]", text[max(0, start - 30) : start])[-1]
    whole = before + token + re.split(r"[\s;)]", text[end : end + 30])[0]
    return "bad number", rf"the regex takes only {token!r} from {whole!r}; capture all of it, as (\S+) does"


def _masked(text: str) -> str:
    return re.sub(r"[-+]?[0-9][-+.0-9eEdD]*", "0", "".join(text.split()))
