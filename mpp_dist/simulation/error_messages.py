"""Finding the line in which a solver says why it failed."""

import os
import re
from pathlib import Path

_ERROR = re.compile(r"error\b|fatal|exception|not found|no such|denied|cannot|can't", re.IGNORECASE)


def complaint_in(path: Path) -> str | None:
    """Return the solver's own cause of failure from a log file, or None if it has none or can't be read."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
            lines = file.read(4096).decode(errors="replace").splitlines()
    except OSError:
        return None
    return next((line.strip() for line in reversed(lines) if _ERROR.search(line)), None)
