"""The lines of a file that are not rows: what kind each is, and what stands between two rows."""

import re
from collections import deque
from collections.abc import Iterable

from mpp_dist.simulation.readers.table.fields import holds_several_numbers, is_number, split_wide

COMMENT = re.compile(r"#(?!(?:N/A|DIV/0!|NUM!|VALUE!)[,;\t])|[%!@]|//")
_RULE = re.compile(r"[-=_+|#%/!~,;:<>&`\s\x00\x1a─-╿]*|\.{10,}|\*+(?: +-{5,})+")
SUMMARY = re.compile(
    r"(?i:(?:grand |sub-?)?(?:totals?|system|sum|mean|average|avg|(?:min|max)(?:imum)?|rms|std)):?"
)
ASSIGNMENT = re.compile(r"=|:(?:\s|$)")

_PAGE = re.compile(r"\f|\b(?:PAGE|Page) +[0-9]+(?: of [0-9]+)?\s*$")
# Fortran's carriage control puts a 0 or a 1 at the start of a line of text.
_CARRIAGE = re.compile(r"[01](?: {20,}+[A-Za-z*][^.]*$|\s.*\b(?:PAGE|SUBCASE) +[0-9]+\s*$)")
_STARRED = re.compile(r"\*{2,} *(?!NaN|Inf)[A-Za-z]{2}(?:.*\*{2}$|\w*:? +[A-Za-z]{2}(?!.*[0-9]\.\S*$))")
"""A title or a message after stars, as opposed to a row whose first number has overflowed."""
_SETTINGS = re.compile(r"(?:[A-Za-z][\w ]*+= *[-+.0-9eE]++ *)++")
_MESSAGE = re.compile(
    r"(?i)^\W*(?:error|note|info|notice|debug)\b|\b(?:warning|writ(?:ing|ten)|wrote|sav(?:ing|ed)|reading"
    r"|limited|limiting|bounding|clipp(?:ed|ing)|reversed flow|converged|convergence|restart\w*|checkpoint\w*"
    r"|updat(?:ing|ed)|adapting|refin(?:ing|ed)|remesh\w*|reducing|switching|solving|computing|starting|done"
    r"|completed?|finished|elapsed|exceed\w+|detected|is|are|was|were|has|have)\b"
    r"|[a-z]{2}[.!]$|\.\.\.$| [0-9]+\.$"
)
_PROSE = re.compile(r"(?i)\b(?:the|of|in|on|at|to|for|with|after|from|by|and)\b")
_FAILURE = re.compile(r"(?i)\b(?:fail|diverg|error|not\b|no\b|crash|abort|unconverged|skipped)")
_SPACED_LETTERS = re.compile(r"(?<!\S)\S \S \S(?!\S)")
_NUMBERS = re.compile(r"[-+]?[0-9][-+.0-9eE]*|\s")
_LEGEND = re.compile(r'@\s*(?:s[0-9]+ legend|xaxis\s+label)\s+("[^"]*")')
_QUOTED_NAMES = re.compile(r'(?:,?\s*"[^"]*")+,?')
_UNSUPPORTED = re.compile(
    r"^[0-9.]+e[-+][0-9]+ \*$|^Columns? [0-9]+(?: through [0-9]+)?$"
    r"|\b(?i:(?:datapacking|f) *= *(?:fe)?block)\b"
)
"""MATLAB's common factor and wrapped columns, and Tecplot's values in blocks, which only look like rows."""
_KEPT_LINES = 24
_BANNER = 40
"""Stars in a line that only decorates. Fewer are a row that has overflowed."""


def is_message(line: str) -> bool:
    """Return whether the line is a solver's remark on its progress, and so neither a title nor a header."""
    return _MESSAGE.search(line[:300]) is not None and " " in line and not is_set_in_columns(line)


def is_prose(line: str) -> bool:
    """Return whether the line reads as a phrase or a sentence."""
    return (_PROSE.search(line) is not None and not ends_in_column(line)) or is_message(line)


def ends_in_column(line: str) -> bool:
    """Return whether a tab or a wide gap sets the line's last number apart, as in a row."""
    cells = split_wide(line)
    return len(cells) > 1 and is_number(cells[-1]) and not ASSIGNMENT.search(line)


def reports_failure(line: str) -> bool:
    """Return whether the line may stand for a row that the solver could not compute."""
    return _FAILURE.search(line) is not None


def is_rule(raw: str, row: str = "", *, is_set_off: bool = False) -> bool:
    """Return whether the line is blank or only decorates.

    Stars are a row that has overflowed if they end where the `row` above does, or are few and not set off.
    """
    line = raw.strip()
    if line and not line.strip("*"):
        return not row or (len(raw.rstrip()) != len(row.rstrip()) and (is_set_off or len(line) >= _BANNER))
    return _RULE.fullmatch(line) is not None


def is_carriage_control(raw: str, row: str, below: str) -> bool:
    """Return whether the line is only Fortran's carriage control, among indented rows or above a title."""
    is_among_rows = row.startswith(" ") and " " in row.strip()
    is_mark = raw.rstrip(" \n") in ("0", "1") and bool(below)
    return is_mark and (is_among_rows or bool(_STARRED.match(below.strip())))


def is_last_header_line(line: str, below: str) -> bool:
    """Return whether the line's numbers are only parts of headings, such as "Loc 1" or "1000 m3"."""
    if not (below.lstrip().startswith("---") and is_rule(below)):
        return False
    cells = split_wide(line)
    has_values = any(is_number(cell) or holds_several_numbers(cell) for cell in cells)
    return len(cells) > 1 and not has_values and not re.search(r"[0-9]\.[0-9]|[|,;]", line)


