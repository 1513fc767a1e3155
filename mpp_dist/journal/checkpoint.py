"""The search's state at one point of the journal, so that a resume replays only what came after."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpp_dist.evaluation import Design
from mpp_dist.journal.file import FORMAT, seal, unseal
from mpp_dist.journal.history import History, collector_paused
from mpp_dist.search import Search, Step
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


@collector_paused()
def restore_search(
    history: History, checkpoint: Checkpoint | None, valid: Callable[[Design], bool] | None = None
) -> Search:
    """The search as it stands after everything in `history`. No proposal is computed again."""
    study = history.study
    assert study.seed is not None
    search = Search(study.problem, study.search, budget=history.first_budget, seed=study.seed, valid=valid)
    results = history.evaluations[history.imported :]
    moved = heard = 0
    if checkpoint is not None:
        moved, heard = checkpoint.moves, checkpoint.heard
        proposed = sum(
            kind == "step" and content[0] is not None for _, kind, content in history.moves[:moved]
        )
        search.restore(
            checkpoint.state, history.trials[:proposed], history.evaluations[: history.imported + heard]
        )
    for given in history.moves[moved:]:
        for evaluation in results[heard : given.heard]:
            search.tell(evaluation)
        heard = max(heard, given.heard)
        match given.kind:
            case "step":
                search.replay(Step(*given.content))
            case "budget":
                search.set_budget(given.content)
            case "adopt":
                search.adopt(given.content)
            case "request":
                search.request(given.content[0], again=given.content[1])
    for evaluation in results[heard:]:
        search.tell(evaluation)
    return search
