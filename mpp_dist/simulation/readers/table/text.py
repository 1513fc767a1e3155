"""The text round a table's rows: what kind each line is, which is the header, and which the first row."""

import itertools
import re
from collections import deque
from collections.abc import Iterable

from mpp_dist.formats.numbers import looks_numeric
from mpp_dist.simulation.readers.pick import ReadError, time_column
from mpp_dist.simulation.readers.table.fields import (
    COMMA_NUMBER,
    SPACE,
    are_single,
    flatten,
    has_number,
    is_absent,
    is_number,
    kinds_of,
    separators_of,
    split_row,
    split_wide,
    starts_with_number,
    trimmed,
)
from mpp_dist.simulation.readers.table.layout import (
    Column,
    Layout,
    Pairing,
    are_among,
    has_names,
    pairings,
    words_of,
)

COMMENT = re.compile(r"#(?!(?:N/A|DIV/0!|NUM!|VALUE!)[,;\t])|[%!@]|//")
_RULE = re.compile(r"[-=_+|#%/!~,;:<>&`\s\x00\x1a─-╿]*|\.{10,}|\*+(?: +-{5,})+")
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

_HEADER_LINES = 4
"""How far above a row its header is looked for, when no name says which line it is."""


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
    has_values = any(map(is_number, cells)) or not are_single(cells)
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


def cells_of(line: str) -> list[str]:
    """Return the cells of a line that no table has given a separator to."""
    return split_row(line, separators_of(line)[0])


def may_be_row(line: str, cells: list[str]) -> bool:
    """Return whether the line has enough numbers, and little enough prose, to start a table."""
    fields = flatten(cells)
    if starts_with_number(cells):
        words = sum(field[:1].isalpha() and not is_number(field) for field in fields)
        if not any(map(is_number, fields)):
            return not words
        # XFOIL's preamble has "1 1 Reynolds number fixed".
        return 2 * words <= len(fields) or separators_of(line)[0] != SPACE or not is_sentence(line)
    if set(cells[1:]) == {"-"}:
        return True
    values = sum(is_number(field) or (is_absent(field) and field.strip("-") != "") for field in fields[1:])
    if separators_of(line)[0] != SPACE:
        return values > 0
    may_have_colon = values > 1 and len(cells) == values + 1
    return values > 0 and not ASSIGNMENT.search(line[line.find(":") + 1 :] if may_have_colon else line)


def has_table(lines: Iterable[str]) -> bool:
    """Return whether a line is surely a row, unlike "Version 6.99", or two end in aligned numbers."""
    above = 0
    for line in lines:
        end = len(line.rstrip()) if line.strip() and is_number(line.split()[-1]) else 0
        if end == above > 0:
            return True
        above = end
        if re.search("[0-9]", line) and not is_never_row(line) and may_be_row(line, cells := cells_of(line)):
            is_set_apart = ends_in_column(line) or separators_of(line)[0] != SPACE
            if starts_with_number(cells) or has_values(line) or is_set_apart:
                return True
    return False


def has_values(line: str) -> bool:
    """Return whether a line that is no message ends in two numbers, by whichever separator."""
    ending = re.split(r"[\s,;|]+", line.strip())[-2:]
    return len(ending) == 2 and all(map(is_number, ending)) and not is_message(line.strip())


def numbers_its_columns(line: str) -> bool:
    """Return whether the line is a name and then 0, 1, 2 and so on, as pandas heads unnamed columns."""
    first, *others = trimmed(cells_of(line)) or [""]
    return len(others) > 1 and not is_number(first) and others == list(map(str, range(len(others))))


def is_sentence(line: str) -> bool:
    """Return whether a line that starts with a number goes on as prose."""
    last = line.split()[-1]
    if ends_in_column(line) or (is_number(last) and "." in last[:-1] and not is_message(line.strip())):
        return False
    return is_prose(line) or re.search(r"[^\W\d]{2} [a-z]{3,} [a-z]{3}", line) is not None


def named_layout(headers: Iterable[tuple[int, str]], line: str, columns: list[Column]) -> Layout | None:
    """Return the layout under the nearest header that pairs with the line and has the wanted names."""
    wanted = tuple(column for column in columns if isinstance(column, str))
    for _, header in sorted(headers, key=lambda found: (is_message(found[1].strip()), -found[0])):
        fallback = None
        firm: list[Pairing] = []
        for pairing in pairings(header, line, wanted):
            layout = Layout(pairing, line, header)
            has_numbers = any(map(has_number, layout.cells)) or starts_with_number(layout.cells)
            if not has_numbers and is_prose(line):
                continue
            if are_among(wanted, layout.names) and all(_agrees(other, layout, wanted) for other in firm):
                try:
                    if is_number(layout.token(columns[0], layout.cells)) or pairing.firm:
                        return layout
                except ReadError:
                    if pairing.firm:
                        return layout
                fallback = fallback or layout
            if pairing.firm:
                firm.append(pairing)
        if fallback:
            return fallback
    return None


