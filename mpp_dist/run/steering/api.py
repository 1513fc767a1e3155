"""Steering a run from Python. Each function works on a running run as on one that has ended, from any host.

Each returns when its command is in the journal. It raises StudyError if the run refuses the command, and
RunError if no answer comes in `timeout` seconds. That error says whether the command can still take effect.
"""

import contextlib
import os
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from mpp_dist.errors import MppError, RunError, StudyError
from mpp_dist.evaluation import Design, Outcome, TaskResult
from mpp_dist.journal.changes import reading_of
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.queues import Request
from mpp_dist.journal.records import outcome_row, task_record
from mpp_dist.results.result import Result, load, spending
from mpp_dist.results.running import ending_rule
from mpp_dist.run.resuming import resumed_study
from mpp_dist.run.steering.commands import (
    AddDesigns,
    Command,
    Drain,
    Receipt,
    SetBudget,
    StopTrial,
    records_for,
    refuse_unfit,
)
from mpp_dist.run.steering.copies import Confirm
from mpp_dist.run.steering.inbox import deliver
from mpp_dist.run.steering.rereads import ReplaceOutcomes
from mpp_dist.run.stopping import await_coordinator, request_stop
from mpp_dist.run.study_source import Flags, from_run
from mpp_dist.run.tasks import STOPPED_BY_USER
from mpp_dist.simulation.pipeline import plain_task
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from mpp_dist.warm_start.own_designs import complete_design, read_designs

__all__ = ["Receipt", "add", "record_reread", "request_copies", "set_budget", "stop"]

TIMEOUT = 120.0
MAX_DESIGNS = 100_000

_Place = str | os.PathLike[str]


def add(
    directory: _Place,
    designs: Mapping[str, Any] | Iterable[Mapping[str, Any]] | _Place = (),
    *,
    like: int | None = None,
    uncorrected: bool = False,
    fidelity: str | None = None,
    timeout: float = TIMEOUT,
    import_valid: bool = True,
) -> Receipt:
    """Queue designs to be simulated next, and raise the budget by their cost.

    `designs` is one design, several, or a file like that of `[start]`. Variables that are left out come from
    the trial `like`, or else from the baseline. A design that the run already has is left out, unless it
    failed or is uncorrected, or the problem has noise. If any design breaks a bound, an exact limit or
    `valid`, none is added. `fidelity` is the level at which to simulate them, by default the last.

    With `uncorrected`, the designs are those whose results `mpp.reread` could not correct. Such a result is
    withdrawn when its design is added, and then counts as failed.

    A coordinator checks `valid` itself. If there is none, the study's `valid` is imported here, unless
    `import_valid` is false. What could not be checked now is checked when the run resumes.
    """
    run = load(os.fspath(directory))
    study = _study_to_come(run)
    base = study.baseline if like is None else _design_of(run, like)
    warnings: list[str] = []
    again: list[int] = []
    if uncorrected:
        if designs or like is not None or fidelity is not None:
            raise StudyError("the uncorrected designs are added alone; add others with a second call")
        complete, again = _uncorrected(run, study)
    elif isinstance(designs, str | os.PathLike):
        complete, warnings = read_designs(Path(designs).expanduser(), study.problem, base)
    else:
        given = [designs] if isinstance(designs, Mapping) else list(designs)
        if not given and like is None:
            raise StudyError("give a design to add, or a file of designs")
        complete = [complete_design(study.problem, values, base) for values in given or [{}]]
    if len(complete) > MAX_DESIGNS:
        raise StudyError(f"at most {MAX_DESIGNS:,} designs can be added at once, got {len(complete):,}")
    if import_valid and run.state != "running":
        warnings += _check_valid_here(study, complete)
    coming = None if study is run.study else study.problem.as_table()
    receipt = _send(run, AddDesigns(complete, coming, fidelity, again or None), timeout)
    return replace(receipt, warnings=(*warnings, *receipt.warnings))


def _uncorrected(run: Result, study: Study) -> tuple[list[Design], list[int]]:
    """Return the uncorrected results that the exact limits allow: plain designs, and the others' ids."""
    allowed = (e for e in run.evaluations if e.uncorrected and not study.problem.broken_limit(e.design))
    requests = {each.id: Request.like(each, run.problem) for each in allowed}
    plain = {key: each.design for key, each in requests.items() if each.is_plain(run.problem)}
    return list(plain.values()), [key for key in requests if key not in plain]


def set_budget(directory: _Place, budget: int, *, timeout: float = TIMEOUT) -> Receipt:
    """Set a run's total number of simulations. It never falls below those that were started or added."""
    return _send(load(os.fspath(directory)), SetBudget(whole_number(budget, "budget")), timeout)


def request_copies(directory: _Place, trial: int, samples: int, *, timeout: float = TIMEOUT) -> Receipt:
    """Queue those of a design's `samples` for `mpp confirm` that the run has not been asked for yet."""
    command = Confirm(whole_number(trial, "id"), whole_number(samples, "samples"))
    return _send(load(os.fspath(directory)), command, timeout)


