"""Telling whether a regex's group took all of a number, and whether the regex passed over others."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mpp_dist.formats.numbers import NOT_FINITE

CONTEXT = 256
"""The characters on each side of a match that are looked at."""
PLAIN_NUMBER = re.compile(
    r"(?<=[ \t\n=:])(?<!- )-?[0-9]++(?:\.[0-9]++|(?! [0-9]))(?:[eE][-+]?[0-9]++)?"
    r"(?=[,;)]?[\t\n]|[,;) ] |\ (?![eEdD][-+]|[x×*·] ?10|(?:[kpnuµμMG]|meg)[ \t]*\n))"
)
"""A number that is clearly apart from its neighbours. Nearly all are, and need no closer look."""

_EXPONENT_BEFORE = re.compile(r"[0-9]\.?[eEdDqQ^]\Z")
_NUMBER_BEFORE = re.compile(
    r"(?:[0-9]\.?(?:[eEdDqQ^]?[-+−]|[eEdDqQ^])?|(?<![\w-])[-−–]\.?|(?<![\w.])\.|[=:] ?- )\Z"
)
_NUMBER_AFTER = re.compile(
    r"[0-9]|\.[0-9#]|\.?[eEdDqQ][-+−]?[0-9]|\.?[eEdD][-+]?\Z|[-+][0-9]{3}(?![0-9.])|\*\*|\^[-+]?[0-9]"
    r"| [eEdD][-+][0-9]|[ED] [0-9]{2}| ?[x×*·] ?10(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])|(?<=\b0)[xX][0-9a-fA-F]"
)
# Nastran writes 230 as 2.3+2.
_BARE_EXPONENT = re.compile(r"[-+][0-9]{1,2}(?![\w-]|\.[0-9])")
_DECIMAL_COMMA = re.compile(r",[0-9]+(?:[eE][-+]?[0-9]+)?(?![0-9]|[.,][0-9])")
_GROUPED = re.compile(
    r"(?<![\w.,'’(\[])[1-9][0-9]{0,2}"
    r"(?:([,'’_\u00a0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]+)?|(?:\.[0-9]{3})+,[0-9]+)(?![0-9]|[.,][0-9])"
)
_SPACED_THOUSANDS = re.compile(r"(?<![\w.])[1-9][0-9]{0,2}( [0-9]{3})+(?![0-9])")
_SECOND_PART = re.compile(r":[0-5][0-9]\b|/[0-9]|[-+][0-9.]+(?:[eE][-+]?[0-9]+)?[ij]\b")
"""Minutes, a denominator or an imaginary part."""
_SPACED_SCALE = re.compile(r" (?:[kpnuµμMG]|meg)[ \t]*(?:\n|\Z)")
_SUFFIX = re.compile(r"[^\W\d_]*")
_SCALE = re.compile(r"[kpnuµμfMGPU]|(?i:meg\w*)")
_SCALE_OR_UNIT = {"m", "K", "T", "a", "g", "t", "F", "mil"}
_COMPOUND_UNIT = re.compile(r"[mKg]/[^\W\d]|m\^?[23]\b")
_PREFIX = "[fpnuµμmckMGT]?"

_NUMBER = r"[-+−]?\.?[0-9](?:[.,]?[0-9])*\.?(?:[eEdDqQ]?[-+][0-9]+|[eEdDqQ][0-9]+)?"
_PLACEHOLDER = (
    rf"(?:[-+]?{NOT_FINITE}|(?i:n/?a|none|null|undefined|unknown|failed|diverged|error|overflow)"
    r"|-{1,3}|\?+|\*+)(?![^\s,;.)])"
)
_VALUE = rf"{_NUMBER}[^\W\d_]*|{_PLACEHOLDER}|(?<==)(?=[ \t]*\n)"
_ANY_NUMBER = re.compile(r"[-+]?[0-9][-+.0-9eEdD]*")
_NEXT_WORD = re.compile(r"[ \t]*([^\W\d_]*)")


class Fault(NamedTuple):
    detail: str
    is_certain: bool
    """If not, the number may be right as it was read."""


def partial_number(match: re.Match[str], regex: str) -> Fault | None:
    r"""Say what the group left out of its number, as `([\d.]+)` does with `1.5D+03` or `12.5k`."""
    text, token, (start, end) = match.string, match[1], match.span(1)
    if not token:
        return None
    ends_in_digit = token[-1] in ".0123456789"
    suffix = suffix_of(match) if ends_in_digit and not _COMPOUND_UNIT.match(text, end) else ""
    grouped = _splits_groups(match, regex)
    if _is_cut_before(match) or (ends_in_digit and _is_cut_after(match)) or grouped:
        return Fault(rf"{_takes_only(match)}; capture all of it, as (\S+) does", True)
    scales = _SCALE.fullmatch(suffix) or (suffix in ("m", "h", "K") and text[end + 1 : end + 2].isdecimal())
    if (scales or suffix in _SCALE_OR_UNIT) and not _spells_out(match, "ku"):
        detail = (
            f"{_takes_only(match)}, where {suffix!r} may scale the number; have the solver print plain "
            f"numbers, or if every number has {suffix!r}, write it after the group and set factor"
        )
        return Fault(detail, bool(scales))
    spaced = _SPACED_THOUSANDS.match(text, start + token.startswith(("-", "+")))
    goes_on = _SECOND_PART.match(text, end) or _SPACED_SCALE.match(text, end)
    if ends_in_digit and (grouped is None or goes_on or (spaced and spaced.end() > end)):
        cure = "if the rest is another value, write what follows the group in the regex"
        return Fault(f"{_takes_only(match)}; {cure}", False) if match.end() <= end + 1 else None
    return None


def suffix_of(match: re.Match[str]) -> str:
    """Return the letters that directly follow the group."""
    found = _SUFFIX.match(match.string, match.end(1))
    return found[0] if found else ""


def differ_in_scale(unit: str, other: str) -> bool:
    """Return whether two units are one with different prefixes, such as ms and s."""
    stems = [{name, re.sub(f"^{_PREFIX}", "", name)} - {""} for name in (unit, other)]
    return unit != other and bool(stems[0] & stems[1])


def masked(text: str) -> str:
    """Return the text without blanks and with every number as 0, so that lines of one kind are equal."""
    return _ANY_NUMBER.sub("0", "".join(text.split()))


def _is_cut_before(match: re.Match[str]) -> bool:
    first, start = match[1][0], match.start(1)
    begins = _EXPONENT_BEFORE if first in "+-" else _NUMBER_BEFORE
    return first in "+-.0123456789" and bool(begins.search(match.string, max(0, start - 4), start))


def _is_cut_after(match: re.Match[str]) -> bool:
    text, token, (start, end) = match.string, match[1].lstrip("+-"), match.span(1)
    if _NUMBER_AFTER.match(text, end):
        return True
    if token.isdecimal():
        # A comma parts values where the pattern expects it, or where there is another.
        return match.end() == end and text[start - 1 : start] != "," and bool(_DECIMAL_COMMA.match(text, end))
    is_mantissa = token.replace(".", "", 1).isdecimal()
    return is_mantissa and bool(_BARE_EXPONENT.match(text, end)) and not _spells_out(match, "+-")


def _splits_groups(match: re.Match[str], regex: str) -> bool | None:
    """Return whether the group is part of a number like 1,234.5, or None if those may be two values."""
    (start, end), text = match.span(1), match.string
    for whole in _GROUPED.finditer(text, max(0, start - 30), end + 30):
        if whole.start() < end and start < whole.end() and (whole.start() < start or end < whole.end()):
            if "," in re.sub(r"\{\d*,\d*\}", "", regex):
                return None if end < whole.end() else False
            return bool(whole[1]) or None
    return False


def _spells_out(match: re.Match[str], others: str) -> bool:
    """Return whether the regex asks for the very character after the group, by trying another there."""
    (start, end), offset = match.span(1), max(0, match.start() - CONTEXT)
    other = others[match.string[end].lower() == others[0]]
    changed = match.string[offset:end] + other + match.string[end + 1 : match.end() + CONTEXT]
    again = match.re.match(changed, match.start() - offset)
    return not again or again.span(1) != (start - offset, end - offset)


def _takes_only(match: re.Match[str]) -> str:
    text, (start, end) = match.string, match.span(1)
    before = re.split(r"[^\w.,'^+−–-]", text[max(0, start - 30) : start])[-1]
    whole = before + match[1] + re.split(r"(?! [0-9]{3})[\s;)]", text[end : end + 30])[0]
    if whole == match[1]:
        whole = text[max(0, start - 8) : start].split("\n")[-1] + whole + text[end : end + 8].split("\n")[0]
    return f"the regex takes only {match[1]!r} from {whole!r}"


class PassedOver(NamedTuple):
    position: int
    token: str
    is_certain: bool
    """Whether the line reads like the matching one from its start, and not only where the regex does."""


class SimilarLines:
    r"""Finds the lines that the regex would match if their number were written like the one in a match.

    After `Cd = 0.25`, the regex `Cd = (\d+\.\d+)` passes over `Cd = 1e-05` and `Cd = N/A`.
    """

    def __init__(self, match: re.Match[str], exact: re.Pattern[str]) -> None:
        text, start = match.string, match.start(1)
        line_start = text.rfind("\n", 0, match.start() + 1) + 1
        self._exact = exact
        self._opening = masked(text[line_start:start]) if start - line_start < CONTEXT else None
        before = text[max(match.start(), start - CONTEXT) : start]
        self._gap = before[len(before.rstrip()) :]
        value = re.match(_VALUE, text[start : start + CONTEXT])
        self._value = value[0] if value else match[1]
        self._word_after = _word_at(text, start + len(self._value))
        # The search is quick if it starts with a word, and is skipped if that word is absent.
        if word := re.search(r"[^\W\d_]+(?<!\d[eEdD])|[=:]", before):
            self._word, before, anchor = word[0], before[word.start() :], ""
        else:
            self._word = self._word_after if match.end() > match.end(1) else ""
            before, anchor = text[max(line_start, start - CONTEXT) : start], r"^[ \t]*"
        pieces = re.split(r"(\s+|[-+]?[0-9][-+.0-9eEdD]*)", before.strip())
        words = "".join(
            re.escape(piece) if index % 2 == 0 else r"\s*+" if piece.isspace() else r"\s*+[-+.\d][-+.\w]*+"
            for index, piece in enumerate(pieces)
        )
        gap = r"\s*" if "\n" in self._gap else r"[ \t]*"
        self.pattern = re.compile(f"{anchor}{words}({gap})({_VALUE})", re.MULTILINE)

    def find(self, text: str, start: int, stop: int, matched: set[int]) -> Iterator[PassedOver]:
        """Yield such lines from `start` to `stop`. `matched` has the positions of the matches' groups."""
        if not self._word or text.find(self._word, start) < 0:
            return
        for hit in self.pattern.finditer(text, start):
            if hit.start() >= stop:
                break
            if hit.start(2) in matched or not matched.isdisjoint(range(hit.start(1), hit.end() + 1)):
                continue
            line_start = text.rfind("\n", 0, hit.start() + 1) + 1
            word_after = _word_at(text, hit.end())
            rescaled = differ_in_scale(word_after, self._word_after)
            before = text[max(0, hit.start() - CONTEXT) : hit.start(1)] + self._gap
            after = text[hit.end() : hit.end() + CONTEXT]
            after = after.replace(word_after, self._word_after, 1) if rescaled else after
            # The regex as it was written may not take the minus sign that we let its group take.
            lines = {before + value + after for value in (self._value, self._value.lstrip("-−"))}
            if not any(m.start(1) == len(before) for line in lines for m in self._exact.finditer(line)):
                continue
            # A count or a dash before another word, as in `total 3 files`, is likely to be something else.
            may_be_value = not self._word_after and not re.fullmatch(r"[0-9]+|-+", hit[2])
            is_alike = rescaled or word_after in ("", self._word_after) or may_be_value
            token = f"{hit[2]} {word_after}" if rescaled else hit[2]
            if masked(text[max(line_start, hit.start() - CONTEXT) : hit.start(2)]) == self._opening:
                yield PassedOver(hit.start(2), token, is_alike)
            elif not text[hit.start() - 1 : hit.start()].isalnum():  # `ClockTime` is not `Time`.
                yield PassedOver(hit.start(2), token, False)


def _word_at(text: str, position: int) -> str:
    found = _NEXT_WORD.match(text, position)
    return found[1] if found else ""
