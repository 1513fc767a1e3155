"""Outputs by regular expression, from a file of any size."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from mpp_dist.formats.encodings import open_text
from mpp_dist.formats.numbers import looks_numeric, same_format
from mpp_dist.simulation.readers.partial_numbers import (
    PLAIN_NUMBER,
    SimilarLines,
    differ_in_scale,
    masked,
    partial_number,
    suffix_of,
)
from mpp_dist.simulation.readers.pick import MAX_LIST, Cell, Picker, ReadError, Reading, half_written
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.regex_search import CONTEXT, RegexSearch, Window

_MAX_SET_ASIDE = 1000
Problem = tuple[str, str]
"""A cause and a detail."""


class _Candidate(NamedTuple):
    """A match, or a line that the regex passed over."""

    position: int
    token: str | None
    """None if this is only a reason for doubt."""
    flaw: Problem | None = None
    doubt: Problem | None = None
    is_match: bool = False


def read_pattern(path: Path, shown: str, reader: Reader) -> Reading:
    """Return the number that the regex's first group takes, from the match that `row` picks."""
    assert reader.regex is not None
    search = RegexSearch(reader.regex)
    # A regex that matches only with the colour codes was written for them.
    for keep_colours in (False, True):
        with open_text(path) as file:
            windows = search.windows(file, shown, keep_colours=keep_colours)
            if reading := _pick(_MatchExaminer(search, reader).of(windows), reader, shown):
                return reading
        if not search.saw_colours:
            break
    raise ReadError("no match", f"nothing in {shown} matches '{reader.regex}'")


def _pick(candidates: Iterable[tuple[int, _Candidate]], reader: Reader, shown: str) -> Reading | None:
    picker = Picker(reader, shown, "match")
    first, last = _needed(reader)
    # Each of the matches that can still be used has its doubts, and those about the lines after it.
    doubts: deque[dict[str, str]] = deque([{}], maxlen=last or 1)
    set_aside: list[Cell] = []
    for line, (_, token, flaw, doubt, is_match) in candidates:
        if token is not None:
            cell = Cell(token, line, flaw)
            if not is_match and not last and reader.row in ("min", "max") and len(set_aside) < _MAX_SET_ASIDE:
                set_aside.append(cell)
                continue
            picker.add(cell)
            if last:
                doubts.append({})
        if doubt:
            doubts[-1].setdefault(doubt[0], f"{doubt[1]} ({shown}, line {line})")
        if picker.count == first > 0 or (picker.count > MAX_LIST and reader.row == "all"):
            break
    if not picker.count:
        return None
    reading = picker.result()
    # A line that was passed over does no harm to a minimum or maximum that it wouldn't change.
    for cell in set_aside:
        picker.add(Cell(cell.token, cell.line))
        if picker.result().value != reading.value:
            picker.add(cell)
            picker.result()
    warnings = {cause: detail for held in doubts for cause, detail in held.items()}
    return reading._replace(warnings=(*reading.warnings, *warnings.items()))


def _needed(reader: Reader) -> tuple[int, int]:
    """Return how many matches are needed from the start, and from the end. With two zeros, all are."""
    row = 1 if reader.row == "first" else -1 if reader.row in (None, "last") else reader.row
    return (max(row, 0), max(-row, 0)) if isinstance(row, int) else (0, reader.last or 0)


