"""The escape sequences by which programs colour their text on a terminal (ECMA-48)."""

import re

_ESCAPE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]+[0-~]|[78=>M])")


def without_colours(text: str) -> str:
    """Return the text as a terminal would show it, without colours and other escape sequences."""
    return _ESCAPE.sub("", text) if "\x1b" in text else text
