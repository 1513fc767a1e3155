"""The models' answer for a design, which gives way to the design's estimate where there is one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Chance, Design, Evaluation
from mpp_dist.insight.explanation import CROWDED, about_data, about_design, about_fit
from mpp_dist.insight.models import RunModels
from mpp_dist.insight.regression import Observations
from mpp_dist.lists import flatten
from mpp_dist.problem import Real
from mpp_dist.problem.scoring import HUGE
from mpp_dist.results.uncertainty.figures import chance_record, flat_estimate, output_label, with_error
from mpp_dist.surrogate.uncertainty.chances import scatter_effects
from mpp_dist.terminal import counted, number

Answer = dict[str, dict[str, Any]]


def predictions(models: RunModels, designs: Sequence[Design], *, optimised: bool) -> list[Answer]:
    """Return, for each design, each output's value, its 95% interval, its model's fit, and reasons for doubt.

    Every key is an output's name, so what concerns the design as a whole is in the notes of each.
    """
    problem = models.data.problem
    for design in designs:
        _refuse_unknown_inputs(models.data, design)
    known = [(problem.settled(each.design), each) for each in models.estimates]
    believed = [next((each for its, each in known if its == design), None) for design in designs]
    answers = [
        _prediction(models, design, estimate and flat_estimate(problem, estimate), optimised)
        for design, estimate in zip(designs, believed, strict=True)
    ]
    for answer, chances in zip(answers, _chances(models, designs, believed), strict=True):
        for name in chances.keys() & answer.keys():
            answer[name]["chance"] = chance_record(chances[name])
    return answers


def _refuse_unknown_inputs(data: Observations, design: Design) -> None:
    for name, mean in data.problem.nominal_inputs.items():
        seen = data.covering.variables.get(name)
        low, high = seen.rounded_bounds if isinstance(seen, Real) else (mean, mean)
        if not low <= design[name] <= high:
            span = f"from {number(low)} to {number(high)}" if seen else f"at its mean, {number(mean)}"
            raise StudyError(
                f"the models know {name} only {span}, not at {number(design[name])}; "
                "simulate such a design with `mpp add`"
            )


def _chances(
    models: RunModels, designs: Sequence[Design], believed: Sequence[Evaluation | None]
) -> list[Mapping[str, Chance]]:
    """Return the chances of each design's limits: its estimate's, or else those that scatter gives it."""
    problem = models.data.problem
    found: list[Mapping[str, Chance]] = [estimate.chances if estimate else {} for estimate in believed]
    new = [n for n, design in enumerate(designs) if not believed[n] and problem.is_nominal(design)]
    if new and any(limit.probability for limit in problem.constraints.values()):
        effects = scatter_effects(problem, models.evaluations, [designs[n] for n in new])
        for n, by_output in zip(new, effects, strict=True):
            found[n] = {name: effect.chance for name, effect in by_output.items() if effect.chance}
    return found


def _prediction(models: RunModels, design: Design, estimate: Evaluation | None, optimised: bool) -> Answer:
    data, problem = models.data, models.data.problem
    point = data.space.encode([data.space.key(flatten(design, problem.variable_counts))])
    exact = flatten(problem.exact_values(design), problem.constraint_counts)
    intervals = models.intervals(point)
    broken = problem.broken_limit(design)
    refused = [f"This design would never be simulated: {broken}."] if broken else []
    shared = about_data(models) + [CROWDED] * optimised
    by_rows: dict[bytes, list[str]] = {}
    same = [data.solved[row] for row in np.flatnonzero((data.points == point).all(axis=1))]
    answers = {}
    for name, fit in models.fits.items():
        if name in problem.constraint_counts:
            continue
        notes = list(refused)
        if name in intervals:
            free = np.nan_to_num(intervals[name][:, 0]).clip(-HUGE, HUGE)
            value, low, high = models.clipped(name, free).tolist()
            if value != free[0]:
                notes.append(
                    f"The model gives {number(free[0])}, outside the output's plausible range, so this is "
                    "the nearest plausible value. A simulation with such a result would count as failed."
                )
            rows = data.rows_reaching(name)
            if rows.tobytes() not in by_rows:
                by_rows[rows.tobytes()] = about_design(data, point, rows)
            notes += about_fit(fit) + by_rows[rows.tobytes()] + shared
            if estimate and name in estimate.errors:
                shown = with_error(estimate.outputs[name], estimate.errors[name])
                notes.append(
                    f"This is design {estimate.id}, which has {counted(estimate.count, 'simulation')}, "
                    f"and the estimate of its {output_label(problem, name)} is {shown}."
                )
                if name not in problem.statistics:
                    value = estimate.outputs[name]
                    low, high = min(low, value), max(high, value)
            elif same and (simulated := same[-1].outputs.get(name)) is not None:
                notes.append(f"This design was simulated as {same[-1].id}, and gave {number(simulated)}.")
        else:
            value = low = high = exact[name]
        if name in problem.statistics:
            notes.append(
                f"This is the nominal value, while the front goes by the {output_label(problem, name)}."
            )
        answers[name] = {"value": value, "low": low, "high": high, "r2": fit.r2, "fit": fit.quality}
        answers[name]["notes"] = notes
    return answers
