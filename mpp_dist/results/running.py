"""The simulations that are running now. They change too often for the journal, so they have a file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NotRequired, TypedDict

from mpp_dist.journal.history import History
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.ownership import remove_control_file

RUNNING = "running.json"


class RunningSimulation(TypedDict):
    id: int
    hosts: list[str]
    age: float
    """The seconds that it has run in all its attempts, by its worker's last report."""
    attempt: int
    last_line: str
    stage: NotRequired[str]
    point: NotRequired[str | None]
    """With stages, a trial is listed once for each of its running tasks."""


def write_running(directory: Path, running: Sequence[RunningSimulation]) -> None:
    if running:
        replace_file(directory / RUNNING, json.dumps(running).encode(), durable=False)
    else:
        remove_control_file(directory / RUNNING)


def read_running(directory: Path) -> list[RunningSimulation]:
    """Return the running simulations by id. The list means nothing unless the run has a coordinator."""
    try:
        running: list[RunningSimulation] = json.loads((directory / RUNNING).read_bytes())
    except (OSError, ValueError):
        return []
    return running


def ending_rule(history: History) -> str | None:
    """Return the key of `[stop]` that ended the run, if one did. Its reason starts with "stop.KEY: "."""
    cause = (history.reason or "").partition(": ")[0]
    return cause.removeprefix("stop.") if history.ending == "finished" and cause.startswith("stop.") else None
