"""Parses just enough of the shell's grammar to quote a value and to find the programs that a line runs."""

import itertools
import re
import shlex
import shutil
from collections.abc import Iterator

from mpp_dist.simulation.job import SimulationError

# Solvers' set-up scripts need `source` and `module`, which a plain sh may lack.
SHELL = shutil.which("bash") or "/bin/sh"

_MARK = re.compile(r"\{\{.*?\}\}", re.DOTALL)
_WORD = r"""(?:\\.|'[^']*'|"(?:\\.|[^"\\])*"|[^\s;&|()<>'"\\])+"""
_TOKEN = re.compile(rf"\\\n|#[^\n]*|\d*(?:<<|[<>]&|>>|[<>])|&>>?|&&|\|\||[;&|()\n]|{_WORD}", re.DOTALL)
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")
_CHANGES_THE_SHELL = re.compile(
    r"\.|source|module|ml|spack|conda|cd|pushd|export|eval|alias|if|for|while|until|case|function|\{|!|\[\["
)


def quote(value: str, *, after: str) -> str:
    """Quote `value` so that the shell takes it as literal text when it follows the text `after`."""
    if re.fullmatch(r"[\w@%+=:,./-]+", value):
        return value
    context = _context(after)
    if context == "'":
        return value.replace("'", "'\\''")
    if context == '"':
        return re.sub(r'[\\$`"]', r"\\\g<0>", value)
    if context in ("", "("):
        return shlex.quote(value)
    raise SimulationError(
        f"template error in the command: {value!r} can't be quoted safely after {context}; "
        "move that part into a *.j2 file, or read the value from design.json"
    )


def _context(text: str) -> str:
    """Return the quote, bracket or other construct that is open at the end of `text`, or "" if none is."""
    stack = [""]
    position = 0
    while position < len(text):
        top, character, pair = stack[-1], text[position], text[position : position + 2]
        if top == "'" or (character == top and top in '"`'):
            if character == top:
                stack.pop()
        elif character == "\\":
            if len(pair) == 1:
                return "\\"
            position += 1
        elif character == "`":
            stack.append("`")
        elif pair in ("$(", "${"):
            stack.append("(" if pair == "$(" else "${")
            position += 1
        elif (top, character) in (("(", ")"), ("${", "}"), ("((", ")")):
            stack.pop()
        elif top != '"':
            if text.startswith("<<<", position):
                position += 2
            elif pair in ("<<", "$'"):
                return pair
            elif character == "(":
                stack.append("((" if text[position - 1 : position] == "(" else "(")
            elif character in "'\"":
                stack.append(character)
            elif character == "#" and text[position - 1 : position] in " \t\n;":
                position = text.find("\n", position)
                if position < 0:
                    return "#"
        position += 1
    if text.endswith("$") and stack[-1] != "'":
        return "$"
    return next((opened for opened in stack if opened in ("`", "${", "((")), stack[-1])


def simple_commands(line: str) -> Iterator[list[str]]:
    """Yield the words, without redirections, of each command that is sure to use the initial PATH.

    Parsing stops at the first construct that makes this uncertain. A `{{ }}` mark appears as `$_`.
    """
    words: list[str] = []
    redirected = False
    if "{%" in line:
        line = line[: line.index("{%")] + "$_ ("
    for token in [*_TOKEN.findall(_MARK.sub("$_", line)), ";"]:
        if token == "\\\n" or token.startswith("#"):
            continue
        if token in ("(", ")", "||") or token.endswith("<<") or "`" in token or token.startswith("PATH="):
            return
        if token in (";", "&", "&&", "|", "\n"):
            if words:
                if _CHANGES_THE_SHELL.fullmatch(words[0]):
                    return
                yield words
            words = []
        elif re.fullmatch(r"[\d&]*[<>]+&?", token):
            redirected = True
        elif redirected:
            redirected = False
        elif words or not _ASSIGNMENT.match(token):
            words.append("".join(shlex.split(token)))


def words_of(line: str) -> list[str]:
    """Return every word of the line, except the files that it redirects output to."""
    tokens = _TOKEN.findall(_MARK.sub("$_", line))
    return [
        "".join(shlex.split(token))
        for before, token in zip(["", *tokens], tokens, strict=False)
        if re.fullmatch(_WORD, token, re.DOTALL) and not before.endswith(">")
    ]


def written_files(line: str) -> list[str]:
    """Return the targets of the line's redirections, up to its first change of directory."""
    tokens = list(
        itertools.takewhile(lambda word: word not in ("cd", "pushd"), _TOKEN.findall(_MARK.sub("$_", line)))
    )
    return [token.strip("'\"") for before, token in itertools.pairwise(tokens) if before.endswith(">")]
