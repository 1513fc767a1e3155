"""The search's state at one point of the journal, so that a resume replays only what came after."""

from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.journal.file import read_sealed, seal
from mpp_dist.system.atomic import replace_file

CHECKPOINT = "checkpoint.json"
_KEYS = ("moves", "heard", "state")
"""The names of a `Checkpoint`'s fields in the file."""


class Checkpoint(NamedTuple):
    """The search's state after the first `inputs` of `History.inputs`, and the first `results` results."""

    inputs: int
    results: int
    state: Any


def write_checkpoint(directory: Path, checkpoint: Checkpoint, line: int, line_crc: int) -> None:
    """Write a checkpoint, tied by `line_crc` to a synced journal `line` that covers all that it has seen."""
    record = {"line": line, "line_crc": line_crc, **dict(zip(_KEYS, checkpoint, strict=True))}
    replace_file(directory / CHECKPOINT, seal(record)[0])


def read_checkpoint(directory: Path, checksums: list[int]) -> Checkpoint | None:
    """Return the checkpoint, or None if it is missing, damaged or from a journal with other checksums."""
    if (record := read_sealed(directory / CHECKPOINT)) is None:
        return None
    if checksums[record["line"] - 1 : record["line"]] != [record["line_crc"]]:
        return None
    return Checkpoint(*(record[key] for key in _KEYS))
