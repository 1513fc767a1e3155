"""The commands that a run takes from outside: what each records, and its receipt.

A command has the same effect with a coordinator and without one.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import UNCORRECTED, Design, Evaluation, Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.changes import reading_of, with_reading
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History, design_key
from mpp_dist.lists import flatten
from mpp_dist.problem import Problem
from mpp_dist.run.resuming import is_settled
from mpp_dist.simulation.pipeline import Pipeline
from mpp_dist.study.study import MAX_BUDGET
from mpp_dist.terminal import counted, listing, number

Valid = Callable[[Design], bool]

STOPPED_BY_USER = "stopped on request, by `mpp stop --trial`"
WITHDRAWN = "withdrawn: `mpp reread` could not correct this result, so its design was added again"
UNCORRECTED_DOUBT = {
    UNCORRECTED: "`mpp reread` corrected how outputs are read, but not in this result; "
    "`mpp add --uncorrected` simulates such designs again"
}
_WHILE_RUNNING = "reread while running"
_SHOWN_VARIABLES = 8
_SHOWN_DESIGNS = 10


@dataclass(frozen=True)
class AddDesigns:
    """Queues designs. `problem` is the one that the next resume will bring, if the study has been edited."""

    designs: list[Design]
    problem: dict[str, Any] | None = None


@dataclass(frozen=True)
class SetBudget:
    budget: int


@dataclass(frozen=True)
class Drain:
    """Asks the execution that `began` at this time to drain. A later one is not bound by it."""

    began: float


@dataclass(frozen=True)
class StopTrial:
    trial_id: int


@dataclass(frozen=True)
class ReplaceOutcomes:
    """Replaces finished trials' outcomes. Each of `outcomes` has an id and the fields of an `Outcome`.

    `reading` has the `[outputs]`, `require` and `forbid` that were used. The `unread` trials could not be
    read again, or only in part, and the `wrong` ones among them are known not to hold. `tasks` has the
    record of each task of a stage that was read again.
    """

    outcomes: list[dict[str, Any]]
    warnings: dict[str, str]
    reading: dict[str, Any]
    unread: list[int]
    wrong: list[int] = field(default_factory=list)
    tasks: list[Record] = field(default_factory=list)


Command = AddDesigns | SetBudget | Drain | StopTrial | ReplaceOutcomes

_KINDS: dict[str, type[Command]] = {
    "add": AddDesigns,
    "budget": SetBudget,
    "drain": Drain,
    "stop_trial": StopTrial,
    "reread": ReplaceOutcomes,
}


@dataclass(frozen=True)
class Receipt:
    """A run's acknowledgement of a command, which is in its journal by then."""

    message: str
    running: bool
    """Whether a coordinator took the command. If not, whatever is left to simulate needs a resume."""
    budget: int
    count: int = 0
    """How many designs were queued, outcomes changed or simulations ended."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Refused:
    """A run's answer to a command that it will never carry out."""

    why: str


Reply = Receipt | Refused


def encode_command(command: Command) -> bytes:
    kind = next(name for name, kind in _KINDS.items() if isinstance(command, kind))
    return json.dumps({"kind": kind, **vars(command)}, allow_nan=False).encode()


def decode_command(data: bytes) -> Command | Refused:
    try:
        fields = json.loads(data)
        return _KINDS[fields.pop("kind")](**fields)
    except (ValueError, LookupError, TypeError, AttributeError):
        return Refused("the run can't read this command; use the same version of mpp-dist as its coordinator")


def encode_reply(reply: Reply) -> bytes:
    return json.dumps(asdict(reply)).encode()


def decode_reply(data: bytes) -> Reply:
    fields = json.loads(data)
    if "why" in fields:
        return Refused(fields["why"])
    return Receipt(**fields | {"warnings": tuple(fields["warnings"])})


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
            *first, last = records_for(command, history, running=running, time=time)
        except StudyError as error:
            return Refused(str(error))
        for effect in (*first, last | {"command": command_id, "time": time}):
            record(effect)
    return receipt_for(history.commands[command_id], history, running=running)


