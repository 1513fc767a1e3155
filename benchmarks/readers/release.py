"""Reading the same files with this tree and with the first release, each in a process of its own."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
RELEASE = "8831a86"

_PROGRAM = """
import json, sys, time, tracemalloc
from pathlib import Path
from mpp_dist.simulation.collect import Reader, read_output
from mpp_dist.simulation.job import SimulationError

requests, traces = json.load(sys.stdin)
for path, entry in requests:
    if traces:
        tracemalloc.start()
    started = time.process_time()
    try:
        value = read_output("f", Reader(file=Path(path).name, **entry), Path(path).parent).value
    except SimulationError:
        value = None
    print(json.dumps([value, time.process_time() - started, tracemalloc.get_traced_memory()[1]]))
    tracemalloc.stop()
"""


class Measured(NamedTuple):
    """The value, or None for a refusal, with the CPU time and the peak of Python's memory."""

    value: float | None
    seconds: float
    peak_bytes: int


def unpack_release(folder: Path) -> Path:
    """Put the release's package in the folder, from the repository's history, and return the folder."""
    command = ["git", "archive", RELEASE, "mpp_dist"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True, timeout=60).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def is_for_release(entry: dict[str, Any]) -> bool:
    """Return whether the entry has only keys and values that the release accepts."""
    has_text = any(isinstance(value, str) for value in entry.get("where", {}).values())
    return not (has_text or {"block", "over"} & set(entry))


def read_with(
    tree: Path, requests: list[tuple[Path, dict[str, Any]]], *, traces: bool = False
) -> list[Measured]:
    """Return what the package in `tree` reads from each file. Memory is measured only with `traces`."""
    text = json.dumps([[[str(path), entry] for path, entry in requests], traces])
    # With -c, Python imports from the working directory first.
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM],
        cwd=tree,
        input=text,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=3600,
    )
    return [Measured(*json.loads(line)) for line in done.stdout.splitlines()]
