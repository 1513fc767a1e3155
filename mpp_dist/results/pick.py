"""Choosing designs: a compromise, each objective's best, and the nearest ones when none is feasible."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.lists import items_of
from mpp_dist.problem import Problem
from mpp_dist.problem.declared import suggest
from mpp_dist.problem.scoring import HUGE
from mpp_dist.problem.tables.conditions import idle_values
from mpp_dist.problem.tables.noise import SURE, noisy_names
from mpp_dist.results.conditions import Points, parse_condition
from mpp_dist.results.failures import is_suspect
from mpp_dist.results.uncertainty.confirmation import Confirmation
from mpp_dist.results.uncertainty.figures import (
    chance_cells,
    output_label,
    value_cells,
)
from mpp_dist.terminal import apart, counted, listing


def candidates(
    problem: Problem, estimates: Sequence[Evaluation], where: str | Iterable[str], points: Points
) -> list[Evaluation]:
    """Return the front of the estimates with the conditions as further constraints.

    A condition on one of the outputs in `points` must hold for each of its items. Raises RunError if there
    are feasible designs, and the conditions leave none.
    """
    if not problem.objectives:
        raise StudyError("the study has no objectives, so no design is best; `mpp export` lists them all")
    texts = [where] if isinstance(where, str) else where
    flat = list(map(problem.flatten, estimates)) if texts else estimates
    conditions = [parse_condition(text, problem, flat, points) for text in texts]
    left = [evaluation for evaluation in flat if evaluation.feasible]
    if not left:
        return []
    for index, condition in enumerate(conditions):
        passing = [each for each in left if all(map(condition.passes, condition.read(each)))]
        if not passing:
            asked = " and ".join(earlier.text for earlier in conditions[: index + 1])
            values = [value for each in left for value in condition.read(each) if type(value) in (int, float)]
            reach = " (they reach from {} to {})".format(*apart([min(values), max(values)])) if values else ""
            raise RunError(f"no feasible design has {asked}{reach}; loosen the condition")
        left = passing
    ids = {evaluation.id for evaluation in left}
    return problem.front(estimate for estimate in estimates if estimate.id in ids)


@np.errstate(over="ignore")
def shares(costs: NDArray[np.float64], front: NDArray[np.float64]) -> NDArray[np.float64]:
    """Scale costs from 0 at the front's best to 1 at its worst. Where the front is flat, use their range."""
    costs, front = costs.clip(-HUGE, HUGE), front.clip(-HUGE, HUGE)
    extent = np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), np.ptp(costs, axis=0))
    scaled: NDArray[np.float64] = (costs - front.min(axis=0)) / np.where(extent > 0, extent, 1)
    return scaled


def compromise(
    problem: Problem, front: Sequence[Evaluation], weights: Mapping[str, float] | None = None
) -> Evaluation:
    """Return the design whose largest weighted shortfall is smallest (Chebyshev scalarisation).

    Unlike a weighted sum, this can choose the middle of a concave front.
    """
    factors = np.array(_weights(problem, weights or {}))
    shortfalls = shares(problem.costs(front), problem.costs(front)) * (factors / factors.max())
    return front[np.lexsort((shortfalls.sum(axis=1), shortfalls.max(axis=1)))[0]]


def best(problem: Problem, front: Sequence[Evaluation], objective: str) -> Evaluation:
    """Return the best design in `objective`. Ties are broken by the compromise of the other objectives."""
    _check_objective(problem, objective)
    costs = problem.costs(front)[:, list(problem.objectives).index(objective)]
    return compromise(problem, [front[index] for index in np.flatnonzero(costs == costs.min()).tolist()])


def suggestions(
    problem: Problem, front: Sequence[Evaluation], weights: Mapping[str, float] | None = None
) -> dict[str, Evaluation]:
    """Return labelled designs: the best in each objective and, with several objectives, the compromise."""
    balanced = compromise(problem, front, weights)
    bests = {f"best {name}": best(problem, front, name) for name in problem.objectives}
    return {"compromise": balanced} | bests if len(bests) > 1 else bests


def note(evaluation: Evaluation) -> str:
    """Return the words that mark an imported or a suspect evaluation in a table."""
    return ", ".join(["imported"] * evaluation.imported + ["suspect"] * is_suspect(evaluation))


def cautions(shown: Iterable[Evaluation], evaluations: Iterable[Evaluation]) -> list[str]:
    """Return the warnings that must go with recommending the designs `shown`, chosen from `evaluations`."""
    suspect = {evaluation.id: evaluation.warnings for evaluation in shown if is_suspect(evaluation)}
    found = [
        f"design {trial_id} is suspect: {cause}: {detail}"
        for trial_id, warnings in suspect.items()
        for cause, detail in warnings.items()
    ]
    # With its true outputs, a design that was not chosen might have been.
    if ids := [each.id for each in evaluations if each.uncorrected and not each.failed]:
        found.append(
            f"`mpp reread` could not correct {counted(len(ids), 'result')} ({listing(ids)}), so the choice "
            "may be wrong; `mpp add DIR --uncorrected` and `mpp resume DIR` simulate them again"
        )
    return found


