"""Starting or resuming a run: all that happens around an execution."""

import contextlib
import errno
import json
import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client

from mpp_dist.cluster.admission import Terms
from mpp_dist.cluster.choose import choose_provider
from mpp_dist.cluster.scratch import RUN_FILE
from mpp_dist.errors import MppError, RunError, StudyError
from mpp_dist.evaluation import Design
from mpp_dist.run import history as records
from mpp_dist.run.checkpoint import CHECKPOINT, read_checkpoint, restore_search
from mpp_dist.run.execution import Execution
from mpp_dist.run.journal import JOURNAL
from mpp_dist.run.lock import locked
from mpp_dist.run.progress import Display
from mpp_dist.run.recorder import Recorder
from mpp_dist.run.result import Result
from mpp_dist.run.resuming import continued, failed_designs, simulation_changes
from mpp_dist.run.stopping import STOP_FILE, StopRequest
from mpp_dist.run.upkeep import FRONT
from mpp_dist.simulation.package import Package, load_valid, pack
from mpp_dist.simulation.store import Store
from mpp_dist.study import Study
from mpp_dist.system.atomic import replace_file
from mpp_dist.version import __version__
from mpp_dist.warm_start import read_start


@dataclass(frozen=True, kw_only=True)
class Launch:
    """A study, and what its file can't hold."""

    study: Study
    directory: Path
    origin: dict[str, Any] = field(default_factory=dict)
    """Recorded for `mpp resume`, which reads the study's file again."""
    function: Callable[[Design], Any] | None = None
    valid: Callable[[Design], bool] | None = None
    client: Client | None = None
    retry_failed: bool = False


@dataclass(frozen=True)
class Ended:
    """`error` stopped the run, or else a signal did if `exit_code` is not zero."""

    result: Result
    error: BaseException | None
    exit_code: int


def launch(plan: Launch, display: Display) -> Ended:
    """Run to the end. What is wrong before the run starts is raised; a later error is in the answer."""
    directory = plan.directory
    provider = choose_provider(plan.study, directory, plan.client)
    package = pack(plan.study, plan.function, ship=provider.may_differ, exclude=directory)
    valid = plan.valid or load_valid(plan.study)
    stop = StopRequest()
    with _claim(directory) as recorder:
        _begin(recorder, plan, package, display)
        history = recorder.history
        with stop.catching_signals(), _short_thread_turns():
            search = restore_search(history, read_checkpoint(directory, recorder.journal.checksums), valid)
            recorder.journal.sync()
            replace_file(directory / RUN_FILE, json.dumps(history.begin, indent=1).encode())
            cluster = history.study.cluster
            terms = Terms(
                run=history.begin["run"],
                package=package,
                cores=cluster.cores_per_simulation,
                scratch={
                    "directory": str(directory),
                    "scratch": cluster.scratch,
                    "folder": str(plan.study.folder),
                },
                disk=Store(directory).disk,
                patience=cluster.lost_after,
            )
            execution = Execution(recorder, search, provider, terms, display, stop)
            error = execution.run()
            if isinstance(error, OSError):
                error = _disk_error(directory, error)
            state: records.Ending
            if error is not None:
                state, reason = "failed", str(error) if isinstance(error, MppError) else repr(error)
            elif execution.finished:
                state, reason = "finished", execution.finished
            else:
                state, reason = "stopped", str(stop.reason)
            recorder.record(records.end_record(state, reason, time=time.time()))
            # On a full disk the run then reads as crashed, and resumes the same.
            with contextlib.suppress(OSError):
                recorder.journal.sync()
    exit_code = stop.exit_code if state == "stopped" else 0
    return Ended(Result(directory, history, running=False), error, exit_code)


@contextlib.contextmanager
def _claim(directory: Path) -> Iterator[Recorder]:
    if directory.exists() and not directory.is_dir():
        raise StudyError(f"{directory} is a file; give a directory for the run")
    if not any((directory / name).exists() for name in (JOURNAL, RUN_FILE, "lock")):
        for name in (FRONT, CHECKPOINT, STOP_FILE, "work"):
            if (directory / name).exists():
                raise StudyError(
                    f"{directory} holds no run, and a run would overwrite its {name}; choose another"
                )
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with locked(directory):
            (directory / STOP_FILE).unlink(missing_ok=True)
            for draft in directory.glob(".*.*-*.tmp"):
                draft.unlink()
            recorder = Recorder(directory)
            try:
                yield recorder
            finally:
                recorder.journal.close()
    except OSError as error:
        raise _disk_error(directory, error) from error


def _begin(recorder: Recorder, plan: Launch, package: Package, display: Display) -> None:
    """Queue the records that open this execution. Nothing is written if the study is refused."""
    history, study = recorder.history, plan.study
    if not history.trials:
        # Nothing was proposed, so nothing is lost: a study that could not start may be put right freely.
        recorder.start_over()
        history = recorder.history
        run = secrets.token_hex(8)
        study = study if study.seed is not None else study.replace(seed=secrets.randbelow(2**31))
        store = Store(plan.directory)
        store.forget(store.finished())
        display.notice(f"{study.name}: {study.budget} simulations, seed {study.seed}, in {plan.directory}")
    else:
        run, study = history.begin["run"], continued(history, study, plan.directory)
        if study.budget > plan.study.budget:
            display.notice(
                f"the run has already started {study.budget} simulations, so that stays its budget"
            )
        if changed := simulation_changes(history, study, package.fingerprints):
            display.notice(
                f"warning: the simulation has changed ({', '.join(changed)}); earlier results are kept"
            )
        if study.start != history.study.start:
            display.notice("warning: [start] has changed, but only a new run reads it")
        display.notice(f"{study.name}: resuming at {history.spent} of {study.budget}, in {plan.directory}")
    fresh = not history.begun
    context = {"version": __version__, "fingerprints": package.fingerprints, **plan.origin}
    recorder.record(records.begin_record(study, run=run, time=time.time(), **context))
    if fresh and study.start is not None:
        start = read_start(study.folder / Path(study.start.source).expanduser(), study.problem)
        for cause, detail in start.warnings.items():
            display.notice(f"warning: {cause}: {detail}")
        display.notice(
            f"start: {len(start.evaluations)} evaluations, {len(start.designs)} designs to simulate"
        )
        recorder.record(records.start_record(start.evaluations, start.designs))
    if plan.retry_failed:
        _retry(recorder, display)


def _retry(recorder: Recorder, display: Display) -> None:
    history = recorder.history
    designs = failed_designs(history)
    room = history.study.budget - len(history.trials)
    enough = f"--budget {len(history.trials) + len(designs)}"
    if designs and not room:
        raise StudyError(f"the budget is spent, and retries are charged to it; add {enough} to retry all")
    if len(designs) > room:
        display.notice(
            f"the budget has room for {room} of the {len(designs)} failed designs; {enough} covers all"
        )
    else:
        display.notice(f"retrying {len(designs)} failed designs")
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
def _short_thread_turns() -> Iterator[None]:
    """Dask's loop gives up the GIL at each socket call, and would wait 5 ms for it during a model's fit."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, 0.0005))
    try:
        yield
    finally:
        sys.setswitchinterval(before)