def records_for(command: Command, history: History, *, running: bool, time: float) -> list[Record]:
    """Return the records that carry out a command, or raise StudyError if the run must refuse it.

    Only the last has the command's id. So the command must have the same effect after a crash before that.
    """
    match command:
        case AddDesigns(designs, coming):
            refuse_unfit(designs, Problem(**coming) if coming and not running else history.study.problem)
            return [*_withdraw_uncorrected(designs, history, running=running), _add(designs, history)]
        case SetBudget(budget):
            return [
                {
                    "type": "budget",
                    "budget": max(_checked_budget(budget), history.least_budget),
                    "asked": budget,
                }
            ]
        case Drain():
            return [{"type": "drain"}]
        case StopTrial(trial_id):
            return [_stop_trial(trial_id, history, time, running=running)]
        case ReplaceOutcomes():
            return [_reread(command, history, running=running)]


def outdates_proposals(command: Command | Refused, history: History) -> bool:
    """Return whether a proposal that the search is making could not stand after this command."""
    match command:
        case AddDesigns(designs):
            return bool(_uncorrected_among(designs, history))
        case SetBudget(budget):
            return budget < history.study.budget
    return isinstance(command, ReplaceOutcomes)


def misreads(history: History) -> bool:
    """Return whether the running execution reads outputs in a way that `mpp reread` has since corrected."""
    return "misreads" in history.warnings.get(_WHILE_RUNNING, ())


def _checked_budget(budget: int) -> int:
    if not 1 <= budget <= MAX_BUDGET:
        raise StudyError(f"the budget must be from 1 to {MAX_BUDGET:,}, and this would make it {budget:,}")
    return budget


def _add(designs: list[Design], history: History) -> Record:
    """Queue the designs that are new, have only failed or are uncorrected. The others cost nothing."""
    problem = history.study.problem
    solved = (each for each in history.evaluations if is_settled(each, problem) and not each.uncorrected)
    settled: list[Evaluation | Trial] = [*solved, *history.pending.values()]
    ids: dict[object, int | None] = {design_key(each.design): each.id for each in settled}
    ids |= dict.fromkeys(map(design_key, history.added.designs))
    new, known = [], []
    for design in designs:
        if (key := design_key(design)) in ids:
            known.append(ids[key])
        else:
            ids[key] = None
            new.append(design)
    return {
        "type": "add",
        "designs": new,
        "budget": _checked_budget(history.study.budget + len(new)),
        "known": known,
    }


def _uncorrected_among(designs: list[Design], history: History) -> list[Evaluation]:
    keys = set(map(design_key, designs))
    return [each for each in history.evaluations if each.uncorrected and design_key(each.design) in keys]


def _withdraw_uncorrected(designs: list[Design], history: History, *, running: bool) -> list[Record]:
    """Turn the uncorrected results of these designs into failures, so that no design gets two results."""
    if not (old := _uncorrected_among(designs, history)):
        return []
    if running and misreads(history):
        raise StudyError(
            "the run still reads outputs with the settings that it started with, so nothing was added; "
            "use `mpp stop --drain`, add the designs, and then `mpp resume`"
        )
    failed = {
        e.id: replace(e.outcome, status="failed", outputs={}, reason=WITHDRAWN, warnings={}) for e in old
    }
    left = [each.id for each in history.evaluations if each.uncorrected and each.id not in failed]
    return [records.reread_record(failed, _warn_of_uncorrected(left))]


def _warn_of_uncorrected(ids: list[int]) -> list[Record]:
    detail = (
        f"`mpp reread` could not read {counted(len(ids), 'result')} again: trial "
        f"{listing(list(map(str, sorted(ids))))}; they keep their earlier values, which may be wrong, and "
        "`mpp add --uncorrected` simulates their designs again"
    )
    warning = records.warning_record(UNCORRECTED, detail, lasting=True, until_reread=True, per_trial=True)
    return [warning] if ids else []


