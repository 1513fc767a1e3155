"""The journal's records. docs/reference/run-directory.md describes each one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal

from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.journal.file import Record
from mpp_dist.study import Study

Ending = Literal["finished", "stopped", "failed"]
EndCode = Literal["finished", "failed", "requested", "interrupted", "terminated", "not_started"]
"""The code that tells programs why an execution ended. The `reason` is for people, and may be reworded."""

_OUTCOME_KEYS = tuple(field.name for field in fields(Outcome))
_STOPS_IN_FORMAT_1: dict[str, EndCode] = {
    "stopped on request": "requested",
    "stopped by Ctrl-C": "interrupted",
    "not started yet": "not_started",
}


def read_outcome(record: Record) -> Outcome:
    return Outcome(**{key: record[key] for key in _OUTCOME_KEYS if key in record})


def _outcome_fields(outcome: Outcome) -> Record:
    values = {key: getattr(outcome, key) for key in _OUTCOME_KEYS} | {"warnings": outcome.warnings or None}
    return {key: value for key, value in values.items() if value is not None}


def begin_record(study: Study, *, run: str, time: float, **context: Any) -> Record:
    """Return the record that opens each execution of a run, with the settings in force."""
    table = study.as_table()
    return {"type": "begin", "run": run, "time": time, "folder": str(study.folder), "study": table, **context}


def start_record(evaluations: Sequence[Evaluation], designs: Sequence[Design]) -> Record:
    rows = [{"id": e.id, "design": e.design, **_outcome_fields(e.outcome)} for e in evaluations]
    return {"type": "start", "evaluations": rows, "designs": list(designs)}


def retry_record(designs: Sequence[Design]) -> Record:
    return {"type": "retry", "designs": list(designs)}


def step_record(trial: Trial | None, notes: Any, *, heard: int, unheard: int = 0) -> Record:
    """Return a step's record. The search had `heard` results, and lacked the last `unheard` other inputs."""
    proposal = {} if trial is None else {"id": trial.id, "design": trial.design}
    behind = {"unheard": unheard} if unheard else {}
    return {"type": "step", **proposal, "heard": heard, **behind, "notes": notes}


def withdraw_record(designs: Sequence[Design], budget: int) -> Record:
    return {"type": "withdraw", "designs": list(designs), "budget": budget}


def reread_record(outcomes: Mapping[int, Outcome], warnings: Sequence[Record], **details: Any) -> Record:
    """Return the record that replaces finished trials' outcomes. Details that are empty are left out."""
    rows = [outcome_row(trial_id, outcome) for trial_id, outcome in outcomes.items()]
    given = {key: value for key, value in details.items() if value}
    return {"type": "reread", "outcomes": rows, "warnings": list(warnings), **given}


def outcome_row(trial_id: int, outcome: Outcome) -> Record:
    return {"id": trial_id, **_outcome_fields(outcome)}


def outcome_record(trial_id: int, outcome: Outcome) -> Record:
    return {"type": "outcome", **outcome_row(trial_id, outcome)}


def slots_record(count: int, disks: Iterable[str], *, time: float) -> Record:
    return {"type": "slots", "time": time, "count": count, "disks": sorted(disks)}


def warning_record(cause: str, detail: str, *, lasting: bool, **flags: bool) -> Record:
    """Return a warning's record. One that can't affect a result is not `lasting`, and ends at a resume.

    With `until_reread`, it also ends when every evaluation follows a new reading. With `per_trial`, it ends
    when no evaluation has its cause any more.
    """
    given = {name: True for name, is_set in flags.items() if is_set}
    return {"type": "warning", "cause": cause, "detail": detail, "lasting": lasting, **given}


def end_record(code: EndCode, reason: str, *, time: float) -> Record:
    state = code if code in ("finished", "failed") else "stopped"
    return {"type": "end", "time": time, "state": state, "code": code, "reason": reason}


def read_end_code(record: Record) -> EndCode:
    """Return the code of an `end` record. Format 1 had none, but only a few fixed reasons for a stop."""
    if record["state"] != "stopped":
        return record["state"]
    return record.get("code") or _STOPS_IN_FORMAT_1.get(record["reason"], "terminated")
