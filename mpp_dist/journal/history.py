"""Replay: the state of a run that its journal's records add up to.

Running, resuming, status and reports all go through `History.apply`. The records hold raw outcomes, and
feasibility is derived from them here.
"""

import contextlib
import copy
import gc
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Evaluation, Trial
from mpp_dist.journal.file import Record
from mpp_dist.journal.records import EndCode, Ending, read_end_code, read_outcome
from mpp_dist.study import Study


class SearchInput(NamedTuple):
    """An input to the search other than a result. `heard` is how many results the search had before it."""

    heard: int
    kind: Literal["budget", "adopt", "request", "step"]
    content: Any


class History:
    """The state that a journal describes. Before the first record, `begun` is False and `study` is unset."""

    study: Study
    begin: Record
    """The latest `begin` record."""
    first_budget: int

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.begun = False
        self.trials: list[Trial] = []
        self.pending: dict[int, Trial] = {}
        self.evaluations: list[Evaluation] = []
        """The evaluations in order of arrival, with the imported ones first."""
        self.imported = 0
        self.moves: list[SearchInput] = []
        self.slots: list[tuple[float, int]] = []
        """Each change in the number of slots, as the time and the new number."""
        self.disks: set[str] = set()
        """The workers' disks that may hold the outcome of a pending trial."""
        self.ending: Ending | None = None
        self.end_code: EndCode | None = None
        self.reason: str | None = None
        self.warnings: dict[str, Record] = {}
        """The `warning` records that still hold, by cause."""
        self.replay(records)

    def copy(self) -> "History":
        """Return a history to which records can be applied without changing this one."""
        other = History()
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def replay(self, records: Iterable[Record]) -> None:
        with gc_paused():
            for record in records:
                self.apply(record)

    @property
    def spent(self) -> int:
        """The number of finished simulations, without imported evaluations."""
        return len(self.evaluations) - self.imported

    def apply(self, record: Record) -> None:
        match record["type"]:
            case "step":
                trial = Trial(record["id"], record["design"]) if "id" in record else None
                self.moves.append(SearchInput(record["heard"], "step", (trial, record["notes"])))
                if trial is not None:
                    self.trials.append(trial)
                    self.pending[trial.id] = trial
            case "outcome":
                trial = self.pending[record["id"]]
                self.evaluations.append(self.study.problem.evaluation(trial, read_outcome(record)))
                del self.pending[trial.id]
            case "begin":
                self._begin(record)
            case "start":
                self._start(record)
            case "retry":
                self._add_search_input("request", (record["designs"], True))
            case "slots":
                self.slots.append((record["time"], record["count"]))
                self.disks = set(record["disks"])
            case "warning":
                self.warnings[record["cause"]] = record
            case "end":
                self.ending, self.reason = record["state"], record["reason"]
                self.end_code = read_end_code(record)
                self.slots.append((record["time"], 0))
            case other:
                raise RunError(f"the journal has a record of the unknown type {other!r}; upgrade mpp-dist")

    def _begin(self, record: Record) -> None:
        study = Study(folder=Path(record["folder"]), **record["study"])
        if not self.begun:
            self.first_budget = study.budget
        else:
            # This is added even if the budget is unchanged, so a search that found no valid design retries.
            self._add_search_input("budget", study.budget)
        if self.slots and self.slots[-1][1]:
            # A crash left no end record, so its slots count until the last sign of life.
            last_seen = self.evaluations[-1].finished if self.evaluations else None
            self.slots.append((max(self.slots[-1][0], last_seen or 0), 0))
        self.begun, self.begin, self.study = True, record, study
        self.ending = self.end_code = self.reason = None
        self.warnings = {cause: warning for cause, warning in self.warnings.items() if warning["lasting"]}

    def _start(self, record: Record) -> None:
        adopted = [
            self.study.problem.evaluation(Trial(row["id"], row["design"]), read_outcome(row), imported=True)
            for row in record["evaluations"]
        ]
        self.evaluations += adopted
        self.imported += len(adopted)
        self._add_search_input("adopt", adopted)
        self._add_search_input("request", (record["designs"], False))

    def _add_search_input(self, kind: Literal["budget", "adopt", "request"], content: Any) -> None:
        # These inputs are recorded between two executions, when the search has received every result.
        self.moves.append(SearchInput(self.spent, kind, content))


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Pause garbage collection, which would take a third of a replay's time and find nothing."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
