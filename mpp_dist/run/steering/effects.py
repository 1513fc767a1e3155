"""What each command does to a run's record. It is the same with a coordinator and without one."""

from collections.abc import Callable

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History
from mpp_dist.journal.queued_designs import design_key
from mpp_dist.problem import Problem
from mpp_dist.run.steering.admission import refuse_unfit
from mpp_dist.run.steering.commands import (
    AddDesigns,
    Command,
    Drain,
    Receipt,
    Refused,
    ReplaceOutcomes,
    Reply,
    SetBudget,
    StopTrial,
)
from mpp_dist.run.steering.receipts import receipt_for
from mpp_dist.study import Study
from mpp_dist.study.study import MAX_BUDGET
from mpp_dist.terminal import counted
from mpp_dist.warm_start.entries import listing

STOPPED_BY_USER = "stopped on request, by `mpp stop --trial`"
_CHECKS = ("require", "forbid")


def carry_out(
    command_id: str,
    command: Command | Refused,
    history: History,
    record: Callable[[Record], None],
    *,
    running: bool,
    time: float,
) -> Reply:
    """Record a command unless the journal has it already. Return the reply, to be sent after a sync."""
    if isinstance(command, Drain) and not (running and command.began == history.begin["time"]):
        return Receipt("it was not running", running=False, budget=history.study.budget)
    if command_id not in history.commands:
        if isinstance(command, Refused):
            return command
        try:
            effect = record_for(command, history, running=running, time=time)
        except StudyError as error:
            return Refused(str(error))
        record(effect | {"command": command_id, "time": time})
    return receipt_for(history.commands[command_id], history, running=running)


def record_for(command: Command, history: History, *, running: bool, time: float) -> Record:
    """Return the record that carries out a command, or raise StudyError if the run must refuse it."""
    match command:
        case AddDesigns(designs, coming):
            refuse_unfit(designs, Problem(**coming) if coming and not running else history.study.problem)
            return _add(designs, history)
        case SetBudget(budget):
            return records.budget_record(max(_checked_budget(budget), history.least_budget), budget)
        case Drain():
            return records.drain_record()
        case StopTrial(trial_id):
            return _stop_trial(trial_id, history, time)
        case ReplaceOutcomes():
            return _reread(command, history, running=running)


def outdates_proposals(command: Command | Refused, history: History) -> bool:
    """Return whether a proposal that the search is making could not stand after this command."""
    return isinstance(command, ReplaceOutcomes) or (
        isinstance(command, SetBudget) and command.budget < history.study.budget
    )


def _checked_budget(budget: int) -> int:
    if not 1 <= budget <= MAX_BUDGET:
        raise StudyError(f"the budget must be from 1 to {MAX_BUDGET:,}, and this would make it {budget:,}")
    return budget


def _add(designs: list[Design], history: History) -> Record:
    """Queue the designs that are new or have only failed. The others cost nothing."""
    settled: list[Evaluation | Trial] = [each for each in history.evaluations if each.status == "ok"]
    settled += history.pending.values()
    ids: dict[object, int | None] = {design_key(each.design): each.id for each in settled}
    ids |= dict.fromkeys(map(design_key, history.added.designs))
    new, known = [], []
    for design in designs:
        if (key := design_key(design)) in ids:
            known.append(ids[key])
        else:
            ids[key] = None
            new.append(design)
    return records.add_record(new, _checked_budget(history.study.budget + len(new)), known)


def _stop_trial(trial_id: int, history: History, time: float) -> Record:
    if trial_id in history.pending:
        return records.outcome_record(trial_id, Outcome("failed", reason=STOPPED_BY_USER, finished=time))
    for evaluation in history.evaluations:
        if evaluation.id == trial_id:
            raise StudyError(f"trial {trial_id} has already ended ({evaluation.status}), and stays as it is")
    raise StudyError(f"the run has no trial {trial_id}; `mpp status` lists those that are running")


def _reread(command: ReplaceOutcomes, history: History, *, running: bool) -> Record:
    outcomes = {row["id"]: records.read_outcome(row) for row in command.outcomes}
    before = {each.id: each.outcome for each in history.evaluations[history.imported :]}
    for trial_id, new in outcomes.items():
        if trial_id not in before:
            raise StudyError(f"the run has no finished simulation {trial_id}; nothing was changed")
        missing = [name for name in history.study.problem.required_outputs if name not in new.outputs]
        if new.status == "ok" and missing:
            raise StudyError(
                f"the run needs the output {missing[0]!r}, which was not read for trial {trial_id}; "
                "put it back under [outputs]. Nothing was changed."
            )
    changed = {key: new for key, new in outcomes.items() if _verdict(new) != _verdict(before[key])}
    read = outcomes.keys() - command.unread
    stale = sorted(key for key, old in before.items() if old.status == "ok" and key not in read)
    doubts = [records.warning_record(*doubt, lasting=True) for doubt in command.warnings.items()]
    # The others are in doubt only if the new reading has overturned a result, and not merely added to it.
    if stale and any(_overturns(new, before[key]) for key, new in changed.items()):
        detail = (
            f"`mpp reread` changed results, but could not read {counted(len(stale), 'other result')} again: "
            f"trial {listing(list(map(str, stale)))}; they keep their earlier values, which may be wrong too"
        )
        doubts.append(records.warning_record("partly reread", detail, lasting=True, until_reread=True))
    if running and command.reading != reading_of(history.study):
        detail = (
            "simulations that end from now on are still read with the settings that the run started with; "
            "use `mpp stop --drain`, `mpp reread` again, and then `mpp resume`"
        )
        doubts.append(
            records.warning_record("reread while running", detail, lasting=False, until_reread=True)
        )
    follows = not stale and not running and _fits(command, history)
    return records.reread_record(changed, doubts, command.reading if follows else None)


def _verdict(outcome: Outcome) -> tuple[object, ...]:
    return outcome.status, outcome.outputs, outcome.reason


def _overturns(new: Outcome, old: Outcome) -> bool:
    kept = new.status == "ok" and all(
        new.outputs.get(name, value) == value for name, value in old.outputs.items()
    )
    return old.status == "ok" and not kept


def reading_of(study: Study) -> Record:
    """Return the settings that decide what is read from a work directory."""
    table = study.as_table()
    return {"outputs": table["outputs"], "simulation": {key: table["simulation"][key] for key in _CHECKS}}


def is_reading_key(key: str) -> bool:
    """Return whether a key of the study, such as `outputs.drag.regex`, is among those of `reading_of`."""
    return key.startswith(("outputs.", *(f"simulation.{check}" for check in _CHECKS)))


def _fits(command: ReplaceOutcomes, history: History) -> bool:
    """Return whether the settings of a reread suit the run's problem, which the study may have changed."""
    try:
        history.study.replace(outputs=command.reading["outputs"])
    except StudyError:
        return False
    return True