def stop(
    directory: _Place, *, drain: bool = False, trial: int | None = None, timeout: float = TIMEOUT
) -> Receipt:
    """Stop a run as Ctrl-C would, and wait until it has stopped.

    With `drain`, the run starts nothing new and stops when its simulations have finished. This call doesn't
    wait for that. With `trial`, only that design's tasks end, as failed, and the run goes on.
    """
    if drain and trial is not None:
        raise StudyError("a drain is for the whole run, and can't be given a trial; ask for one of them")
    run = load(os.fspath(directory))
    if trial is not None:
        trial = whole_number(trial, "trial")
        if _has_stored_outcome(run, trial):
            raise StudyError(f"trial {trial} has already ended, and its outcome is on its way to the journal")
        receipt = _send(run, StopTrial(trial), timeout)
        # Only a coordinator that died can have left the simulation running.
        return receipt if receipt.running or run.history.ending else _end_orphan(run, trial, receipt)
    await_coordinator(run.directory)
    if drain:
        return _drain(run, timeout)
    was_running = request_stop(run.directory, patience=timeout)
    run = load(run.directory)
    done = spending(run)
    message = f"stopped at {done}" if was_running else f"it was not running ({run.state}, {done})"
    return Receipt(message, was_running, run.budget)


def _has_stored_outcome(run: Result, trial_id: int) -> bool:
    if trial_id not in run.history.pending or "" not in run.study.pipeline:
        return False
    return Store(run.directory).outcome_of(plain_task(run.problem, run.history.pending[trial_id])) is not None


def record_reread(
    directory: _Place,
    outcomes: Mapping[int, Outcome],
    study: Study,
    *,
    unread: Collection[int] = (),
    wrong: Collection[int] = (),
    tasks: Iterable[TaskResult] = (),
    timeout: float = TIMEOUT,
) -> Receipt:
    """Record the outcomes that were read again with `study`'s settings, where they differ from the run's.

    `unread` has the trials that could not be read again, and `wrong` those that are known not to hold.
    `tasks` are the tasks of stages that were read again. The earlier outcomes stay in the journal.
    """
    run = load(os.fspath(directory))
    rows = [outcome_row(trial_id, outcome) for trial_id, outcome in outcomes.items()]
    doubts = {
        cause: f"{detail} (first in trial {trial_id})"
        for trial_id, outcome in reversed([*outcomes.items()])
        for cause, detail in outcome.warnings.items()
    }
    of_stages = sorted(wrong), list(map(task_record, tasks))
    return _send(run, ReplaceOutcomes(rows, doubts, reading_of(study), sorted(unread), *of_stages), timeout)


def _send(run: Result, command: Command, timeout: float) -> Receipt:
    # Most refusals need no coordinator, and this way a frozen one doesn't delay them.
    records_for(command, run.history, running=run.state == "running", time=time.time())
    receipt = deliver(run.directory, command, timeout=timeout)
    if isinstance(command, AddDesigns | SetBudget) and (rule := ending_rule(run.history)):
        caution = f"stop.{rule} has ended the run, so it simulates nothing until you ease or remove that rule"
        return replace(receipt, warnings=(*receipt.warnings, caution))
    return receipt


def _end_orphan(run: Result, trial_id: int, receipt: Receipt) -> Receipt:
    """End a simulation that has outlived its coordinator, or warn that it may go on."""
    from mpp_dist.cluster.dask_backend.pool import end_orphan

    cluster = run.study.cluster
    # Local workers end with their coordinator. Those of a user's `client` are the ones with disks.
    if cluster.kind == "local" and not run.history.disks:
        return receipt
    why = "only a coordinator can reach this run's workers"
    # `mpp serve` passes its cluster's credentials by a descriptor, which means nothing in this process.
    if cluster.kind == "scheduler" and not (cluster.credentials or "").startswith("/dev/fd/"):
        try:
            end_orphan(run.study, run.history.begin["run"], trial_id, STOPPED_BY_USER)
        except MppError as error:
            why = str(error).rstrip(".")
        else:
            return replace(receipt, message=f"trial {trial_id} is stopped, and counts as failed")
    cure = "if the simulation still runs, resume the run, or end it on its host"
    return replace(receipt, warnings=(f"simulation not ended: the coordinator has died, and {why}; {cure}",))


def _drain(run: Result, timeout: float) -> Receipt:
    deadline = time.monotonic() + timeout
    while is_locked(run.directory):
        left = deadline - time.monotonic()
        if left <= 0:
            raise RunError(
                f"{run.directory} did not start in {timeout:g} s; the drain will never take effect"
            )
        receipt = deliver(run.directory, Drain(run.history.begin["time"]), timeout=round(left, 1))
        if receipt.running:
            return receipt
        # The execution that we saw is over, but another may have begun.
        run = load(run.directory)
    run = load(run.directory)
    return Receipt(f"it was not running ({run.state}, {spending(run)})", running=False, budget=run.budget)


def _design_of(run: Result, trial_id: int) -> Design:
    trial_id = whole_number(trial_id, "like")
    designs = {each.id: each.design for each in run.evaluations}
    designs |= {each.id: each.design for each in run.history.pending.values()}
    designs |= {key: each.design for key, each in run.history.promised.items() if each}
    if trial_id not in designs:
        raise StudyError(f"the run has no trial {trial_id}; `mpp export --all` lists the ids")
    return designs[trial_id]


def _study_to_come(run: Result) -> Study:
    """Return the study under which an added design will be simulated, as far as this host can tell."""
    if run.state != "running" and "files" in run.history.begin:
        with contextlib.suppress(StudyError):
            study = from_run(run.directory, Flags()).study
            return resumed_study(run.history, study, run.directory) if run.history.trials else study
    return run.study


def _check_valid_here(study: Study, designs: list[Design]) -> list[str]:
    """Refuse designs that the study's `valid` refuses. Return a warning if it can't be imported here."""
    from mpp_dist.simulation.packaging.packing import load_valid

    try:
        valid = load_valid(study)
    except StudyError as error:
        return [f"designs not checked: the next resume withdraws any that `valid` refuses; here, {error}"]
    refuse_unfit(designs, study.problem, valid)
    return []


def whole_number(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise StudyError(f"{name} must be a whole number, got {value!r}")
    return int(value)