class _MatchExaminer:
    """Examines the matches that the reader can use, and the lines between and after them."""

    def __init__(self, search: RegexSearch, reader: Reader) -> None:
        self._search = search
        self._first, self._last = _needed(reader)
        self._compares = reader.row in ("min", "max", "mean", "all")
        self._similar: list[SimilarLines] = []
        """For the file's first match, and for its latest."""
        self._token = self._suffix = self._opening = ""
        """The latest match's number, the letters after it, and its line up to the number."""
        self._was_doubted = False

    def of(self, windows: Iterable[Window]) -> Iterator[tuple[int, _Candidate]]:
        """Yield the candidates in the order of the file, each with its line's number."""
        matched_line = 0
        for window in windows:
            text, line, counted = window.text, window.first_line, 0
            for candidate in self._in_window(window):
                at = candidate.position
                line += text.count("\n", counted, at) if at >= counted else -text.count("\n", at, counted)
                counted, matched_line = at, line
                yield line, candidate
            # The file may have been cut inside a line like the last that matched, before its number.
            if window.is_last and self._token and (ending := text[text.rfind("\n") + 1 :]).strip():
                line += text.count("\n", counted)
                if line > matched_line and masked(self._opening).startswith(masked(ending[:CONTEXT])):
                    yield line, _Candidate(len(text), "", half_written(ending), is_match=True)

    def _in_window(self, window: Window) -> list[_Candidate]:
        text, start = window.text, window.start
        # One more than is used, to compare the first with the one before it.
        wanted = self._last + 1 if self._last else self._first or None
        settled = filter(None, map(self._settle, window.matches[:: -1 if self._last else 1]))
        matches = list(islice(settled, wanted))[:: -1 if self._last else 1]
        if matches:
            earliest = self._settle(window.matches[0]) or matches[0]
            first = self._similar[0] if self._similar else SimilarLines(earliest[0], self._search.exact)
            self._similar = [first, SimilarLines(matches[-1][0], self._search.exact)]
            at = matches[-1][0].start(1)
            self._opening = text[max(text.rfind("\n", 0, at) + 1, at - CONTEXT) : at + 1]
        is_enough = len(matches) == wanted
        start = matches[0][0].end() if is_enough and self._last else start
        stop = matches[-1][0].start() if is_enough and self._first else window.stop
        candidates = [self._examine(match, flaw, window) for match, flaw in matches]
        matched = {match.start(1) for match, _ in matches}
        passed_over = {
            found.position: found
            for similar in {similar.pattern: similar for similar in self._similar}.values()
            for found in similar.find(text, start, stop, matched)
        }
        for at, token, is_certain in passed_over.values():
            detail = rf"the regex passes over {token!r} in a line like those it matches; take it by \s*(\S+)"
            # It comes after any match in its line, which has taken another number in its place.
            line_end = max(at, text.find("\n", at, at + CONTEXT))
            if is_certain:
                candidates.append(_Candidate(line_end, token, ("bad number", detail)))
            else:
                detail += ", or add words to the regex that leave this line out"
                candidates.append(_Candidate(line_end, None, doubt=("line passed over", detail)))
        return sorted(candidates, key=lambda candidate: candidate.position) if passed_over else candidates

    def _settle(self, match: re.Match[str]) -> tuple[re.Match[str], Problem | None] | None:
        """Return the match to use, and its flaw. A wildcard may have run on to another, negative number."""
        if not (self._search.skips_text and match[1].startswith("-") and looks_numeric(match[1])):
            return match, None
        text, at, offset = match.string, match.start(1), max(0, match.start() - CONTEXT)
        exact = self._search.exact.match(text, match.start())
        if exact and exact.start(1) == at:
            return match, None
        unsigned = text[offset:at] + text[at + 1 : match.end() + CONTEXT]
        again = self._search.exact.match(unsigned, match.start() - offset)
        has_the_form = again and again.start(1) == at - offset
        if not has_the_form and not (exact and at < exact.start(1) <= match.end(1)):
            return (exact, None) if exact and exact[1] is not None else None
        # With a word between them, the two are different quantities. A lazy wildcard asks for the earlier.
        if exact and exact[1] and re.search(r"[^\W\d_]{2}", text[exact.end(1) : at]):
            detail = (
                f"the regex may mean {exact[1]!r} or {match[1]!r}; let the group take a sign, "
                "and write the words that come just before the number"
            )
            return match, ("ambiguous match", detail)
        return match, None

    def _examine(self, match: re.Match[str], flaw: Problem | None, window: Window) -> _Candidate:
        at, end = match.span(1)
        plain = PLAIN_NUMBER.match(window.text, at)
        if plain and plain.end() == end and not self._suffix:
            self._token, self._was_doubted = plain[0], False
            return _Candidate(at, plain[0], flaw, None, True)
        token, suffix, doubt = _without_punctuation(match[1]), "", None
        if fault := partial_number(match, self._search.exact.pattern):
            if fault.is_certain:
                flaw = ("bad number", fault.detail)
            else:
                doubt = ("part of a number", fault.detail)
        text = window.text
        if text[end : end + 1].isalpha():
            suffix = suffix_of(match)
        # A letter such as m is a scale, and no unit, if other numbers go without it.
        is_scale = not (suffix and self._suffix) and (doubt or (self._compares and self._was_doubted))
        if suffix != self._suffix and self._token and (is_scale or differ_in_scale(suffix, self._suffix)):
            both = f"{self._token + self._suffix!r} and {token + suffix!r}"
            detail = f"the regex matches {both}, in different units; have the solver print plain numbers"
            if self._compares or doubt:
                flaw = flaw or ("bad number", detail)
            else:
                doubt = ("mixed units", detail)
        if end == len(text) and window.is_last and self._token and not same_format(token, self._token):
            flaw = flaw or (None if text[-1].isspace() else half_written(token))
        self._token, self._suffix, self._was_doubted = token, suffix, bool(doubt)
        return _Candidate(at, token, flaw, doubt, True)


def _without_punctuation(text: str) -> str:
    """Return the number without the sentence around it. Brackets on both sides stay: they can mean minus."""
    token = text.strip()
    if token[:1] != "(" and token[-1:].isdecimal():
        return token
    token = token.rstrip(",;")
    if token.endswith(".") and not token[:-1].lstrip("+-").isdecimal():
        token = token.rstrip(".") or token
    return token if token.startswith("(") and token.endswith(")") else token.strip("()")
