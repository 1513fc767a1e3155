"""Finding the message in which a solver says why it failed.

A line that is marked as an error, such as `ERROR: ...`, counts wherever it is. One that only sounds like
trouble, such as `cannot open ...`, counts only near the end, since healthy solvers print those and carry on.
"""

import re
from collections.abc import Iterator
from itertools import dropwhile, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from mpp_dist.formats.encodings import ColourFilter

SEARCHED_BYTES = 16 << 20
"""Of a log file, this much is searched at the start, and as much at the end."""

_BATCH_BYTES = 1 << 17
_MESSAGE_BYTES = 1 << 14
"""The most that a message may span, with its traceback."""
_LINE_BYTES = 400
_GROUP_BYTES = 1000
"""Messages that are this close belong to one failure."""
_LAST_LINES = 20
_MAX_CAUSE = 300

# Every marked line has one of these in lower case. Each starts with a literal, which `re` finds quickly.
_KEYWORDS = [
    re.compile(keyword)
    for keyword in (
        rb"error(?![a-z_]| *(?:[a-z]+ *)?(?:= *[-+]?[0-9]|:? *[-+]?[0-9]+(?:\.[0-9]|e-)[-+e0-9]* *[,;\n]))",
        rb"fatal",
        rb"exception",
        rb"traceback \(",
        rb": (?:(?:command )?not found|severe|assertion)",
        rb"what\(\):",
        rb"received signal",
        rb"<f> <",
    )
]
_RANK_OR_BOX = re.compile(r"^(?:\[(?:rank)?\d+\]:? ?|\[\d+,\d+\]<std\w+>:| *\d+: | *║)|║$")
_MARKED = re.compile(
    r"""(?<![\w"'-])(?:FATAL\b|(?i:fatal(?:\ error|:)))
    | (?<!["'])(?:(?i:\berror|\bexception)|\BError|\BException)(?:\ ?[(\[\#]?[\w-]*\d[)\]]?)?\ *:
    | \bERROR\ *(?:[]>*!]|-\ )
    | ^[\W\dTZ]*ERROR\ +(?:[A-Z]?[a-z]|STOP) | ^\*+\ *ERROR\b | ^(?i:error)\ \d+\W+[A-Za-z]
    | ^\W*(?i:(?:error|exception)(?:\W*$|\ (?:in|on|at|from|while|when|during|occurred|[a-z]+ing)\b))
    | <(?:EXCEPTION|F)>\ < | ^\S*sh:\ .*not\ found | :\ command\ not\ found | ^forrtl:\ severe
    | :\ Assertion\ .*failed | ^what\(\): | ^Traceback\ \(most | ^Program\ received\ signal""",
    re.VERBOSE,
)
_TROUBLE = re.compile(
    r"""\b(?:cannot|can't|could\ ?n[o']t|unable\ to|not\ found|no\ such|denied|fail(?:ed|ure)|abort(?:ed|ing)?
    | diverged|divergence\ detected|(?:not|n't|no)\ converge\w*|too\ many|not\ enough|out\ of\ memory
    | no\ space|quota\ exceeded|as\ root|singular\ matrix|is\ (?:invalid|singular)|^invalid|^fatal
    | (?:an|syntax|parse|input|internal|runtime|unknown|licen[cs]e|with|to)\ errors?
      (?!\ (?:of|est|tol)))\b""",
    re.VERBOSE | re.IGNORECASE,
)
_HARMLESS = re.compile(
    r"""^\W*(?:warning|info|note|debug)\b | \bwarning\W*: | ^(?:\+\ |\#\ |except\b|raise\b)
    | \b(?:no|0|zero|without|non)[\ -](?:fatal|error|fail) | \bfail\w*(?:\ \w+)?\ *[:=]\ *0(?![\w.])
    | \b(?:standard|relative|absolute|on)\ error\ *: | error\w*\ *:\ *(?:0|none|no|off|false)\W*$
    | error\w*(?:\ +[\w()]+){0,4}\ *
      (?:=\ *[-+]?\d++|:?\ *[-+]?\d++(?=\.\d|e-))[-+.\de]*+(?!\ *(?!at\ )[a-z]+\ +[a-z]|:\ *[a-z])
    | \bxfoil\.def\b | ^Deleting\ '""",
    re.VERBOSE | re.IGNORECASE,
)
# What launchers, run-time libraries and shells print about any failure, or about none.
_BOILERPLATE = re.compile(
    r"""MPI_A(?:BORT|bort) | Open\ MPI\ (?:to\ )?kill | job\ has\ been\ aborted | ^\[\S+:\d{5,}\]\ | \bUCX\b
    | ^(?:mpirun|mpiexec|prterun)\ (?:noticed|detected) | ^\[(?:mpiexec|proxy)[@:] | ^=\ {3}[A-Z]
    | ^(?:srun|slurmstepd):\ .*(?:tasks?\ [-\d,]+:|step\ aborted|Terminating|CANCELLED\ AT\ \S+\ \*)
    | ^\#\d+\  | ^at\ \S+$ | [Bb]acktrace | ^File\ ".*",\ line | ^make(?:\[\d+\])?:\ \*\*\*.*Error\ \d
    | ^(?:\S+:\ line\ \d+:\ +\d+\ )?(?:Aborted|Killed|Segmentation\ fault|Floating\ point\ exception)
      (?:\ *\(core\ dumped\)|$|(?<=\w)\ {2}) | :\ line\ \d+:\ +\d+\ [A-Z]
    | ^FOAM\ .*(?:exiting|aborting) | Error\ Exit\ - | ld\.so:.*ignored | ^(?:libGL|libEGL|MESA)\b""",
    re.VERBOSE,
)
# These follow from an earlier failure, so they are the cause only if there is no other.
_AFTERMATH = re.compile(
    r"at least one fatal|CalledProcessError|Trying to close the database|(?i:previous error|errors? above)"
    r"|Fatal error in P?MPI_|process killed \(SIG"
)
# These say only that a message follows.
_BARE_HEADING = re.compile(
    r"""\W*(?:(?:FOAM|PETSC|IO|Message|(?i:fatal|error))\W*)+(?:\(openfoam.*|in\ ".*":|CP\ =.*)?
    | <\w+>\ <\w+> | libaster\.\w+:""",
    re.VERBOSE,
)
_DIGITS_AS_ONES = bytes.maketrans(b"23456789", b"11111111")
_WORD = re.compile(r"[^\W\d_]{2}")