def may_be_title(paragraph: Iterable[str], title: str) -> bool:
    """Return whether a paragraph below the `title` may be the next one, and not a note on its table."""
    lines = (line for line in paragraph if "=" in title or not _SETTINGS.fullmatch(line))
    return any(resembles(line, title) or not is_message(line) for line in lines)


def is_never_row(raw: str) -> bool:
    """Return whether the line is text whatever numbers it has, as a comment or a page's heading is."""
    line = raw.strip()
    return bool(
        COMMENT.match(line) or _CARRIAGE.match(raw) or _STARRED.match(line) or _UNSUPPORTED.search(line)
    )


def is_title(line: str) -> bool:
    """Return whether text that is no known message is set like a title, and not like a remark."""
    if "|" in line:
        return False
    is_short = len(line.split()) < 3 and not ASSIGNMENT.search(line)
    return is_short or line.isupper() or line.endswith(":") or _SPACED_LETTERS.search(line) is not None


def is_set_in_columns(line: str) -> bool:
    """Return whether the line is names with separators or wide gaps between them, as only a header is."""
    if len(split_wide(line)) < 2 and not re.search(r"\S[,;]\S|\|", line):
        return False
    if _SPACED_LETTERS.search(line) or ASSIGNMENT.search(line) or line.startswith("**"):
        return False
    return not any(map(is_number, line.split()))


def differs_in_numbers(line: str, title: str) -> bool:
    """Return whether two lines differ only in their numbers, as the titles of two steps or cases do."""
    return _NUMBERS.sub("", line) == _NUMBERS.sub("", title)


def resembles(line: str, title: str) -> bool:
    """Return whether the line is worded like the title, and so is likely to be the next table's."""
    words, others = (re.findall(r"[^\W\d]{2,}", text) for text in (line, title))
    shared = set(words) & set(others)
    return not all(map(_PROSE.fullmatch, shared)) and (
        len(shared) > 1 or words[0] == others[0] or words[-1] == others[-1]
    )


class Gap:
    """The text since the last row. Only its last lines are kept, so a long log takes no memory."""

    def __init__(self) -> None:
        self.lines: deque[tuple[int, str]] = deque(maxlen=_KEPT_LINES)
        self.headers: deque[tuple[int, str]] = deque(maxlen=4)
        """The lines that have the wanted names."""
        self.paragraph: deque[str] = deque(maxlen=_KEPT_LINES)
        """The text since the last blank line."""
        self.is_empty = True
        self.blanks = self.row_count = 0
        self.has_blank = self.has_page = self.has_text = self.is_underlined = self.has_summary = False
        self.has_rows = self.is_in_rows = False
        """Whether rows of another table were passed over, and whether the latest lines were such."""
        self.unsupported = ""

    @property
    def last_text(self) -> str:
        return self.lines[-1][1] if self.lines else ""

    @property
    def has_title(self) -> bool:
        """Return whether some text is neither a comment nor a known message."""
        return any(not COMMENT.match(text) and not is_message(text) for text in self.texts())

    def add_row(self) -> None:
        """Note a row of another table."""
        self.headers.clear()
        self.row_count += 1
        self.has_rows, self.is_in_rows = True, self.row_count > 1
        self.is_empty, self.unsupported = False, ""

    def add_rule(self, raw: str) -> None:
        """Note a line that is blank or only decorates."""
        self.is_empty = False
        self.has_page |= "\f" in raw
        if raw.strip():
            self.is_underlined |= bool(self.paragraph)
        else:
            self.has_blank, self.blanks = True, self.blanks + 1
            self.paragraph.clear()

    def add_preamble(self, number: int, raw: str) -> None:
        """Note a line above the wanted header. It needs no judgement, and a log may have millions."""
        self.lines.append((number, raw.rstrip("\n")))
        self.is_in_rows = False

    def add_text(self, number: int, raw: str) -> str:
        """Note a line of text, and return it, joined to the line before if the two are one header."""
        line, previous = raw.strip(), self.last_text
        text = raw.rstrip("\n").replace("\f", "")
        if legend := _LEGEND.match(line):
            named = next((other for _, other in reversed(self.lines) if other.startswith('# "')), "#")
            text = f"{named} {legend[1]}"
        elif previous.lstrip().upper().startswith("VARIABLES") and _QUOTED_NAMES.fullmatch(line):
            text = f"{self.lines.pop()[1]} {line}"
            self.headers.clear()
        elif line.lstrip("# \t") == "Time" and previous.lstrip("# ").startswith("Probe"):
            text = self.lines.pop()[1].replace("Probe", " Time", 1)  # OpenFOAM names this column twice.
        self.lines.append((number, text))
        self.has_page = self.has_page or _PAGE.search(raw) is not None
        self.is_empty = self.is_underlined = self.is_in_rows = False
        if _UNSUPPORTED.search(line):
            self.unsupported = line
        if not COMMENT.match(line):
            self.paragraph.append(text.strip())
            self.has_text = True
        return text

    def is_under_header(self, number: int) -> bool:
        """Return whether the line with this number comes straight after one with the wanted names."""
        return bool(self.headers) and self.headers[-1][0] == number - 1 and not is_prose(self.headers[-1][1])

    def ends_empty_table(self, header: str) -> bool:
        """Return whether this header has come before with no rows, and a title stands between the two."""
        starts = [number for number, text in self.headers if text.split() == header.split()]
        between = [text for number, text in self.lines if starts and number > starts[-1]][:-1]
        return not self.has_page and any(not is_message(text.strip()) for text in between)

    def texts(self) -> list[str]:
        """Return the kept lines, without the headings of pages."""
        return [text.strip() for _, text in self.lines if not _PAGE.search(text)]
