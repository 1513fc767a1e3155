"""`mpp.reread`: reads a run's kept work directories again, and records what comes out differently."""

import contextlib
import json
import os
import re
import socket
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.cluster.scratch import choose_scratch
from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import UNCORRECTED, Evaluation, Outcome
from mpp_dist.problem.declared import suggest
from mpp_dist.results.result import Result, load
from mpp_dist.run.steering.api import TIMEOUT, record_reread
from mpp_dist.run.study_source import todays_study
from mpp_dist.simulation.job import DESIGN_FILE, LOG_FILE, RESULTS_FILE, stamp
from mpp_dist.simulation.packaging.package import Package
from mpp_dist.simulation.packaging.packing import pack_for_reading
from mpp_dist.simulation.readers.phrases import matching_files
from mpp_dist.simulation.simulator import Simulator, UnfitHostError
from mpp_dist.simulation.slot.store import AttemptEnding, Store
from mpp_dist.study import Study

_SETTINGS = ("outputs", "require", "forbid", "parser", "exit_codes")
_DOUBTS_OF_READING = (" for output ", "nothing to search", "edited work directory", UNCORRECTED)
"""A new reading replaces the warnings whose cause has one of these. Those about the simulation stay."""
_PROCESSES = 4
_LATE_SECONDS = 5.0
_FILE_IS_GONE = re.compile(r"missing file|unreadable file|required text .*, which was not written")
_WORKDIR = re.compile(r"([0-9]+)(-[0-9]+)?")
_FAILED_IN_READING = re.compile(
    r"required text |parser failed|(missing|implausible|non-\w+) output |missing file|[\w -]+ for output '"
)
"""Version 0.1 recorded no ending. Its reasons are all that tells whether a simulation ran to its end."""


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
    return {key: getattr(evaluation, key) for key in ("status", "feasible", "reason", "outputs")}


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
    `parser` or `exit_codes`, which is how to change them for a run of `mpp.optimize`.
    """
    run = load(os.fspath(directory))
    study = _with_settings(todays_study(run), settings)
    package = pack_for_reading(study, exclude=run.directory)
    simulated = [each for each in run.evaluations if not each.imported]
    outcomes: dict[int, Outcome] = {}
    unreadable: dict[int, str] = {}
    with _reading_slots(package) as (simulator, threads):
        read = _Rereader(run, study, package, simulator).read
        for done, (each, result) in enumerate(zip(simulated, threads.map(read, simulated), strict=True), 1):
            if isinstance(result, str):
                unreadable[each.id] = result
            elif result is not None:
                outcomes[each.id] = result
            progress(done, len(simulated))
    receipt = record_reread(run.directory, outcomes, study, unread=unreadable, timeout=timeout)
    after = {each.id: each for each in load(run.directory).evaluations}
    changed = {e.id: (e, after[e.id]) for e in simulated if e.id in outcomes and e != after[e.id]}
    unchanged = [each.id for each in simulated if each.id not in changed and each.id not in unreadable]
    return Reread(changed, unchanged, unreadable, tuple(receipt.warnings))


def _with_settings(study: Study, settings: dict[str, Any]) -> Study:
    for key in settings:
        if key not in _SETTINGS:
            raise StudyError(f"reread has no setting {key!r}; {suggest(key, _SETTINGS)}")
    if not settings:
        return study
    table = study.as_table()
    outputs = settings.pop("outputs", table["outputs"])
    return study.replace(outputs=outputs, simulation=table["simulation"] | settings)


@contextlib.contextmanager
def _reading_slots(package: Package) -> Iterator[tuple[Simulator, ThreadPoolExecutor]]:
    """Yield slots to read in. A pattern or a parser that hangs or crashes there harms nothing else."""
    with tempfile.TemporaryDirectory(prefix="mpp-reread-") as scratch:
        simulator = Simulator(package, Store(Path(scratch)), worker=socket.gethostname())
        threads = ThreadPoolExecutor(min(_PROCESSES, os.cpu_count() or 1))
        try:
            simulator.verify()
            yield simulator, threads
        except UnfitHostError as error:
            raise StudyError(f"simulation.parser: {error}") from None
        except InterruptedError:
            raise RunError("reading was interrupted, and the run is unchanged") from None
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            simulator.close()


class KeptWorkdir(NamedTuple):
    path: Path
    ending: AttemptEnding
    ended_at: float | None
    """When the simulation ended, by its file system's clock, if that is known."""


