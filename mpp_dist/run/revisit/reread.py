"""`mpp.reread`: reads a run's kept work directories again, and records what comes out differently."""

import contextlib
import copy
import os
import socket
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Evaluation, Outcome, TaskId, TaskResult
from mpp_dist.problem.declared import suggest
from mpp_dist.results.result import Result, load
from mpp_dist.run.revisit.corrections import Corrections, Unreadable, tasks_of
from mpp_dist.run.revisit.workdirs import StageRereader, WorkdirFinder
from mpp_dist.run.steering.api import TIMEOUT, record_reread
from mpp_dist.run.study_source import todays_study
from mpp_dist.simulation.packaging.package import Package
from mpp_dist.simulation.packaging.packing import pack_for_reading, pack_study
from mpp_dist.simulation.simulator import Simulator, UnfitHostError
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from mpp_dist.system.platforms import require_posix

_SETTINGS = ("outputs", "require", "forbid", "parser", "exit_codes")
_PROCESSES = 4


@dataclass(frozen=True)
class Reread:
    """What reading a run's work directories again has found. Imported evaluations are in none of these."""

    changed: dict[int, tuple[Evaluation, Evaluation]]
    """Each evaluation that has changed, before and after."""
    unchanged: list[int]
    unreadable: dict[int, str]
    """Why each of these could not be read again. They keep their earlier outcomes."""
    warnings: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Return the same as JSON data."""
        return {
            "changed": [
                {"id": id, "before": outcome_summary(before), "after": outcome_summary(after)}
                for id, (before, after) in self.changed.items()
            ],
            "unchanged": self.unchanged,
            "unreadable": [{"id": id, "reason": why} for id, why in self.unreadable.items()],
            "warnings": list(self.warnings),
        }


def outcome_summary(evaluation: Evaluation) -> dict[str, Any]:
    """Return how an evaluation ended, as JSON data. The copy reads any gradient that is in a file."""
    level = ("fidelity", "coarse") if evaluation.fidelity else ()
    keys = ("status", "feasible", *level, "reason", "outputs")
    return {key: copy.deepcopy(getattr(evaluation, key)) for key in keys}


def reread(
    directory: str | os.PathLike[str],
    *,
    timeout: float = TIMEOUT,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: Any,
) -> Reread:
    """Read a run's kept work directories again with today's `[outputs]`, `require` and `forbid`.

    Nothing is simulated, and the earlier outcomes stay in the journal. The run may be running, and then has
    `timeout` seconds to answer. `settings` take the place of the study's `outputs`, `require`, `forbid`,
    `parser` or `exit_codes`, which is how to change them for a run of `mpp.optimize`. With stages, give them
    as `stages={"solve": {"outputs": ...}}`.
    """
    require_posix("reading work directories again")
    run = load(os.fspath(directory))
    study = _with_settings(todays_study(run), settings)
    simulated = [each for each in run.evaluations if not each.imported]
    history, kept = run.history, WorkdirFinder(run, study)
    judged = [each for each in simulated if each.id not in history.stopped_trials]
    tasks = {task.id: task for each in judged for task in tasks_of(history, each)}
    # The tasks of unfinished, stopped and failed designs may be reused, so they are corrected too.
    tasks |= {task.id: task for task in history.reusable.values()}
    corrections = Corrections(history, study, _read(run, study, kept, list(tasks.values()), progress), kept)
    outcomes: dict[int, Outcome] = {}
    unreadable: dict[int, Unreadable] = {}
    for each in judged:
        if isinstance(result := corrections.outcome_of(each), Unreadable):
            unreadable[each.id] = result
        elif result is not None:
            outcomes[each.id] = result
    corrected = corrections.tasks
    if run.state != "running":
        corrected = corrected | corrections.under_todays_keys(partial(_fingerprints, exclude=run.directory))
    receipt = record_reread(
        run.directory,
        outcomes,
        study,
        unread=unreadable,
        wrong=[trial_id for trial_id, each in unreadable.items() if each.is_wrong],
        tasks=corrected.values(),
        timeout=timeout,
    )
    after = {each.id: each for each in load(run.directory).evaluations}
    changed = {e.id: (e, after[e.id]) for e in simulated if e.id in outcomes and e != after[e.id]}
    unchanged = [each.id for each in simulated if each.id not in changed and each.id not in unreadable]
    reasons = {trial_id: each.why for trial_id, each in unreadable.items()}
    return Reread(changed, unchanged, reasons, tuple(receipt.warnings))


def _with_settings(study: Study, settings: dict[str, Any]) -> Study:
    if not settings:
        return study
    table, of_stages = study.as_table(), settings.pop("stages", {})
    for name in of_stages:
        if name not in (study.stages or ()):
            raise StudyError(f"reread: {name!r} is not a stage; {suggest(name, study.stages or ())}")
    for key in (key for given in (settings, *of_stages.values()) for key in given):
        if key not in _SETTINGS:
            raise StudyError(f"reread has no setting {key!r}; {suggest(key, _SETTINGS)}")
    outputs = settings.pop("outputs", table["outputs"])
    stages = {name: own | settings | of_stages.get(name, {}) for name, own in table.get("stages", {}).items()}
    return study.replace(outputs=outputs, simulation=table["simulation"] | settings, stages=stages)


def _fingerprints(study: Study, *, exclude: Path) -> Mapping[str, str]:
    # A study that is packed for other hosts needs no solver on this one.
    return pack_study(study, ship=True, exclude=exclude).stage_fingerprints


def _read(
    run: Result,
    study: Study,
    kept: WorkdirFinder,
    tasks: list[TaskResult],
    progress: Callable[[int, int], None],
) -> dict[TaskId, Outcome | str | None]:
    """Return what `StageRereader.read` gives for each task."""
    found: dict[TaskId, Outcome | str | None] = {}
    for name, stage in study.pipeline.items():
        package = pack_for_reading(study, exclude=run.directory, stage=name)
        own = [task for task in tasks if task.stage == name]
        with _reading_slots(package, stage.table) as (simulator, threads):
            read = StageRereader(run, study, package, simulator, kept).read
            for task, result in zip(own, threads.map(read, own), strict=True):
                found[task.id] = result
                progress(len(found), len(tasks))
    return {task.id: found.get(task.id, "the study's stages have changed since it ran") for task in tasks}


@contextlib.contextmanager
def _reading_slots(package: Package, table: str) -> Iterator[tuple[Simulator, ThreadPoolExecutor]]:
    with tempfile.TemporaryDirectory(prefix="mpp-reread-") as scratch:
        simulator = Simulator(package, Store(Path(scratch)), worker=socket.gethostname())
        threads = ThreadPoolExecutor(min(_PROCESSES, os.cpu_count() or 1))
        try:
            simulator.verify()
            yield simulator, threads
        except UnfitHostError as error:
            raise StudyError(f"{table}.parser: {error}") from None
        except InterruptedError:
            raise RunError("reading was interrupted, and the run is unchanged") from None
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            simulator.close()
