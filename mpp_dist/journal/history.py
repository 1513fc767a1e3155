"""The journal's records, and the state of a run that they add up to.

Running, resuming, status and reports all go through `History.apply`. docs/run-directory.md is the reference.
"""

import contextlib
import gc
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mpp_dist.errors import RunError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.journal.file import Record
from mpp_dist.study import Study

Ending = Literal["finished", "stopped", "failed"]

_OUTCOME_KEYS = tuple(field.name for field in fields(Outcome) if field.name != "warnings")


class SearchInput(NamedTuple):
    """One input of the search other than a result, and how many results the search had heard before it."""

    heard: int
    kind: Literal["budget", "adopt", "request", "step"]
    content: Any


class History:
    """Everything that a run's journal says. `begun` is False, and `study` unset, until its first record."""

    study: Study
    begin: Record
    """The latest `begin` record."""
    first_budget: int

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.begun = False
        self.trials: list[Trial] = []
        self.pending: dict[int, Trial] = {}
        self.evaluations: list[Evaluation] = []
        """In order of arrival, imported ones first."""
        self.imported = 0
        self.moves: list[SearchInput] = []
        self.slots: list[tuple[float, int]] = []
        """The slot count from each time on."""
        self.disks: set[str] = set()
        """The workers' disks that may hold the outcome of a pending trial."""
        self.ending: Ending | None = None
        self.reason: str | None = None
        self.warnings: dict[str, Record] = {}
        """The `warning` records that still hold, by cause."""
        with collector_paused():
            for record in records:
                self.apply(record)

    @property
    def spent(self) -> int:
        """Simulations that have finished."""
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
                trial = self.pending.pop(record["id"])
                self.evaluations.append(self.study.problem.evaluation(trial, _outcome(record)))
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
                self.slots.append((record["time"], 0))
            case other:
                raise RunError(f"the journal has a record of the unknown type {other!r}; upgrade mpp-dist")

    def _begin(self, record: Record) -> None:
        study = Study(folder=Path(record["folder"]), **record["study"])
        if not self.begun:
            self.first_budget = study.budget
        else:
            # Also when it is the same: a search that found no valid design then looks again.
            self._add_search_input("budget", study.budget)
        if self.slots and self.slots[-1][1]:
            # A crash left no end record, so its slots count until the last sign of life.
            last_seen = self.evaluations[-1].finished if self.evaluations else None
            self.slots.append((max(self.slots[-1][0], last_seen or 0), 0))
        self.begun, self.begin, self.study = True, record, study
        self.ending = self.reason = None
        self.warnings = {cause: warning for cause, warning in self.warnings.items() if warning["lasting"]}

    def _start(self, record: Record) -> None:
        adopted = [
            self.study.problem.evaluation(Trial(row["id"], row["design"]), _outcome(row), imported=True)
            for row in record["evaluations"]
        ]
        self.evaluations += adopted
        self.imported += len(adopted)
        self._add_search_input("adopt", adopted)
        self._add_search_input("request", (record["designs"], False))

    def _add_search_input(self, kind: Literal["budget", "adopt", "request"], content: Any) -> None:
        # These are recorded between two executions, when the search has heard every result.
        self.moves.append(SearchInput(self.spent, kind, content))


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A replay makes no garbage, and looking for some among its objects would take a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _outcome(record: Record) -> Outcome:
    return Outcome(**{key: record[key] for key in _OUTCOME_KEYS if key in record})


def _outcome_fields(outcome: Outcome | Evaluation) -> Record:
    return {key: value for key in _OUTCOME_KEYS if (value := getattr(outcome, key)) is not None}


def begin_record(study: Study, *, run: str, time: float, **context: Any) -> Record:
    """Opens each execution of a run, with the settings in force."""
    table = study.as_table()
    return {"type": "begin", "run": run, "time": time, "folder": str(study.folder), "study": table, **context}


def start_record(evaluations: Sequence[Evaluation], designs: Sequence[Design]) -> Record:
    rows = [{"id": e.id, "design": e.design, **_outcome_fields(e)} for e in evaluations]
    return {"type": "start", "evaluations": rows, "designs": list(designs)}


def retry_record(designs: Sequence[Design]) -> Record:
    return {"type": "retry", "designs": list(designs)}


def step_record(trial: Trial | None, notes: Any, *, heard: int) -> Record:
    proposal = {} if trial is None else {"id": trial.id, "design": trial.design}
    return {"type": "step", **proposal, "heard": heard, "notes": notes}


def outcome_record(trial_id: int, outcome: Outcome) -> Record:
    return {"type": "outcome", "id": trial_id, **_outcome_fields(outcome)}


def slots_record(count: int, disks: Iterable[str], *, time: float) -> Record:
    return {"type": "slots", "time": time, "count": count, "disks": sorted(disks)}


def warning_record(cause: str, detail: str, *, lasting: bool) -> Record:
    """A warning that is not `lasting` holds for this execution only, because it can't affect a result."""
    return {"type": "warning", "cause": cause, "detail": detail, "lasting": lasting}


def end_record(state: Ending, reason: str, *, time: float) -> Record:
    return {"type": "end", "time": time, "state": state, "reason": reason}
