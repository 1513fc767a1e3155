"""Reading and writing lengths of time."""

import math
import re

_UNITS = {
    "ms": 0.001,
    "s sec secs second seconds": 1,
    "m min mins minute minutes": 60,
    "h hr hrs hour hours": 3600,
    "d day days": 86400,
}
_SECONDS = {unit: seconds for units, seconds in _UNITS.items() for unit in units.split()}
_MAX_CHARACTERS = 100
_AMOUNT = r"\d+(?:\.\d+)?"
_CLOCK = re.compile(r"(?:(\d+)-)?(?:(\d+):)?([0-5]?\d):([0-5]\d)")
# A space between digits stays unless it sets off thousands, so that "1 12:00:00" isn't 112 hours.
_IDLE_SPACE = re.compile(r"(?<![\d\s])\s+|\s+(?![\d\s])|\s(?=\d{3}(?![\d:]))")


def parse_duration(text: str) -> float:
    """Return the seconds in a duration as a user writes it, or raise ValueError.

    >>> parse_duration("1h 30m"), parse_duration("1-00:00:30")
    (5400.0, 86430.0)
    """
    compact = _IDLE_SPACE.sub("", text).lower() if len(text) <= _MAX_CHARACTERS else ""
    # "01:30" is hours and minutes to a person, and minutes and seconds to Slurm.
    if compact.count(":") == 2 and (seconds := parse_clock(compact)) is not None:
        return seconds
    if re.fullmatch(_AMOUNT, compact):
        return float(compact)
    parts = re.findall(rf"({_AMOUNT})([a-z]+)", compact)
    if parts and "".join(map("".join, parts)) == compact and all(unit in _SECONDS for _, unit in parts):
        return math.fsum(float(amount) * _SECONDS[unit] for amount, unit in parts)
    raise ValueError(
        f'expected seconds or a duration like "90s", "1h30m" or "01:30:00", got {text[:_MAX_CHARACTERS]!r}'
    )


def parse_clock(text: str) -> float | None:
    """Return the seconds in `[days-][hours:]minutes:seconds`, as batch systems print it, or else None."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
    return float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)


def format_clock(seconds: float) -> str:
    """Return `hours:minutes:seconds`, rounded up, as batch systems take a wall time."""
    minutes, rest = divmod(math.ceil(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest:02}"


def format_duration(seconds: float) -> str:
    """Return a duration for people to read, to about two digits."""
    if seconds < 10:
        return f"{seconds:.2g} s"
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours >= 48:
        return f"{hours // 24} d {hours % 24} h"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
