"""The commands that a run takes from outside: what each records, and its receipt.

A command has the same effect with a coordinator and without one.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design, Evaluation, Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import Request, cost_of, scatter_table, split_plain
from mpp_dist.lists import flatten
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import suggest
from mpp_dist.run.resuming import is_settled
from mpp_dist.run.steering.copies import Confirm, further_copies
from mpp_dist.run.steering.rereads import (
    ReplaceOutcomes,
    judge_reread,
    uncorrected_among,
    withdraw_uncorrected,
)
from mpp_dist.run.tasks import STOPPED_BY_USER, cost_so_far
from mpp_dist.simulation.pipeline import Pipeline
from mpp_dist.study.study import MAX_BUDGET
from mpp_dist.terminal import counted, listing, number

Valid = Callable[[Design], bool]

_SHOWN_VARIABLES = 8
_SHOWN_DESIGNS = 10


@dataclass(frozen=True)
class AddDesigns:
    """Queues designs. `problem` is the one that the next resume will bring, if the study has been edited.

    `fidelity` is the designs' level. `again` has the ids of coarse results or copies to simulate again.
    """

    designs: list[Design]
    problem: dict[str, Any] | None = None
    fidelity: str | None = None
    again: list[int] | None = None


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


Command = AddDesigns | SetBudget | Drain | StopTrial | ReplaceOutcomes | Confirm

_KINDS: dict[str, type[Command]] = {
    "add": AddDesigns,
    "budget": SetBudget,
    "drain": Drain,
    "stop_trial": StopTrial,
    "reread": ReplaceOutcomes,
    "confirm": Confirm,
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
    # Without the fields that it lacks, a coordinator of an earlier release can read the command.
    given = {key: value for key, value in vars(command).items() if value is not None}
    return json.dumps({"kind": kind, **given}, allow_nan=False, default=list).encode()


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
    proposing: bool = False,
    time: float,
) -> Reply:
    """Record a command unless the journal has it already. Return the reply, to be sent after a sync.

    Added designs get their ids, unless another could take them: a trial that the search is `proposing`, or
    a result that a run imports when it starts over, as it does until its first trial.
    """
    if isinstance(command, Drain) and not (running and command.began == history.begin["time"]):
        return Receipt("it was not running", running=False, budget=history.study.budget)
    if command_id not in history.commands:
        if isinstance(command, Refused):
            return command
        try:
            *first, last = records_for(command, history, running=running, time=time)
        except StudyError as error:
            return Refused(str(error))
        if isinstance(command, AddDesigns) and history.trials and not proposing:
            last |= {"first_id": history.highest_id + 1}
        for effect in (*first, last | {"command": command_id, "time": time}):
            record(effect)
    return receipt_for(history.commands[command_id], history, running=running)


def records_for(command: Command, history: History, *, running: bool, time: float) -> list[Record]:
    """Return the records that carry out a command, or raise StudyError if the run must refuse it.

    Only the last has the command's id. So the command must have the same effect after a crash before that.
    """
    match command:
        case AddDesigns(designs, coming):
            problem = Problem(**coming) if coming and not running else history.study.problem
            refuse_unfit(designs, problem)
            _check_level(command.fidelity, history.study.problem)
            requests = _requests(command, history)
            return [
                *withdraw_uncorrected(requests, history, running=running),
                _add(requests, problem, history),
            ]
        case Confirm():
            copies, scatter = further_copies(command, history), scatter_table(history.study.problem)
            return [
                records.add_record([], copies, _raised_budget(copies, history), known=[], scatter=scatter)
            ]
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
            return [judge_reread(command, history, running=running)]


def outdates_proposals(command: Command | Refused, history: History, *, proposing: bool) -> bool:
    """Return whether a proposal that the search is making could not stand after this command."""
    match command:
        case AddDesigns():
            # Such a proposal would take a design's id, or a rest of the budget that a coarse one counts on.
            return proposing or bool(uncorrected_among(_requests(command, history), history))
        case SetBudget(budget):
            return budget < history.study.budget
    return isinstance(command, ReplaceOutcomes)


def _checked_budget(budget: int) -> int:
    if not 1 <= budget <= MAX_BUDGET:
        raise StudyError(f"the budget must be from 1 to {MAX_BUDGET:,}, and this would make it {budget:,}")
    return budget


def _check_level(fidelity: str | None, problem: Problem) -> None:
    if fidelity is not None and fidelity not in problem.fidelities:
        cure = "declare it under [fidelities], and resume the run first"
        advice = suggest(fidelity, problem.fidelities) if problem.fidelities else cure
        raise StudyError(f"the run has no level {fidelity!r}; {advice}")


def _requests(command: AddDesigns, history: History) -> list[Request]:
    problem, again = history.study.problem, set(command.again or ())
    level = command.fidelity if problem.is_coarse(command.fidelity) else None
    repeats = [Request.like(each, problem) for each in history.evaluations if each.id in again]
    return [*(Request(design, level) for design in command.designs), *repeats]


def _add(requests: list[Request], problem: Problem, history: History) -> Record:
    """Queue the designs that are new, have only failed or are uncorrected, and with noise every repeat."""
    added = history.added
    if problem.noise:
        return records.add_record([], requests, _raised_budget(requests, history), known=[])
    solved = (each for each in history.evaluations if is_settled(each, problem) and not each.uncorrected)
    settled: list[Evaluation | Trial] = [*solved, *history.pending.values()]
    ids: dict[object, int | None] = {Request.like(each, problem).key: each.id for each in settled}
    ids |= dict.fromkeys(each.settled(problem).key for each in (*map(Request, added.plain), *added.requests))
    new, known = [], []
    for request in requests:
        if request.key in ids:
            known.append(ids[request.key])
        else:
            ids[request.key] = None
            new.append(request)
    return records.add_record(*split_plain(new, problem), _raised_budget(new, history), known=known)


def _raised_budget(requests: list[Request], history: History) -> int:
    """Return the budget that covers these too, and leaves the search as many full simulations as it had."""
    problem = history.study.problem
    needed = history.budget_covering(history.added.cost(problem) + cost_of(requests, problem))
    return _checked_budget(history.study.budget + needed - history.least_budget)


def _stop_trial(trial_id: int, history: History, time: float, *, running: bool) -> Record:
    if trial_id in history.pending:
        outcome = Outcome("failed", reason=STOPPED_BY_USER, finished=time)
        # A coordinator sets the cost itself, since it knows the tasks that are running.
        shares = Pipeline(history.study, {}).costs
        begun = [] if history.tasks_run_for(trial_id) else [next(iter(shares))]
        cost = 1 if running else cost_so_far(history, trial_id, shares, begun)
        return records.outcome_record(trial_id, replace(outcome, cost=cost))
    for evaluation in history.evaluations:
        if evaluation.id == trial_id:
            raise StudyError(f"trial {trial_id} has already ended ({evaluation.status}), and stays as it is")
    if history.promised.get(trial_id):
        raise StudyError(f"trial {trial_id} is still queued; stop it once `mpp status` lists it as running")
    raise StudyError(f"the run has no trial {trial_id}; `mpp status` lists those that are running")


def receipt_for(record: Record, history: History, *, running: bool) -> Receipt:
    """Word a command's receipt from its record, so that it can be given again after a crash."""
    budget, count, warnings = record.get("budget", history.study.budget), 0, []
    match record["type"]:
        case "add" if "scatter" in record:
            count, kind = (
                len(record.get("requests", ())),
                "scattered sample" if record["scatter"] else "repeat",
            )
            message = f"added {counted(count, kind)}, so the budget is {budget:,}"
            message = message if count else "the run has been asked for these samples already"
        case "add":
            count = len(record["designs"]) + len(record.get("requests", ()))
            message = f"added {counted(count, 'design')}, so the budget is {budget:,}"
            message = message + _numbers(record.get("first_id"), count) if count else "added nothing"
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


def _numbers(first: int | None, count: int) -> str:
    if first is None:
        return ""
    return f"; its number is {first}" if count == 1 else f"; their numbers are {first} to {first + count - 1}"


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
        is_valid = valid is None or valid(problem.formula_set.with_columns(dict(design)))
        return None if is_valid else "`valid` refuses it"
    except MppError as error:
        return str(error)
    except Exception as error:
        return f"`valid` raised {error!r}"


def describe(design: Design, problem: Problem) -> str:
    values = [f"{name}={number(value)}" for name, value in flatten(design, problem.variable_counts).items()]
    return " ".join(values[:_SHOWN_VARIABLES]) + (" ..." if len(values) > _SHOWN_VARIABLES else "")
