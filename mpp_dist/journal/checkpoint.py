"""The search's state at one point of the journal, so that a resume replays only what came after."""

from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.journal.file import FORMAT, seal, unseal
from mpp_dist.system.atomic import replace_file

CHECKPOINT = "checkpoint.json"


class Checkpoint(NamedTuple):
    """The search's snapshot after it had taken `moves` moves and heard `heard` results."""

    moves: int
    heard: int
    state: Any


def write_checkpoint(directory: Path, checkpoint: Checkpoint, line: int, line_crc: int) -> None:
    """The synced journal holds all that the checkpoint has seen by its `line`, whose checksum is given."""
    record = {"line": line, "line_crc": line_crc, **checkpoint._asdict()}
    replace_file(directory / CHECKPOINT, seal(record)[0])


def read_checkpoint(directory: Path, checksums: list[int]) -> Checkpoint | None:
    """The checkpoint, unless it is missing, damaged, or not of the journal with these checksums."""
    try:
        opened = unseal((directory / CHECKPOINT).read_bytes())
    except OSError:
        return None
    if opened is None or (record := opened[0])["format"] > FORMAT:
        return None
    if checksums[record["line"] - 1 : record["line"]] != [record["line_crc"]]:
        return None
    return Checkpoint(record["moves"], record["heard"], record["state"])
