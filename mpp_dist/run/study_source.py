"""Builds the study for `mpp run` and `mpp resume` from the study's file, the run's record and the flags."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.errors import StudyError
from mpp_dist.journal.directory import RUN_FILE
from mpp_dist.journal.file import Journal, Record
from mpp_dist.journal.history import History
from mpp_dist.results.result import Result, no_run
from mpp_dist.study import Study, load_study, study_file


class Flags(NamedTuple):
    budget: int | None = None
    slots: int | None = None
    seed: int | None = None
    scheduler: str | None = None
    credentials: Path | None = None
    local: bool = False
    method: str | None = None


@dataclass(frozen=True)
class StudySource:
    study: Study
    file: Path
    declared: dict[str, Any]
    """The file's own values of the keys that flags can override."""
    method: str | None = None
    """The value of `--method`. A run never changes its method, so this holds for every resume."""

    def record(self, directory: Path) -> dict[str, Any]:
        """Return what to record. Both paths are kept, so the run may move with its study or without it."""
        paths = [os.path.relpath(self.file, directory), str(self.file)]
        return {"files": paths, "declared": self.declared} | _without_none({"method": self.method})


def default_directory(study: Study) -> Path:
    return study.folder / "runs" / (re.sub(r"[^\w.-]+", "-", study.name).strip(".-")[:60] or "study")


def from_file(path: Path, flags: Flags) -> StudySource:
    study = load_study(path, method=flags.method)
    file = study.folder / study_file(path).name
    return StudySource(_with_flags(study, flags), file, _overridable(study), flags.method)


def from_run(directory: Path, flags: Flags) -> StudySource:
    """Read a run's study file again. An earlier flag still applies unless its key has changed in the file."""
    directory = directory.expanduser().resolve()
    begin = _last_begin(directory)
    if "files" not in begin:
        raise StudyError(f"{directory} was started by mpp.optimize; call that again with this directory")
    last = Study(folder=Path(begin["folder"]), **begin["study"])
    relative, absolute = (Path(os.path.normpath(directory / path)) for path in begin["files"])
    # Once the run has moved, the relative path may lead to some other study.
    file = next((path for path in (absolute, relative) if path.is_file()), None)
    if relative != absolute and relative.is_file() and directory.is_relative_to(relative.parent):
        file = relative
    if file is None:
        if not last.folder.is_dir():
            raise StudyError(f"the study {absolute} is gone; use `mpp run NEW_PLACE --dir {directory}`")
        return StudySource(_with_flags(last, flags), absolute, begin["declared"], begin.get("method"))
    study = load_study(file, method=begin.get("method"))
    declared, earlier = _overridable(study), _overridable(last)
    kept = {key: earlier[key] for key in declared if declared[key] == begin["declared"][key]}
    if (last.cluster.credentials or "").startswith("/dev/fd/"):
        # `mpp serve` passed its cluster's credentials by a descriptor, which has since been closed.
        kept.pop("cluster", None)
    return StudySource(_with_flags(study.replace(**kept), flags), file, declared, begin.get("method"))


def todays_study(run: Result) -> Study:
    """Return the study in the run's file, or the recorded one if `mpp.optimize` started the run."""
    return from_run(run.directory, Flags()).study if "files" in run.history.begin else run.study


def _last_begin(directory: Path) -> Record:
    """Return the last `begin` record. Its copy in run.json saves a replay and survives a torn first line."""
    try:
        begin: Record = json.loads((directory / RUN_FILE).read_bytes())
        if begin["type"] == "begin" and Study(folder=directory, **begin["study"]):
            return begin
    except (OSError, ValueError, LookupError, TypeError):
        pass
    history = History(Journal(directory).read() if directory.is_dir() else ())
    if not history.begun:
        raise no_run(directory)
    return history.begin


def _overridable(study: Study) -> dict[str, Any]:
    return {"budget": study.budget, "seed": study.seed, "cluster": study.cluster.as_table()}


def _with_flags(study: Study, flags: Flags) -> Study:
    if flags.local and flags.scheduler is not None:
        raise StudyError("--local and --scheduler exclude each other; give one")
    cluster = study.cluster.as_table()
    kind = "local" if flags.local else "scheduler" if flags.scheduler is not None else cluster["kind"]
    if kind != cluster["kind"]:
        # A slot count that suits one kind of cluster would hobble or swamp another.
        cluster = study.cluster.portable_table()
    if flags.credentials is not None and kind != "scheduler":
        raise StudyError("--credentials goes with --scheduler")
    credentials = flags.credentials and str(flags.credentials.expanduser().absolute())
    given = {"kind": kind, "slots": flags.slots, "address": flags.scheduler, "credentials": credentials}
    top = {"budget": flags.budget, "seed": flags.seed}
    return study.replace(**_without_none(top), cluster=cluster | _without_none(given))


def _without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
