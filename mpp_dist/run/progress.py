"""A run's progress, and the displays that print it as plain lines."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpp_dist.formats.durations import format_duration
from mpp_dist.system.logs import PRINTED, Logger
from mpp_dist.terminal import say

if TYPE_CHECKING:
    from mpp_dist.journal.history import History
    from mpp_dist.run.coordinator import Coordinator, Instructions

_QUIET_SECONDS = 60.0

_log = Logger(__name__)


@dataclass(frozen=True)
class Progress:
    spent: float
    budget: int
    busy: int
    slots: int
    failed: int
    front_size: int | None
    seconds_left: float | None
    note: str | None
    """What the run waits for, when that is not simply its simulations."""
    designs: int | None = None
    """The number of finished designs, which is more than `spent` if some cost only a part of a simulation."""

    def __str__(self) -> str:
        spent = f"{round(self.spent, 2):.12g}/{self.budget}"
        done = (
            f"{spent} done" if self.designs in (None, self.spent) else f"{self.designs} done, {spent} spent"
        )
        return f"{done}, {self.details()}"

    def details(self) -> str:
        parts = [f"{self.busy}/{self.slots} slots busy", f"{self.failed} failed"]
        if self.front_size is not None:
            parts.append(f"front {self.front_size}")
        if self.seconds_left is not None and self.spent < self.budget:
            parts.append(f"about {format_duration(self.seconds_left)} left")
        return ", ".join(parts + ([self.note] if self.note else []))


class ProgressMeter:
    """Works out an execution's progress. `now` is any steady clock, in seconds."""

    def __init__(self, history: "History", coordinator: "Coordinator", *, only_added: bool) -> None:
        self._history, self._coordinator, self._only_added = history, coordinator, only_added
        self._failed = sum(each.failed for each in history.evaluations)
        self._last_result_at = time.monotonic()
        self._first_slot: tuple[float, float] | None = None
        """When this execution first had a slot, and what the run had spent by then."""

    def note(self, instructions: "Instructions", now: float) -> None:
        self._failed += sum(each.failed for each in instructions.tell)
        if instructions.revised:
            self._failed = sum(each.failed for each in self._history.evaluations)
        if instructions.forget or instructions.pictures or instructions.tell:
            self._last_result_at = now

    def read(self, now: float, front_size: int | None) -> Progress:
        history, allocator = self._history, self._coordinator.allocator
        if self._first_slot is None and allocator.slots:
            self._first_slot, self._last_result_at = (now, history.spent), now
        rule = self._coordinator.stop_rule
        draining = "draining" if history.draining else rule and f"draining for {rule}"
        left, note = None if draining else self._seconds_left(now), draining or self._awaited(now)
        counts = allocator.busy, allocator.slots, self._failed, front_size
        return Progress(history.spent, history.study.budget, *counts, left, note, history.result_count)

    def _seconds_left(self, now: float) -> float | None:
        history = self._history
        began, spent_then = self._first_slot or (now, history.spent)
        if history.spent <= spent_then or not self._coordinator.allocator.slots or history.is_spent:
            return None
        last = history.least_budget if self._only_added else history.study.budget
        return (last - history.spent) * (now - began) / (history.spent - spent_then)

    def _awaited(self, now: float) -> str | None:
        coordinator, quiet = self._coordinator, now - self._last_result_at
        if coordinator.awaiting is not None:
            return coordinator.awaiting
        if stage := coordinator.allocator.stage_without_room():
            return f"waiting for a worker that can run stage {stage}"
        if coordinator.outage.is_on:
            return "waiting for an outage to end"
        if coordinator.restarts.lost:
            return "waiting to restart the search"
        if held := coordinator.allocator.awaiting_disks:
            return f"{held} held for a lost worker that may have finished them"
        if quiet > _QUIET_SECONDS:
            # The time shown doubles, so that a batch log gets few lines from it.
            doublings = int(quiet / _QUIET_SECONDS).bit_length() - 1
            return f"no result for over {format_duration(_QUIET_SECONDS * 2**doublings)}"
        return None


class Display:
    """Shows notices and warnings, and logs them. Subclasses show progress too."""

    def notice(self, text: str) -> None:
        _log.info("%s", text, extra=PRINTED)
        self.print(text)

    def warn(self, cause: str, detail: str) -> None:
        line = " ".join(f"warning: {cause}: {detail}".splitlines())
        _log.warning("%s", line, extra=PRINTED)
        self.print(line)

    def print(self, text: str) -> None:
        say(text)

    def update(self, progress: Progress) -> None:
        """Show the progress. This is called several times a second."""

    def close(self) -> None:
        """Finish the display, before the run's summary or error is printed."""


class LogDisplay(Display):
    """Prints lines for a batch log: one per twentieth of the budget, and at least one every five minutes."""

    _SHORTEST_PAUSE = 2.0
    _LONGEST_PAUSE = 300.0

    def __init__(self) -> None:
        self._shown: Progress | None = None
        self._latest: Progress | None = None
        self._shown_at = time.monotonic()

    def update(self, progress: Progress) -> None:
        self._latest, shown = progress, self._shown
        pause = time.monotonic() - self._shown_at
        news = (
            shown is None
            or shown.note != progress.note
            or 20 * (progress.spent - shown.spent) >= progress.budget
            or (shown.failed == 0 < progress.failed)
        )
        if pause >= (self._SHORTEST_PAUSE if news else self._LONGEST_PAUSE):
            self._show(progress)

    def close(self) -> None:
        latest, shown = self._latest, self._shown
        if latest is None or not latest.spent:
            return
        if shown is None or (latest.spent, latest.front_size) != (shown.spent, shown.front_size):
            self._show(latest)

    def _show(self, progress: Progress) -> None:
        self._shown, self._shown_at = progress, time.monotonic()
        say(f"{time.strftime('%H:%M:%S')} {progress}")
