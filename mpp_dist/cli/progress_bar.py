"""The progress bar on a terminal."""

import contextlib

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mpp_dist.run.progress import Display, Progress
from mpp_dist.terminal import plain


class LiveDisplay(Display):
    """Draws the bar in rich's own thread, so that a paused terminal doesn't pause the run."""

    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._live = Live(
            console=Console(stderr=True), get_renderable=self._render, transient=True, redirect_stdout=False
        )

    def print(self, text: str) -> None:
        with contextlib.suppress(OSError):
            self._live.console.print(Text(plain(text)), soft_wrap=True)

    def update(self, progress: Progress) -> None:
        self._progress = progress
        if not self._live.is_started:
            self._live.start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._live.stop()

    def _render(self) -> Table:
        grid = Table.grid(padding=(0, 1))
        if progress := self._progress:
            bar = ProgressBar(total=progress.budget, completed=progress.spent, width=16)
            grid.add_row(bar, Text(plain(str(progress))))
        return grid