class _Rereader:
    def __init__(self, run: Result, study: Study, package: Package, simulator: Simulator) -> None:
        self._run, self._study, self._package, self._simulator = run, study, package, simulator
        self._job = package.job
        self._kept = WorkdirFinder(run, study)

    def read(self, evaluation: Evaluation) -> Outcome | str | None:
        """Return the new outcome, or why there can be none, or None if reading has no part in the outcome."""
        outcome, kept = evaluation.outcome, self._kept.find(evaluation)
        is_ok = outcome.status == "ok"
        if evaluation.id in self._run.history.stopped_trials:
            return None
        if kept is None:
            if not (is_ok or failed_in_reading(evaluation) or self._is_no_longer_forbidden(outcome)):
                return None
            keep = self._run.study.simulation.keep
            return f'no work directory: it was not kept (keep = "{keep}"), or this host does not see it'
        if not kept.ending.ran_to_end:
            if self._is_no_longer_forbidden(outcome):
                return "a forbidden text may have ended it early; `mpp resume --retry-failed` repeats it"
            return None
        if not is_ok and kept.ending.exit_code not in (None, *self._job.exit_codes):
            return None
        if stale := self._copied_from_case(kept.path):
            return f"{stale} is an old result that was copied from the case"
        try:
            reply = self._simulator.reread(kept.path, kept.ending)
        except InterruptedError:
            raise
        except OSError as error:
            return f"its work directory can't be read: {error.strerror}"
        return reply["unreadable"] if "unreadable" in reply else self._outcome(outcome, kept, reply)

    def _outcome(self, earlier: Outcome, kept: KeptWorkdir, reply: dict[str, Any]) -> Outcome | str:
        warnings = {
            cause: detail
            for cause, detail in earlier.warnings.items()
            if not any(words in cause for words in _DOUBTS_OF_READING)
        }
        warnings |= reply["warnings"] | self._edits(kept)
        if "failure" in reply:
            if earlier.status == "ok" and self._casts_no_doubt(reply["failure"], earlier):
                return str(reply["failure"])
            log = earlier.log or reply["log"] or None
            return replace(
                earlier, status="failed", outputs={}, reason=reply["failure"], log=log, warnings=warnings
            )
        # Until it is resumed, the run is judged by its old problem, which may need an output that has gone.
        needed = self._run.problem.required_outputs
        outputs = reply["outputs"] | {
            n: earlier.outputs[n] for n in needed if n in earlier.outputs.keys() - reply["outputs"]
        }
        if missing := [name for name in needed if name not in outputs]:
            return f"the run still needs the output {missing[0]!r}; resume it with today's study first"
        return replace(earlier, status="ok", outputs=outputs, reason=None, log=None, warnings=warnings)

    def _casts_no_doubt(self, failure: str, earlier: Outcome) -> bool:
        """Return whether only a file is gone, or an output is lacking that the study has gained since."""
        gained = (name for name in self._job.required if name not in earlier.outputs)
        cause = failure.partition(": ")[0]
        return bool(_FILE_IS_GONE.match(failure)) or any(f"output {name!r}" in cause for name in gained)

    def _is_no_longer_forbidden(self, outcome: Outcome) -> bool:
        reason = outcome.reason or ""
        still = any(reason.startswith(f"forbidden text {phrase.text!r} ") for phrase in self._job.forbid)
        return reason.startswith("forbidden text ") and not still

    def _copied_from_case(self, workdir: Path) -> str | None:
        """Return a file that today's study would have left out, and that the simulation did not write."""
        case = self._study.folder / Path(self._study.simulation.case or "").expanduser()
        return next(
            (name for name in self._package.left_out if stamp(workdir / name) == stamp(case / name)), None
        )

    def _edits(self, kept: KeptWorkdir) -> dict[str, str]:
        """Warn of a file that is read and that was written after the simulation, as by a run by hand."""
        patterns = [reader.file or LOG_FILE for reader in self._job.readers.values()]
        for pattern in [*patterns, RESULTS_FILE] if kept.ended_at else ():
            for path in matching_files(kept.path, pattern):
                if path.stat().st_mtime > (kept.ended_at or 0) + _LATE_SECONDS:
                    return {
                        "edited work directory": f"{path} is newer than its simulation, and was read as it "
                        "is now; if it was not merely copied, `mpp rerun` shows the design's true result"
                    }
        return {}


def failed_in_reading(evaluation: Evaluation) -> bool:
    """Return whether an outcome's reason says that its simulation ended well, but could not be read."""
    reason = evaluation.outcome.reason or ""
    return bool(_FAILED_IN_READING.match(reason)) and not re.search(r"\(the \w+ left .* running\)", reason)


class WorkdirFinder:
    """Looks in the run directory, and in the `scratch` folders that this host can see."""

    def __init__(self, run: Result, study: Study) -> None:
        self._is_function = study.simulation.command is None
        places = {run.directory}
        for each in (run.study, study):
            with contextlib.suppress(OSError):
                where = {"directory": str(run.directory), "folder": str(each.folder)}
                places.add(choose_scratch(run.history.begin["run"], scratch=each.cluster.scratch, **where))
        self._found: dict[int, list[tuple[Store, Path]]] = defaultdict(list)
        for store in map(Store, places):
            for path in store.work.iterdir() if store.work.is_dir() else ():
                if name := _WORKDIR.fullmatch(path.name):
                    self._found[int(name[1])].append((store, path))

    def find(self, evaluation: Evaluation) -> KeptWorkdir | None:
        """Return the evaluation's own directory, and never one that an interrupted attempt left."""
        unrecorded = []
        for store, path in self._found[evaluation.id]:
            if (recorded := store.read_ending(path)) is None:
                unrecorded += [path] if _has_design(path, evaluation) else []
            elif recorded[0]["finished"] == evaluation.finished:
                return KeptWorkdir(path, AttemptEnding(**recorded[0]), recorded[1])
        if len(unrecorded) != 1 or evaluation.attempts:
            return None
        outcome = evaluation.outcome
        is_ok = outcome.status == "ok"
        returned = outcome.outputs if self._is_function else None
        ending = AttemptEnding(outcome.finished, is_ok or failed_in_reading(evaluation), returned=returned)
        return KeptWorkdir(unrecorded[0], ending, None)


def _has_design(workdir: Path, evaluation: Evaluation) -> bool:
    try:
        return bool(json.loads((workdir / DESIGN_FILE).read_bytes()) == evaluation.design)
    except (OSError, ValueError):
        return False
