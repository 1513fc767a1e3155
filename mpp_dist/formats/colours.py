"""The escape sequences by which programs colour their text on a terminal (ECMA-48)."""

import re

_ESCAPE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]+[0-~]|[78=>M])")
_ESCAPE_BYTES = re.compile(_ESCAPE.pattern.encode())
_UNFINISHED = re.compile(rb"\x1b(?:\[[0-?]*[ -/]*|\][^\x07\x1b\n]*\x1b?|[ -/]*)\Z")
_MAX_HELD_BYTES = 1024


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
