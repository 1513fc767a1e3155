"""Searching a file of any size for a user's regular expression, one window at a time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TextIO

from mpp_dist.formats.colours import without_colours
from mpp_dist.formats.numbers import MANTISSA, NOT_FINITE, OVERFLOW
from mpp_dist.simulation.readers.pick import ReadError

CHUNK = 1 << 20
OVERLAP = 1 << 16
"""Characters that two windows share. A window grows while a longer match may be under way."""
MAX_MATCH = 1 << 26
CONTEXT = 256
"""Characters before a match that are always in its window."""

_SYNTAX = re.compile(
    r"(?P<atom>\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\((?P<group>\?P<\w+>|(?!\?))?|.)"
    r"(?P<repeat>(?:[*+]|\{\d*,\}|\{(?:\d*,)?\d{3,}\})\??)?",
    re.DOTALL,
)
_UNEXPECTED = (
    rf"(?<![\w*])(?:[-+]?{NOT_FINITE}(?!\w)|{OVERFLOW}(?!\*)"
    rf"|-(?>{MANTISSA}(?:[eEdD][-+]?[0-9]+)?)(?:(?<![0-9]\.)(?=[^\W\d]|%)|(?=\.?(?![^\s,;)]))))"
)


class Window(NamedTuple):
    text: str
    first_line: int
    """The number of the line in which the text starts."""
    start: int
    stop: int
    """Only what starts from `start` up to here belongs to this window."""
    matches: list[re.Match[str]]
    is_last: bool


class _Repeat(NamedTuple):
    """A part of the regex that can run on for any length, such as `.*`."""

    run: re.Pattern[str]
    head: re.Pattern[str]
    """All of the regex that comes before it."""
    is_greedy: bool


class RegexSearch:
    r"""Finds the matches of a regex whose first group is a number.

    The group matches NaN, stars and a negative number too. Otherwise `Cd = ([\d.]+)` would pass over a
    last line of `Cd = NaN`, and give an earlier iteration as the answer.
    """

    def __init__(self, regex: str) -> None:
        self.exact = re.compile(regex, re.MULTILINE)
        """The regex as the user wrote it."""
        self.saw_colours = False
        self.skips_text = False
        """Whether a wildcard before the group lets it match at several places in a line."""
        self._widened = self.exact
        self._repeats: list[_Repeat] = []
        parts = list(_SYNTAX.finditer(regex))
        opening = next((part for part in parts if part["group"] is not None), None)
        literal = "".join(part["atom"] for part in parts if part["atom"][0] not in "\\[")
        # Without a word beside the group to say where the number stands, any row of stars would match.
        if opening and re.search(r"[^\W\d]|[=:]", re.sub(r"\(\?P?[:<]?\w*", "", literal)):
            at = opening.end("atom")
            with suppress(re.error):  # The group is in a look-behind, or in a verbose pattern.
                self._widened = re.compile(f"{regex[:at]}{_UNEXPECTED}|{regex[at:]}", re.MULTILINE)
        opened: list[int] = []
        for part in parts:
            start = opened.pop() if part["atom"] == ")" and opened else part.start()
            if part["atom"][0] == "(":
                opened.append(start)
            elif part["repeat"]:
                with suppress(re.error):  # The part refers to a group outside it.
                    self._add_repeat(regex, start, part, len(opened), opening)

    def windows(self, file: TextIO, shown: str, *, keep_colours: bool = False) -> Iterator[Window]:
        """Yield the text piece by piece. Each match is in one window, as it is in the whole text."""
        text, start, line = "", 0, 1
        while True:
            chunk = file.read(max(CHUNK, len(text) - OVERLAP - CONTEXT))
            # An escape sequence that the chunk cuts is in the overlap, and is removed with the next chunk.
            text += chunk
            if not keep_colours and "\x1b" in text:
                text, self.saw_colours = without_colours(text), True
            if not chunk:
                matches = [match for match in self._widened.finditer(text, start) if match[1] is not None]
                yield Window(text, line, start, len(text), matches, True)
                return
            matches, stop = self._finished_matches(text, start)
            yield Window(text, line, start, stop, matches, False)
            if len(text) - stop > MAX_MATCH:
                line += text.count("\n", 0, stop)
                raise ReadError(
                    "match too long",
                    f"a match may span over {MAX_MATCH:,} characters from {shown}, line {line}; "
                    "write the regex so that it can't run on over many lines",
                )
            dropped = max(0, stop - CONTEXT)
            line += text.count("\n", 0, dropped)
            text, start = text[dropped:], stop - dropped

    def _finished_matches(self, text: str, start: int) -> tuple[list[re.Match[str]], int]:
        """Return the matches that more text can't change, and the position from which to search again."""
        stop = len(text) - OVERLAP
        if stop <= start:
            return [], start
        running = [repeat for repeat in self._repeats if _runs_through_overlap(repeat.run, text)]
        for repeat in running:
            if repeat.is_greedy and (head := repeat.head.search(text, start)):
                stop = min(stop, head.start())
        matches = []
        for match in self._widened.finditer(text, start):
            if match.end() > stop:
                stop = min(stop, match.start())
                break
            start = match.end()
            if match[1] is not None:
                matches.append(match)
        heads = [head.start() for repeat in running if (head := repeat.head.search(text, start))]
        return matches, min([stop, *heads])

    def _add_repeat(
        self, regex: str, start: int, part: re.Match[str], depth: int, opening: re.Match[str] | None
    ) -> None:
        flags, atom = self.exact.flags, regex[start : part.end("atom")]
        # `(?s:.*)` sets its flag for one group only.
        run = re.compile(f"(?:{atom})*+", flags | (re.DOTALL if re.search(r"\(\?\w*s\w*:", regex) else 0))
        is_group = part["atom"] == ")"
        if is_group or any(run.fullmatch(blank) for blank in " \n"):
            head = re.compile(regex[:start] + ")" * depth, flags)
            self._repeats.append(_Repeat(run, head, not part["repeat"].endswith(("?", "}"))))
            if opening and start < opening.start() and (is_group or run.fullmatch("1")):
                self.skips_text = True


def _runs_through_overlap(run: re.Pattern[str], text: str) -> bool:
    middle = len(text) - OVERLAP // 2
    line_start = text.find("\n", middle) + 1 or middle
    ends = ((run.match(text, at), at) for at in (middle, line_start))
    return any(found and found.end() - at >= OVERLAP // 4 for found, at in ends)