def has_decimal_comma(line: str, header: str) -> tuple[str, str] | None:
    """Return the flaw of a row such as `1,5` under a single name."""
    if COMMA_NUMBER.fullmatch(line.strip()) and re.fullmatch(r"[^\s,]+", header.strip("# \t")):
        return "uneven table", f"{line.strip()!r} under one name may have a decimal comma"
    return None


def numbered_layout(lines: Iterable[tuple[int, str]], line: str) -> Layout:
    """Return the layout of a table whose columns are given by number. Its header only helps to cut rows."""
    separator = separators_of(line)[0]
    cells = split_row(line, separator)
    layouts = []
    for header in _possible_headers(lines):
        safe = (way for way in pairings(header, line) if way.separator == separator and _is_safe(way, cells))
        layouts += [Layout(pairing, line, header) for pairing in itertools.islice(safe, 1)]
    if layouts:
        return next((layout for layout in layouts if time_column(layout.names)), layouts[0])
    if separator == SPACE and not starts_with_number(cells):
        wide, kinds = split_wide(line), kinds_of(cells).lstrip("t")
        if len(wide) > 1 and are_single(wide) and kinds_of(wide[1:]) == kinds:
            cells = wide
        elif "t" not in kinds and len(kinds) < len(cells):
            cells = [" ".join(cells[: len(cells) - len(kinds)]), *cells[len(cells) - len(kinds) :]]
    is_flat = flatten(cells) != cells
    return Layout(Pairing([], flatten(cells), separator, flat=is_flat), line)


def header_of(lines: Iterable[tuple[int, str]], line: str) -> tuple[int, str] | None:
    """Return the nearest line of text, other than a comment on its own table, that could name the cells."""
    kept = list(lines)
    for header in _possible_headers(kept):
        if (is_prose(header) or "=" in header) and not is_set_in_columns(header):
            continue
        if any(len(found.cells) >= len(found.names) > 1 for found in pairings(header, line)):
            return next(found for found in reversed(kept) if found[1] == header)
    return None


def is_number_in_title(line: str, wanted: tuple[str, ...]) -> bool:
    """Return whether a wanted name is a number that only occurs in a phrase, as in "Results of case 1"."""
    is_phrase = separators_of(line) == [SPACE] and (is_prose(line) or ASSIGNMENT.search(line) is not None)
    return is_phrase and "\t" not in line.strip() and '"' not in line and any(map(is_number, wanted))


def replaces_header(line: str, gap: Gap, wanted: tuple[str, ...]) -> bool:
    """Return whether a line that could be a row repeats the header above it, or is a likelier header."""
    if any(words_of(line) == words_of(text) for _, text in gap.headers):
        return True
    has_own_separator = all(separators_of(text)[0] != separators_of(line)[0] for _, text in gap.headers)
    return any(map(is_number, wanted)) and has_own_separator and has_names(line, wanted)


def is_overruled(header: str, gap: Gap, line: str) -> bool:
    """Return whether a nearer line is the row's header, and `header` only a title or an empty table's."""
    _, nearer = header_of(gap.lines, line) or (0, header)
    texts = [text for _, text in gap.lines]
    if nearer == header or COMMENT.match(nearer.strip()) or header in texts[texts.index(nearer) :]:
        return False
    is_parted = not COMMENT.match(header.strip()) and header.strip() not in gap.paragraph
    is_plainer = is_set_in_columns(nearer) and not is_set_in_columns(header) and len(header.split()) > 1
    is_units = any(mark in nearer for mark in "[(")
    return cells_of(nearer)[0] == cells_of(header)[0] or ((is_parted or is_plainer) and not is_units)


def _possible_headers(lines: Iterable[tuple[int, str]]) -> list[str]:
    texts = [text for _, text in lines][-_HEADER_LINES:]
    return [text for text in reversed(texts) if not is_message(text.strip()) and _may_be_header(text)]


def _may_be_header(text: str) -> bool:
    is_marked = COMMENT.match(text.strip()) or numbers_its_columns(text) or is_set_in_columns(text)
    return bool(is_marked) or not any(map(looks_numeric, cells_of(text)))


def _is_safe(pairing: Pairing, cells: list[str]) -> bool:
    """Return whether a pairing may renumber the fields, as it does by joining words or finding blanks."""
    if flatten(pairing.cells) == flatten(cells):
        return True
    return pairing.firm or all(pairing.cells)


def _agrees(firm: Pairing, layout: Layout, wanted: tuple[str, ...]) -> bool:
    """Return whether the layout puts each wanted name's value where a firmer pairing has that word."""
    for name, cell in zip(firm.names, firm.cells, strict=False):
        for column in wanted:
            if column in name.split() and column in layout.names:
                index = layout.names.index(column)
                if index >= len(layout.cells) or not set(layout.cells[index].split()) <= set(cell.split()):
                    return False
    return True
