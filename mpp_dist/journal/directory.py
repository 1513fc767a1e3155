"""Tells a run directory from a folder of the user's, before anything in it is written or removed."""

import json
import os
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.journal.file import JOURNAL, TALLY, is_journal, read_tally
from mpp_dist.journal.lock import LOCK, is_lock_file

FRONT = "front.csv"
LOG = "coordinator.log"
RUN_FILE = "run.json"
"""A worker reads this file to check that it sees the run directory, and not another with the same path."""

_RESERVED = (
    *(RUN_FILE, FRONT, TALLY, "checkpoint.json", "running.json", "stop", "service.json"),
    *("work", "store", "jobs/job.sh", "jobs/stages"),
)


def is_run(directory: Path) -> bool:
    """Return whether we have recorded a run here. Other files tell so even if the journal is damaged."""
    try:
        return (
            is_journal(directory / JOURNAL)
            or read_tally(directory) is not None
            or json.loads((directory / RUN_FILE).read_bytes())["type"] == "begin"
        )
    except (OSError, ValueError, LookupError, TypeError):
        return False


def refuse_if_taken(directory: Path) -> None:
    """Raise StudyError if a run in this folder would write to a file that is not ours."""
    if directory.exists() and not directory.is_dir():
        raise StudyError(f"{directory} is a file; give a directory for the run")
    if is_run(directory):
        return
    taken = [name for name in _RESERVED if os.path.lexists(directory / name)]
    # An empty log may come from a shell's redirection, and a lock file from a run that was refused.
    taken += [LOG] if (directory / LOG).exists() and (directory / LOG).stat().st_size else []
    taken += [LOCK] if os.path.lexists(directory / LOCK) and not is_lock_file(directory / LOCK) else []
    if taken:
        raise StudyError(
            f"{directory} holds no run, and a run would overwrite its {taken[0]}; choose another"
        )
