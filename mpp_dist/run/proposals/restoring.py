"""Brings a search to the state that a journal describes."""

from collections.abc import Callable

from mpp_dist.evaluation import Design
from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.history import History, SearchInput, gc_paused
from mpp_dist.search import Search, Step


@gc_paused()
def restore_search(
    history: History, checkpoint: Checkpoint | None, valid: Callable[[Design], bool] | None = None
) -> Search:
    """Return the search in its state after everything in `history`, without computing any proposal again."""
    study = history.study
    assert study.seed is not None
    search = Search(study.problem, study.search, budget=history.first_budget, seed=study.seed, valid=valid)
    moved, heard = history.void_moves, 0
    if checkpoint is not None and checkpoint.moves > moved:
        moved, heard = checkpoint.moves, checkpoint.heard
        trials = [step.trial for step in _steps(history, moved) if step.trial is not None]
        search.restore(checkpoint.state, trials, history.evaluations[: history.imported + heard])
    elif moved:
        heard = history.moves[moved].heard
        search.take_over(_steps(history, moved), history.evaluations[: history.imported + heard])
    results = history.evaluations[history.imported :]
    for given in history.moves[moved:]:
        for evaluation in results[heard : given.heard]:
            search.tell(evaluation)
        heard = max(heard, given.heard)
        apply_input(search, given)
    for evaluation in results[heard:]:
        search.tell(evaluation)
    return search


def apply_input(search: Search, given: SearchInput) -> None:
    """Give the search one input. A running search and a replay both get theirs through this."""
    match given.kind:
        case "step":
            search.replay(Step(*given.content))
        case "budget":
            search.set_budget(given.content)
        case "adopt":
            search.adopt(given.content)
        case "request":
            search.request(given.content[0], again=given.content[1])
        case "add":
            search.request(given.content, again=True, first=True)


def _steps(history: History, moves: int) -> list[Step]:
    return [Step(*content) for _, kind, content in history.moves[:moves] if kind == "step"]