def side_by_side(
    problem: Problem, designs: Collection[Evaluation], confirmed: Mapping[int, Confirmation] | None = None
) -> list[list[Any]]:
    """Return a table with a column per design, and rows for its id, outputs and variables, with units.

    A constrained list has one row, for each design's item with the least margin. A limit's row is followed by
    its chance, and an output's by what the samples of `mpp confirm` showed.
    """
    rows: list[list[Any]] = [["id", *(evaluation.id for evaluation in designs)]]
    if any(notes := list(map(note, designs))):
        rows.append(["note", *notes])
    if any(design.count > 1 for design in designs):
        rows.append(["simulations", *(design.count for design in designs)])

    def label(name: str) -> str:
        unit = problem.unit(name) or problem.flat.unit(name)
        return output_label(problem, name) + (f" ({unit})" if unit else "")

    chances = chance_cells(problem, designs)
    counts = [(confirmed or {}).get(design.id) for design in designs]
    for name in problem.output_names:
        count = problem.constraint_counts.get(name)
        cells = iter(value_cells(problem, name, [e for e in designs if has_value(e, name)]))
        title = label(name) + (f", {problem.constraints[name].worst_label} of {count}" if count else "")
        rows.append([title, *(next(cells) if has_value(e, name) else None for e in designs)])
        if name in chances:
            rows.append(["  chance that it holds", *chances[name]])
        if any(counts) and (counted_as := _confirmed_title(problem, name)):
            rows.append([counted_as, *(each and each.cell(problem, name) for each in counts)])
    flat = [shown_design(problem, e) for e in designs]
    return rows + [[label(name), *(design[name] for design in flat)] for name in problem.flat.variables]


def shown_design(problem: Problem, evaluation: Evaluation) -> Design:
    """Return a flat design in which each variable whose `when` doesn't hold is None, as nobody builds it."""
    design = problem.flatten(evaluation).design
    return design | dict.fromkeys(idle_values(problem, design))


def _confirmed_title(problem: Problem, name: str) -> str | None:
    if problem.scatters and name in problem.constraints:
        return "  held in `mpp confirm`"
    if problem.statistics.get(name, "mean") != "mean":
        return "  quantile in `mpp confirm`"
    return "  mean in `mpp confirm`" if name in (*problem.statistics, *noisy_names(problem)) else None


def changes(problem: Problem, baseline: Evaluation, design: Evaluation) -> dict[str, dict[str, float | None]]:
    """Return each objective's and constraint's change from the baseline. A list goes by its worst item.

    `relative` is the change as a share of the baseline's size, and None if that is zero. An output that a
    screened baseline lacks is left out.
    """
    found: dict[str, dict[str, float | None]] = {}
    for name in (name for name in problem.output_names if has_value(baseline, name)):
        before, after = (e.outputs[name] for e in (baseline, design))
        if name in problem.constraint_counts:
            before, after = map(problem.constraints[name].worst, (before, after))
        figures = {"absolute": after - before, "relative": (after - before) / abs(before or math.nan)}
        found[name] = {key: value if math.isfinite(value) else None for key, value in figures.items()}
    return found


def has_value(evaluation: Evaluation, name: str) -> bool:
    """Return whether a result has an objective or a constrained output. A screened one may lack some."""
    if evaluation.status != "screened":
        return evaluation.status == "ok"
    return all(isinstance(item, int | float) for item in items_of(evaluation.outputs.get(name)))


def comparable(evaluations: Sequence[Evaluation]) -> list[Evaluation]:
    """Return the complete fine results, or failing that the screened ones, whose violations are a part."""
    fine = [each for each in evaluations if not each.coarse]
    return [e for e in fine if e.status == "ok"] or [e for e in fine if e.status == "screened"]


def known_violations(problem: Problem, results: Sequence[Evaluation]) -> list[float]:
    """Return the `total_violations`, to which an output that a screened design lacks adds nothing."""
    met = {name: min(limit.limits, key=abs) for name, limit in problem.flat.constraints.items()}

    def completed(result: Evaluation) -> Evaluation:
        return replace(result, outputs=met | {k: result.outputs[k] for k in met if has_value(result, k)})

    flat = map(problem.flatten, results)
    return problem.flat.total_violations([each if each.status == "ok" else completed(each) for each in flat])


def nearest(problem: Problem, evaluations: Iterable[Evaluation], count: int) -> list[Evaluation]:
    """Return the designs that are nearest to feasible. Pass the estimates, if there are any.

    Of those whose values meet every limit, the one that is least short of its chances comes first.
    """
    results = comparable([each for each in evaluations if not problem.is_copy(each)])
    shortfalls = [sum(short_chances(problem, each).values()) for each in results]
    return [results[index] for index in np.lexsort((shortfalls, known_violations(problem, results)))[:count]]


def short_chances(problem: Problem, estimate: Evaluation) -> dict[str, float]:
    """Return how far the low end of each limit's chance is below what the limit needs, where it is."""
    limits, usual = problem.flat.constraints, SURE if problem.noise else 0
    shortfalls = {
        name: (limits[name].probability or usual) - each.low for name, each in estimate.chances.items()
    }
    return {name: shortfall for name, shortfall in shortfalls.items() if shortfall > 0}


def _check_objective(problem: Problem, name: str) -> None:
    if name not in problem.objectives:
        raise StudyError(f"{name!r} is not an objective; {suggest(name, problem.objectives)}")


def _weights(problem: Problem, given: Mapping[str, float]) -> list[float]:
    for name, weight in given.items():
        _check_objective(problem, name)
        if not isinstance(weight, numbers.Real) or not 0 <= weight < math.inf:
            raise StudyError(f"the weight of {name} is {weight!r}; expected a number, zero or more")
    weights = [float(given.get(name, 1)) for name in problem.objectives]
    if not any(weights):
        raise StudyError("every weight is zero; give at least one objective a weight above zero")
    return weights
