"""Finds the work directory in which each of a run's outcomes was made, and how its simulation ended."""

import contextlib
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from mpp_dist.cluster.scratch import choose_scratch
from mpp_dist.evaluation import Evaluation
from mpp_dist.results.result import Result
from mpp_dist.simulation.job import DESIGN_FILE
from mpp_dist.simulation.slot.attempt.attempt import AttemptEnding
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study

_WORKDIR = re.compile(r"([0-9]+)(-[0-9]+)?")
_FAILED_IN_READING = re.compile(
    r"required text |parser failed|(missing|implausible|non-\w+) output |missing file|[\w -]+ for output '"
)
"""Version 0.1 recorded no ending. Its reasons are all that tells whether a simulation ran to its end."""


class KeptWorkdir(NamedTuple):
    path: Path
    ending: AttemptEnding
    ended_at: float | None
    """When the simulation ended, by its file system's clock, if that is known."""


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
