"""Warnings derived from a run's evaluations. They are not recorded, so each lasts only while it is true."""

from collections.abc import Sequence

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import settled_key
from mpp_dist.lists import items_of
from mpp_dist.outputs import outliers, penalty_values
from mpp_dist.problem import Problem
from mpp_dist.results.empty_front import why_none_is_feasible
from mpp_dist.results.failures import causes
from mpp_dist.results.levels import cost_warnings
from mpp_dist.results.pick import has_value
from mpp_dist.results.running import ending_rule
from mpp_dist.results.uncertainty.checks import contradicted_noise, doubtful_chances, looks_noisy
from mpp_dist.results.uncertainty.confirmation import confirmations
from mpp_dist.surrogate.gradients.agreement import gradient_warnings
from mpp_dist.surrogate.uncertainty.estimates import estimates
from mpp_dist.terminal import counted, listing

EARLY_CHECK = 10
"""The number of successful simulations after which a running run warns of a constant objective."""
_EARLY_CHECK_OF_CONSTRAINTS = 50
"""Constraints get longer, because one that is clipped at zero may stay there for the first designs."""


def diagnose(history: History, believed: Sequence[Evaluation] | None = None) -> dict[str, str]:
    """Return the details of the warnings by cause. A run that has ended is judged on less evidence.

    `believed` are the run's estimates, which are otherwise computed once it has ended.
    """
    problem, ended = history.study.problem, history.ending is not None
    results = [evaluation for evaluation in history.evaluations if not evaluation.failed]
    if believed is None:
        believed = estimates(problem, history.evaluations) if ended else []
    found = _without_a_front(history, results, believed) if ended else {}
    if problem.scatters:
        found |= doubtful_chances(problem, problem.front(believed), confirmations(history))
    found |= cost_warnings(history) | contradicted_noise(problem, results)
    found |= gradient_warnings(problem, results) | looks_noisy(history.study, results, by_model=ended)
    results = [each for each in results if not each.coarse and each.confirms is None]
    if ids := _no_longer_screened(problem, results):
        found["screened by an earlier limit"] = (
            f"{counted(len(ids), 'design')} ({listing(ids)}) would now pass, and may be feasible; "
            "`mpp resume DIR --retry-failed` simulates the remaining stages"
        )
    # A formula of variables alone owes nothing to the solver, and an equality makes it constant.
    exact = problem.formula_set.exact
    for name in (name for name in problem.output_names if name not in exact):
        solved = [each for each in results if has_value(each, name)]
        simulated = [each for each in solved if not each.imported]
        early = EARLY_CHECK if name in problem.objectives else _EARLY_CHECK_OF_CONSTRAINTS
        enough = len(simulated) >= (3 if history.ending == "finished" else early)
        if enough and all(each.outputs[name] == simulated[0].outputs[name] for each in simulated):
            value = simulated[0].outputs[name]
            shown = "the same list" if isinstance(value, list) else f"{value:.6g}"
            found[f"constant output {name!r}"] = (
                f"it is {shown} in all {len(simulated):,} simulations; "
                "check that the variables reach the solver, and that no old result file is read"
            )
        if detail := _outlier(name, problem, solved):
            found[f"outlier in output {name!r}"] = detail
    return found


def _without_a_front(
    history: History, results: Sequence[Evaluation], believed: Sequence[Evaluation]
) -> dict[str, str]:
    problem, simulated = history.study.problem, [each for each in results if not each.imported]
    if history.ending == "finished" and not history.evaluations and not ending_rule(history):
        return {"no valid design": "`valid` let no design through; check it, and the variables' bounds"}
    if history.result_count and not simulated:
        commonest = causes(each for each in history.evaluations if not each.imported)[0]
        return {"no simulation succeeded": f"every one failed, most often with: {commonest.text[:200]}"}
    if simulated and not any(each.feasible for each in believed):
        why = why_none_is_feasible(problem, history.evaluations, believed)
        return {"no design is feasible": why.removeprefix("no design is feasible. ")}
    return {}


def _no_longer_screened(problem: Problem, results: Sequence[Evaluation]) -> list[int]:
    """Return the screened designs that break no limit of today's, unless they were simulated again since."""
    if not any(each.status == "screened" for each in results):
        return []
    latest = {settled_key(each.design, problem): each for each in results}.values()
    return [e.id for e in latest if e.status == "screened" and not problem.breaks_a_limit(e.outputs)]


def _outlier(name: str, problem: Problem, solved: Sequence[Evaluation]) -> str | None:
    """Describe an output's first outlier. Each item of a list is compared with its own other values."""
    sign = dict(zip(problem.objectives, problem.signs, strict=True)).get(name, 0)
    rows = (items_of(evaluation.outputs[name]) for evaluation in solved)
    for column, values in zip(problem.columns(name), zip(*rows, strict=True), strict=False):
        if not (found := outliers(values)):
            continue
        first = next(place for place, value in enumerate(values) if value in found)
        usual = [abs(value) for value in values if value not in found]
        beyond = f"the usual values, which reach {max(usual):.6g} in size" if usual else "any usual value"
        is_penalty = values[first] in penalty_values(values, sign)
        treatment = "the models take it for a penalty" if is_penalty else "it counts as an excellent result"
        return (
            f"{'' if column == name else f'{column} = '}{values[first]:.6g}, in evaluation "
            f"{solved[first].id}, is far beyond {beyond}, and {treatment}; if it is not real, "
            "give the output a `plausible` range, or raise an exception instead of returning it"
        )
    return None
