"""Shows how far a long computation is. A short one shows nothing."""

import sys
import time
from types import TracebackType
from typing import Self

from mpp_dist.terminal import say

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 5.0


class StepProgress:
    """Rewrites one line on a terminal. Anywhere else it adds a line every few seconds."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _QUIET_SECONDS
        self._is_terminal = sys.stderr.isatty()
        self._width = 0

    def __call__(self, task: str, done: int, total: int) -> None:
        if time.monotonic() < self._due:
            return
        line = f"{task}: {done} of {total} steps ({done / total:.0%})"
        if self._is_terminal:
            self._rewrite(line)
        else:
            say(line)
            self._due = time.monotonic() + _LOG_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._width:
            self._rewrite("")

    def _rewrite(self, line: str) -> None:
        print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
