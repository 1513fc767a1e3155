"""Turning bytes into plain text, whichever editor, spreadsheet or solver wrote them."""

import codecs
import io
import re
from pathlib import Path
from typing import Literal, TextIO

Legacy = Literal["refuse", "cp1252", "keep"]
"""What becomes of bytes that are not UTF-8, in a file that declares no other encoding.

They raise UnicodeDecodeError, are read as Windows' Western code page, or are kept as lone surrogates, which
`surrogateescape` writes back unchanged. Only the caller knows whether a guess is safe.
"""

_UTF8 = "utf-8-sig"
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_ERROR_HANDLERS = {"refuse": "strict", "cp1252": "mpp-cp1252", "keep": "surrogateescape"}

# The escape sequences by which programs colour their text on a terminal (ECMA-48).
_ESCAPE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]+[0-~]|[78=>M])")
_ESCAPE_BYTES = re.compile(_ESCAPE.pattern.encode())
_UNFINISHED = re.compile(rb"\x1b(?:\[[0-?]*[ -/]*|\][^\x07\x1b\n]*\x1b?|[ -/]*)\Z")
_MAX_HELD_BYTES = 1024


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_ERROR_HANDLERS["cp1252"], _as_cp1252)


def encoding_of(start: bytes) -> str:
    """Return the codec for a file that starts with these four bytes: UTF-16, UTF-32, or else UTF-8."""
    for marks, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(marks):
            return encoding
    # Our formats start with ASCII, so in UTF-16 without a mark every other byte is zero.
    zeros = [byte == 0 for byte in start[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return _UTF8


def decode(data: bytes, legacy: Legacy = "refuse") -> str:
    """Return a file's text without its byte-order mark. Damaged UTF-16 raises UnicodeDecodeError."""
    encoding = encoding_of(data[:4])
    return data.decode(encoding, _ERROR_HANDLERS[legacy] if encoding == _UTF8 else "strict")


def open_text(path: Path) -> TextIO:
    """Open a solver's file so that reading never fails, and every kind of line break reads as a newline.

    Digits are the same in every code page, so taking cp1252 can only decide whether a name is found.
    """
    file = path.open("rb")
    encoding = encoding_of(file.peek(4)[:4])
    return io.TextIOWrapper(file, encoding, _ERROR_HANDLERS["cp1252"] if encoding == _UTF8 else "replace")


def without_colours(text: str) -> str:
    """Return the text as a terminal would show it, without colours and other escape sequences."""
    return _ESCAPE.sub("", text) if "\x1b" in text else text


class ColourFilter:
    """Removes escape sequences from a stream of bytes, even those that arrive in pieces."""

    def __init__(self) -> None:
        self._held = b""

    def feed(self, data: bytes) -> bytes:
        """Return the data without escape sequences. An unfinished one is held until the next call."""
        data, self._held = self._held + data, b""
        if b"\x1b" not in data:
            return data
        if unfinished := _UNFINISHED.search(data, max(0, len(data) - _MAX_HELD_BYTES)):
            data, self._held = data[: unfinished.start()], unfinished[0]
        return _ESCAPE_BYTES.sub(b"", data)