def _stop_trial(trial_id: int, history: History, time: float, *, running: bool) -> Record:
    if trial_id in history.pending:
        outcome = Outcome("failed", reason=STOPPED_BY_USER, finished=time)
        # A coordinator sets the cost itself, since it also knows the tasks that are running.
        cost = 1 if running else _cost_so_far(history, trial_id)
        return records.outcome_record(trial_id, replace(outcome, cost=cost))
    for evaluation in history.evaluations:
        if evaluation.id == trial_id:
            raise StudyError(f"trial {trial_id} has already ended ({evaluation.status}), and stays as it is")
    raise StudyError(f"the run has no trial {trial_id}; `mpp status` lists those that are running")


def _cost_so_far(history: History, trial_id: int) -> float:
    """Return the cost of a pending trial's finished tasks, or of its first task if it has none."""
    costs = Pipeline(history.study, {}).costs
    spent = sum(costs.get(each.stage, 0) for each in history.tasks_run_for(trial_id))
    return min(round(spent or next(iter(costs.values())), 9), 1)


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
    compared = [key for key in outcomes if _has_result(before[key])]
    overturned = [history.readings[key] for key in compared if _overturns(outcomes[key], before[key])]
    overturned += [history.readings[key] for key in command.wrong]
    today, is_news = command.reading, command.reading != reading_of(history.study)

    def is_uncorrected(key: int) -> bool:
        """Judge a result that could not be read again by what became of those that could."""
        reading, was_uncorrected = history.readings[key], UNCORRECTED in before[key].warnings
        if reading == today:
            # Either the parser has changed, or the settings are back to those that it was read with.
            return today in overturned or (was_uncorrected and not overturned and not is_news)
        return was_uncorrected or bool(overturned) or (not compared and _reads_otherwise(reading, today))

    read = outcomes.keys() - command.unread
    unread = [key for key, old in before.items() if _has_result(old) and key not in read]
    uncorrected = {*filter(is_uncorrected, unread), *command.wrong}
    doubts = {key: outcomes[key].warnings for key in read - changed.keys()}
    for key in unread:
        others = {cause: text for cause, text in before[key].warnings.items() if cause != UNCORRECTED}
        doubts[key] = others | (UNCORRECTED_DOUBT if key in uncorrected else {})
    warnings = [
        records.warning_record(*each, lasting=True, per_trial=True) for each in command.warnings.items()
    ]
    warnings += _warn_of_uncorrected(list(uncorrected))
    if running and is_news:
        detail = (
            "simulations that end from now on are still read with the settings that the run started with; "
            "use `mpp stop --drain`, `mpp reread` again, and then `mpp resume`"
        )
        flags = {"until_reread": True, "misreads": bool(overturned or uncorrected) or misreads(history)}
        warnings.append(records.warning_record(_WHILE_RUNNING, detail, lasting=False, **flags))
    settled = all(key in uncorrected or history.readings[key] == today for key in unread)
    return records.reread_record(
        changed,
        warnings,
        **_task_changes(command.tasks, uncorrected, history),
        doubts=[{"id": key, "warnings": new} for key, new in doubts.items() if new != before[key].warnings],
        read=sorted(read),
        settings=today,
        reading=today if settled and not running and _fits(command, history) else None,
    )


def _task_changes(rows: list[Record], uncorrected: set[int], history: History) -> Record:
    """Return the `tasks` that a reread replaces, and those to `forget`, lest a new trial get an old number.

    A task that could not be read is forgotten if its evaluation is uncorrected or its stage reads otherwise.
    """
    read = {row["id"]: records.read_task(row) for row in rows}
    if unknown := read.keys() - history.tasks.keys():
        raise StudyError(f"the run has no finished task {min(unknown)}; nothing was changed")
    stages = {new.stage for key, new in read.items() if _overturns(new.outcome, history.tasks[key].outcome)}
    doubted = {task for each in history.evaluations if each.id in uncorrected for task in each.tasks}
    unread = (each for each in history.reusable.values() if each.id not in read)
    return {
        "tasks": [row for row in rows if read[row["id"]] != history.tasks[row["id"]]],
        "forget": [each.id for each in unread if each.stage in stages or each.id in doubted],
    }