class _Message(NamedTuple):
    text: str | None
    is_fatal: bool
    end: int
    """The position in the stream up to which the lines belong to this failure."""


class ErrorSearch:
    """Follows a stream of any length that has no colour codes, in bounded memory.

    The last group of marked messages is the failure. Its first message is the cause, since the others
    follow from it, unless a later one is fatal.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._offset = 0
        """The position in the stream at which the buffer starts."""
        self._found = _Message(None, False, 0)

    def feed(self, data: bytes) -> None:
        self._buffer += data.replace(b"\0", b"")
        if len(self._buffer) > _BATCH_BYTES:
            # The last lines wait, because a message that starts in them may go on.
            limit = len(self._buffer) - _MESSAGE_BYTES
            limit = self._buffer.rfind(b"\n", limit - _MESSAGE_BYTES, limit) + 1 or limit
            self._found = self._search(limit)
            self._offset += limit
            del self._buffer[:limit]

    def cause(self) -> str | None:
        """Return the solver's cause of failure in one line, or None if it has printed none."""
        text = self._search(len(self._buffer)).text or _last_trouble(bytes(self._buffer[-_MESSAGE_BYTES:]))
        return " ".join(text.split())[:_MAX_CAUSE] if text else None

    def _search(self, limit: int) -> _Message:
        data, found = bytes(self._buffer).replace(b"\r\n", b" \n").replace(b"\r", b"\n"), self._found
        lowered = data.lower()
        harmless: set[bytes] = set()
        latest = None
        for at in sorted(hit.start() for word in _KEYWORDS for hit in word.finditer(lowered, 0, limit)):
            earliest = max(0, at - _LINE_BYTES)
            start = data.rfind(b"\n", earliest, at) + 1 or earliest
            if self._offset + start < found.end:
                continue
            # A solver may print one line, or one with other numbers, millions of times.
            end = data.find(b"\n", at, at + _LINE_BYTES) + 1 or at
            shape = data[start:end].translate(_DIGITS_AS_ONES)
            if shape in harmless:
                continue
            if shape == latest and self._offset + start <= found.end + _GROUP_BYTES:
                found = _Message(found.text, found.is_fatal, self._offset + end)
                continue
            if not _is_marked(next(_lines(data, start))[0].lstrip()):
                harmless.add(shape)
                continue
            if not (message := _message_at(data, start)):
                continue
            latest = shape if message.text and message.end == end else None
            is_cause = (
                message.text is not None
                and (
                    found.text is None
                    or self._offset + start > found.end + _GROUP_BYTES
                    or message.is_fatal > found.is_fatal
                    # Of chained tracebacks, the last is the one that ended the program.
                    or b"another exception occurred" in data[max(0, start - 80) : start]
                    or b"the following exception" in data[max(0, start - 80) : start]
                )
            )
            found = (message if is_cause else found)._replace(end=self._offset + message.end)
        return found


