"""Starts or resumes a run: locks its directory, opens and ends its journal, and runs one execution."""

import contextlib
import errno
import json
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.cluster.dask_backend.contact import Client
from mpp_dist.cluster.providers.choose import choose_provider
from mpp_dist.errors import MppError, RunError, StudyError
from mpp_dist.evaluation import Design
from mpp_dist.journal import records
from mpp_dist.journal.directory import LOG, RUN_FILE, refuse_if_taken
from mpp_dist.journal.lock import locked
from mpp_dist.journal.recorder import Recorder
from mpp_dist.results.result import Result
from mpp_dist.run.derived_files import unwritable
from mpp_dist.run.execution import Execution
from mpp_dist.run.progress import Display
from mpp_dist.run.resuming import (
    due_baseline,
    failed_designs,
    problem_changes,
    resumed_study,
    simulation_changes,
)
from mpp_dist.run.steering.between_executions import commands_to_keep, withdraw_unfit
from mpp_dist.run.steering.effects import is_reading_key
from mpp_dist.run.stopping import STOP_FILE, StopRequest
from mpp_dist.simulation.packaging.package import Package
from mpp_dist.simulation.packaging.packing import load_valid, pack
from mpp_dist.simulation.packaging.study_warnings import NO_TIMEOUT, study_warnings
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from mpp_dist.system import ownership
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.logs import Logger, log_file
from mpp_dist.terminal import counted
from mpp_dist.version import __version__
from mpp_dist.warm_start import read_study_start

_KEPT = {
    "front": "only the work directories of designs on the front, and of failed simulations, are kept",
    "failed": "only the work directories of failed simulations are kept",
    "all": "every work directory is kept",
    "none": "no work directory is kept",
}
_START_CHANGED = "[start] has changed"

_log = Logger(__name__)


@dataclass(frozen=True, kw_only=True)
class Launch:
    """What to run: a study, and the arguments that a study file can't hold."""

    study: Study
    directory: Path
    source: dict[str, Any] = field(default_factory=dict)
    """Where the study came from. It is recorded so that `mpp resume` can read the study's file again."""
    function: Callable[[Design], Any] | None = None
    valid: Callable[[Design], bool] | None = None
    client: Client | None = None
    retry_failed: bool = False
    exact_budget: bool = False
    """Whether the study's budget holds even if commands have since changed the run's from that number."""


@dataclass(frozen=True)
class RunEnd:
    """How a run ended. Without an `error`, a non-zero `exit_code` means that it was asked to stop."""

    result: Result
    error: BaseException | None
    exit_code: int


def launch(plan: Launch, display: Display) -> RunEnd:
    """Run a study. An error before the run starts is raised, and a later one is returned in the `RunEnd`."""
    directory = plan.directory
    provider = choose_provider(plan.study, directory, plan.client)
    package = pack(plan.study, plan.function, ship=provider.remote, exclude=directory)
    valid = plan.valid or load_valid(plan.study)
    stop = StopRequest()
    with _open_directory(directory, display) as recorder, log_file() as log:
        _log.info("mpp-dist %s, process %d on %s", __version__, os.getpid(), socket.gethostname())
        _begin(recorder, plan, package, valid, display)
        history = recorder.history
        with stop.catching_signals(), _short_switch_interval():
            recorder.journal.sync()
            replace_file(directory / RUN_FILE, json.dumps(history.begin, indent=1).encode())
            cluster = history.study.cluster
            settings = ExecutionSettings(
                run=history.begin["run"],
                package=package,
                cluster=cluster,
                scratch={
                    "directory": str(directory),
                    "scratch": cluster.scratch,
                    "folder": str(plan.study.folder),
                },
                disk=Store(directory).disk,
                patience=cluster.lost_after,
            )
            execution = Execution(recorder, valid, provider, settings, display, stop)
            log.open(
                directory / LOG, lambda error: execution.warn(unwritable(directory / LOG, error.strerror))
            )
            error = execution.run()
            if isinstance(error, OSError):
                error = _disk_error(directory, error)
            code, reason = stop.reason or ("finished", "")
            if error is not None:
                code, reason = "failed", str(error) if isinstance(error, MppError) else repr(error)
            elif execution.finished:
                code, reason = "finished", execution.finished
            recorder.record(records.end_record(code, reason, time=time.time()))
            # If the disk is full, the run reads as crashed, and it resumes just as well.
            with contextlib.suppress(OSError):
                recorder.journal.sync()
            execution.show_diagnosis()
            _log.info(
                "%s: %s", history.ending, reason, exc_info=None if isinstance(error, MppError) else error
            )
    exit_code = stop.exit_code if history.ending == "stopped" else 0
    return RunEnd(Result(directory, history, running=False), error, exit_code)


@contextlib.contextmanager
def _open_directory(directory: Path, display: Display) -> Iterator[Recorder]:
    try:
        refuse_if_taken(directory)
        directory.mkdir(parents=True, exist_ok=True)
        with locked(directory, notice=display.notice):
            recorder = Recorder(directory)
            ownership.remove_control_file(directory / STOP_FILE)
            ownership.remove_drafts(directory)
            try:
                yield recorder
            finally:
                recorder.journal.close()
    except OSError as error:
        raise _disk_error(directory, error) from error