def _reads_otherwise(old: Record, new: Record) -> bool:
    """Return whether new settings could change a result, and not merely add outputs to it."""
    if any(new["outputs"].get(name, source) != source for name, source in old["outputs"].items()):
        return True
    stages = old.get("stages", {}).items()
    return any(old.get(key) != new.get(key) for key in old.keys() - {"outputs", "stages"}) or any(
        _reads_otherwise(own, new.get("stages", {}).get(name, own)) for name, own in stages
    )


def _has_result(outcome: Outcome) -> bool:
    return outcome.status in ("ok", "screened")


def _verdict(outcome: Outcome) -> tuple[object, ...]:
    return outcome.status, outcome.outputs, outcome.reason


def _overturns(new: Outcome, old: Outcome) -> bool:
    kept = new.status == old.status and all(
        new.outputs.get(name, value) == value for name, value in old.outputs.items()
    )
    return _has_result(old) and not kept


def _fits(command: ReplaceOutcomes, history: History) -> bool:
    """Return whether the settings of a reread suit the run's problem, which the study may have changed."""
    try:
        return reading_of(with_reading(history.study, command.reading)) == command.reading
    except StudyError:
        return False


def receipt_for(record: Record, history: History, *, running: bool) -> Receipt:
    """Word a command's receipt from its record, so that it can be given again after a crash."""
    budget, count, warnings = record.get("budget", history.study.budget), 0, []
    match record["type"]:
        case "add":
            count = len(record["designs"])
            message = f"added {counted(count, 'design')}, so the budget is {budget:,}"
            message = message if count else "added nothing"
            warnings = _left_out(record["known"])
        case "budget":
            message = f"the budget is {budget:,}"
            if budget != record["asked"]:
                message += ", since that many simulations have been started or added"
        case "drain":
            message = "draining: it starts nothing new, and stops when its simulations have finished"
        case "outcome":
            fate = "is stopped" if running else "will not start again"
            count, message = 1, f"trial {record['id']} {fate}, and counts as failed"
        case _:
            count = len(record["outcomes"])
            message = f"{counted(count, 'evaluation')} changed"
            warnings = [f"{each['cause']}: {each['detail']}" for each in record["warnings"]]
    if running and history.draining and record["type"] in ("add", "budget"):
        message += "; the run is draining, so it starts nothing before a resume"
    return Receipt(message, running, budget, count, tuple(warnings))


def _left_out(known: list[int | None]) -> list[str]:
    ids = [str(trial_id) for trial_id in dict.fromkeys(known) if trial_id is not None]
    where = [f"as trial {listing(ids)}"] if ids else []
    where += ["in its queue"] if None in known else []
    detail = f"left out {counted(len(known), 'design')} that the run has {' or '.join(where)}"
    return [f"designs already known: {detail}"] if known else []


def refuse_unfit(designs: Sequence[Design], problem: Problem, valid: Valid | None = None) -> None:
    """Raise StudyError, naming the designs, unless all of them may be simulated."""
    faults = [
        f"{describe(design, problem)}: {fault}"
        for design in designs
        if (fault := why_unfit(design, problem, valid))
    ]
    if len(faults) > _SHOWN_DESIGNS:
        faults[_SHOWN_DESIGNS:] = [f"and {len(faults) - _SHOWN_DESIGNS:,} more"]
    if faults:
        raise StudyError("nothing was added, because these may not be simulated:\n  " + "\n  ".join(faults))


def why_unfit(design: Design, problem: Problem, valid: Valid | None) -> str | None:
    """Return how a design breaks a bound, an exact limit or `valid`, or None if it breaks none."""
    try:
        if fault := problem.broken_limit(problem.design(design)):
            return fault
        return None if valid is None or valid(dict(design)) else "`valid` refuses it"
    except MppError as error:
        return str(error)
    except Exception as error:
        return f"`valid` raised {error!r}"


def describe(design: Design, problem: Problem) -> str:
    values = [f"{name}={number(value)}" for name, value in flatten(design, problem.variable_counts).items()]
    return " ".join(values[:_SHOWN_VARIABLES]) + (" ..." if len(values) > _SHOWN_VARIABLES else "")