def complaint_in(path: Path) -> str | None:
    """Return the solver's own cause of failure from a log file, or None if it has none or can't be read."""
    search, colours = ErrorSearch(), ColourFilter()
    try:
        if not path.is_file():
            return None
        size = path.stat().st_size
        with path.open("rb") as file:
            for start in (0, max(SEARCHED_BYTES, size - SEARCHED_BYTES)):
                file.seek(start)
                for _ in range(SEARCHED_BYTES // _BATCH_BYTES):
                    search.feed(colours.feed(file.read(_BATCH_BYTES)))
    except OSError:
        return None
    return search.cause()


def _lines(data: bytes, start: int) -> Iterator[tuple[str, int]]:
    """Yield each line from `start` on, without its MPI rank or its box, and the position at which it ends."""
    stop = min(len(data), start + _MESSAGE_BYTES)
    while start < stop:
        end = data.find(b"\n", start, stop) + 1 or stop
        line = data[start : min(end, start + 2 * _LINE_BYTES)].decode(errors="replace")
        yield _RANK_OR_BOX.sub("", line.rstrip()).rstrip(), end
        start = end


def _message_at(data: bytes, start: int) -> _Message | None:
    """Return the message that starts with this marked line. It has no text if it can't be the cause."""
    lines = _lines(data, start)
    line, end = next(lines)
    is_fatal = "fatal" in line.lower()
    if line.lstrip().startswith("Traceback (most recent"):
        depth = _indent(line)
        line, end = next((later for later in lines if later[0] and _indent(later[0]) <= depth), ("", end))
        if not line or b"Exception ignored" in data[max(0, start - _LINE_BYTES) : start]:
            return _Message(None, False, end)
        # A script that finds no results to read has failed because the solver did.
        is_fatal = "FileNotFoundError" not in line
    if _AFTERMATH.search(line):
        return _Message(None, False, end)
    text = _whole_message(line, [later for later, _ in islice(lines, 8)])
    return _Message(text, is_fatal, end) if text else None


def _whole_message(line: str, following: list[str]) -> str | None:
    """Join a message's first line with those that carry it on. Return None if it only heads some numbers."""
    is_bare = _BARE_HEADING.fullmatch(line.strip())
    if not (is_bare or line.endswith(":")):
        hanging = takewhile(lambda later: _indent(later) >= _indent(line) + 4, following[:2])
        return " ".join([line, *takewhile(_continues, hanging)])
    stripped = map(str.strip, following)
    body = list(dropwhile(lambda later: _BARE_HEADING.fullmatch(later) or not _has_content(later), stripped))
    if rest := list(takewhile(_continues, body[:2])):
        return " ".join(rest if is_bare else [line, *rest])
    if not body or _BOILERPLATE.search(body[0]):
        return line
    return f"{line} {body[0]}" if len(line.split()) > 3 and not is_bare else None


def _last_trouble(data: bytes) -> str | None:
    lines = [line.strip() for line, _ in _lines(data.replace(b"\r", b"\n"), 0)]
    last = [line for line in lines if _has_content(line) and not _BOILERPLATE.search(line)][-_LAST_LINES:]
    troubles = [line for line in last if _TROUBLE.search(line) and not _is_noise(line)]
    aftermath = [line for line in last if _AFTERMATH.search(line)]
    return next(reversed([*aftermath, *(line for line in troubles if line not in aftermath)]), None)


def _is_marked(line: str) -> bool:
    return bool(_MARKED.search(line)) and not _is_noise(line)


def _is_noise(line: str) -> bool:
    return bool(_HARMLESS.search(line) or _BOILERPLATE.search(line))


def _has_content(line: str) -> bool:
    return any(map(str.isalnum, line))


def _continues(line: str) -> bool:
    return bool(_WORD.search(line)) and not _BOILERPLATE.search(line.strip())


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())