def _begin(
    recorder: Recorder,
    plan: Launch,
    package: Package,
    valid: Callable[[Design], bool] | None,
    display: Display,
) -> None:
    """Queue the records that open this execution. Nothing is written if the study is refused."""
    history, study = recorder.history, plan.study
    warnings = study_warnings(package, study.problem)
    budget = study.budget if plan.exact_budget else history.steered_budget(study.budget)
    if budget != study.budget:
        display.notice(f"a command has made the budget {budget:,}, which holds until you give another")
    if budget < history.least_budget:
        budget = history.least_budget
        started = f"started{' or added' if history.added else ''} {counted(budget, 'simulation')}"
        display.notice(f"the run has already {started}, so that stays its budget")
    until_reread, kept, baseline = None, [], []
    if not history.trials:
        study.replace(budget=budget).check_runnable()
        # Nothing was proposed, so only commands could be lost, and the study may have changed in any way.
        kept = commands_to_keep(history, budget)
        recorder.start_over()
        history = recorder.history
        run = secrets.token_hex(8)
        study = study if study.seed is not None else study.replace(seed=secrets.randbelow(2**31))
        store = Store(plan.directory)
        store.forget(store.finished())
        display.notice(
            f"{study.name}: {counted(budget, 'simulation')}, seed {study.seed}, in {plan.directory}"
        )
    else:
        run, study = (
            history.begin["run"],
            resumed_study(history, study.replace(budget=budget), plan.directory),
        )
        baseline = due_baseline(history, study, valid)
        for change in problem_changes(history, study):
            display.notice(f"changed, so every evaluation is judged again: {change}")
        if changed := simulation_changes(history, study, package.fingerprints):
            cause = f"the simulation has changed ({', '.join(changed)})"
            warnings[cause] = (
                "earlier results are kept, so use a new directory if the change affects the outputs"
            )
            if all(map(is_reading_key, changed)):
                until_reread = cause
                warnings[cause] = "earlier results are kept as they were read; `mpp reread` reads them again"
        if study.start != history.study.start:
            warnings[_START_CHANGED] = "only a new run reads it; use a new directory"
        display.notice(f"{study.name}: resuming at {history.spent} of {study.budget}, in {plan.directory}")
    display.notice(f'keep = "{study.simulation.keep}": {_KEPT[study.simulation.keep]}')
    fresh = not history.begun
    context = {"version": __version__, "fingerprints": package.fingerprints, **plan.source}
    recorder.record(records.begin_record(study, run=run, time=time.time(), **context))
    if fresh and (study.start or study.baseline):
        start = read_study_start(study, valid)
        warnings |= start.warnings
        known, first = counted(len(start.evaluations), "evaluation"), counted(len(start.designs), "design")
        display.notice(f"start: {known}, {first} to simulate" if study.start else "the baseline goes first")
        recorder.record(records.start_record(start.evaluations, start.designs))
    if baseline:
        recorder.record(records.retry_record(baseline))
        room = study.budget > history.least_budget
        display.notice(f"the baseline is simulated {'next' if room else 'once the budget is raised'}")
    for record in kept:
        recorder.record(record)
    warnings |= withdraw_unfit(recorder, valid)
    if plan.retry_failed:
        _retry(recorder, display)
    for cause, detail in warnings.items():
        lasting = cause not in (NO_TIMEOUT, _START_CHANGED)
        recorder.record(
            records.warning_record(cause, detail, lasting=lasting, until_reread=cause == until_reread)
        )
        display.warn(cause, detail)


def _retry(recorder: Recorder, display: Display) -> None:
    history = recorder.history
    designs = failed_designs(history)
    room = history.study.budget - history.least_budget
    enough = f"--budget {history.least_budget + len(designs)}"
    if designs and not room:
        raise StudyError(f"the budget is spent, and retries are charged to it; add {enough} to retry all")
    if len(designs) > room:
        display.notice(
            f"the budget has room for {room} of the {len(designs)} failed designs; {enough} covers all"
        )
    else:
        display.notice(f"retrying {counted(len(designs), 'failed design')}")
    if designs:
        recorder.record(records.retry_record(designs[:room]))


def _disk_error(directory: Path, error: OSError) -> RunError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cause = os.strerror(error.errno) if error.errno else str(error)
    advice = (
        "Free some space and resume; no finished simulation is lost" if full else "Check its disk and rights"
    )
    failure = RunError(f"can't write to {directory}: {cause}. {advice}.")
    failure.__cause__ = error
    return failure


@contextlib.contextmanager
def _short_switch_interval() -> Iterator[None]:
    """Switch threads sooner. Otherwise Dask's loop may wait 5 ms for the GIL at each socket call."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, 0.0005))
    try:
        yield
    finally:
        sys.setswitchinterval(before)
