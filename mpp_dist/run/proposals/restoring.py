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
    applied, told = history.void_inputs, 0
    if checkpoint is not None and checkpoint.inputs > applied:
        applied, told = checkpoint.inputs, checkpoint.results
        trials = [step.trial for step in _steps(history, applied) if step.trial is not None]
        search.restore(checkpoint.state, trials, history.evaluations[: history.imported + told])
    elif applied:
        told = history.inputs[applied].results
        search.take_over(_steps(history, applied), history.evaluations[: history.imported + told])
    results = history.evaluations[history.imported :]
    for given in history.inputs[applied:]:
        for evaluation in results[told : given.results]:
            search.tell(evaluation)
        told = max(told, given.results)
        apply_input(search, given)
    for evaluation in results[told:]:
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


def _steps(history: History, inputs: int) -> list[Step]:
    return [Step(*content) for _, kind, content in history.inputs[:inputs] if kind == "step"]
