"""The journal's records. docs/reference/run-directory.md describes each one."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, Literal

from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.journal.file import Record
from mpp_dist.study import Study

Ending = Literal["finished", "stopped", "failed"]
EndCode = Literal["finished", "failed", "requested", "interrupted", "terminated", "not_started"]
"""The code that tells programs why an execution ended. The `reason` is for people, and may be reworded."""

_OUTCOME_KEYS = tuple(field.name for field in fields(Outcome) if field.name != "warnings")
_STOPS_IN_FORMAT_1: dict[str, EndCode] = {
    "stopped on request": "requested",
    "stopped by Ctrl-C": "interrupted",
    "not started yet": "not_started",
}


def read_outcome(record: Record) -> Outcome:
    return Outcome(**{key: record[key] for key in _OUTCOME_KEYS if key in record})


def _outcome_fields(outcome: Outcome | Evaluation) -> Record:
    return {key: value for key in _OUTCOME_KEYS if (value := getattr(outcome, key)) is not None}


def begin_record(study: Study, *, run: str, time: float, **context: Any) -> Record:
    """Return the record that opens each execution of a run, with the settings in force."""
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
    """Return a warning's record. One that can't affect a result is not `lasting`, and ends at a resume."""
    return {"type": "warning", "cause": cause, "detail": detail, "lasting": lasting}


def end_record(code: EndCode, reason: str, *, time: float) -> Record:
    state = code if code in ("finished", "failed") else "stopped"
    return {"type": "end", "time": time, "state": state, "code": code, "reason": reason}


def read_end_code(record: Record) -> EndCode:
    """Return the code of an `end` record. Format 1 had none, but only a few fixed reasons for a stop."""
    if record["state"] != "stopped":
        return record["state"]
    return record.get("code") or _STOPS_IN_FORMAT_1.get(record["reason"], "terminated")
