"""Warnings derived from a run's evaluations. They are not recorded, so each lasts only while it is true."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.results.failures import causes
from mpp_dist.results.pick import why_none_is_feasible

EARLY_CHECK = 10
"""The number of successful simulations after which a running run warns of a constant objective."""
_EARLY_CHECK_OF_CONSTRAINTS = 50
"""Constraints get longer, because one that is clipped at zero may stay there for the first designs."""
_ORDINARY_VALUES = 5


def diagnose(history: History) -> dict[str, str]:
    """Return the details of the warnings by cause. A run that has ended is judged on less evidence."""
    problem, ended = history.study.problem, history.ending is not None
    solved = [evaluation for evaluation in history.evaluations if evaluation.status == "ok"]
    simulated = [evaluation for evaluation in solved if not evaluation.imported]
    found = _without_a_front(history, simulated) if ended else {}
    # A formula of variables alone owes nothing to the solver, and an equality makes it constant.
    exact = problem.formula_set.exact
    for name in (name for name in problem.output_names if name not in exact):
        early = EARLY_CHECK if name in problem.objectives else _EARLY_CHECK_OF_CONSTRAINTS
        enough = len(simulated) >= (3 if history.ending == "finished" else early)
        if enough and all(each.outputs[name] == simulated[0].outputs[name] for each in simulated):
            value = simulated[0].outputs[name]
            shown = "the same list" if isinstance(value, list) else f"{value:.6g}"
            found[f"constant output {name!r}"] = (
                f"it is {shown} in all {len(simulated):,} simulations; "
                "check that the variables reach the solver, and that no old result file is read"
            )
        if detail := _outlier(name, problem.columns(name), solved):
            found[f"outlier in output {name!r}"] = detail
    return found


def _without_a_front(history: History, simulated: Sequence[Evaluation]) -> dict[str, str]:
    if history.ending == "finished" and not history.evaluations:
        return {"no valid design": "`valid` let no design through; check it, and the variables' bounds"}
    if history.spent and not simulated:
        commonest = causes(each for each in history.evaluations if not each.imported)[0]
        return {"no simulation succeeded": f"every one failed, most often with: {commonest.text[:200]}"}
    if simulated and not any(each.feasible for each in history.evaluations):
        why = why_none_is_feasible(history.study.problem, history.evaluations)
        return {"no design is feasible": why.removeprefix("no design is feasible. ")}
    return {}


def _outlier(name: str, columns: Sequence[str], solved: Sequence[Evaluation]) -> str | None:
    """Describe an output's first outlier. Each item of a list is compared with its own other values."""
    table = np.array([evaluation.outputs[name] for evaluation in solved], dtype=float)
    for column, values in zip(columns, table.reshape(-1, len(columns)).T, strict=True):
        sizes = np.abs(values)
        if (least := _least_outlier(sizes)) is not None:
            first = int(np.argmax(sizes >= least))
            return (
                f"{'' if column == name else f'{column} = '}{values[first]:.6g}, in evaluation "
                f"{solved[first].id}, is far beyond the usual values, which reach "
                f"{sizes[sizes < least].max():.6g} in size; if it is a penalty or the solver's nonsense, "
                "give the output a `plausible` range, or raise an exception instead of returning it"
            )
    return None


def _least_outlier(sizes: NDArray[np.float64]) -> float | None:
    """Return the smallest size that lies above a gap which only a penalty or nonsense would leave.

    Valid outputs may span many decades. So the gap must be huge, unless the value is round, as in 9999.
    """
    distinct, counts = np.unique(sizes[sizes > 0], return_counts=True)
    with np.errstate(over="ignore"):
        gaps = distinct[1:] / distinct[:-1]
    for below in np.flatnonzero(gaps >= 10).tolist():
        size, gap = float(distinct[below + 1]), gaps[below]
        if below + 1 < max(_ORDINARY_VALUES, len(distinct) / 2):
            continue
        stands_out = size >= 999 and _is_round(size) and not _is_round(float(distinct[below]))
        if (size >= 1e6 and gap >= 1e6) or (stands_out and (counts[below + 1] > 1 or gap >= 100)):
            return size
    return None


def _is_round(size: float) -> bool:
    digits = f"{size:.11e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(digits) == 1 or set(digits) == {"9"}
