"""`explain` and `predict`, for a run's directory or its `Result`."""

import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, overload

import numpy as np

from mpp_dist.errors import MppError, StudyError
from mpp_dist.evaluation import Design
from mpp_dist.insight.explanation import CROWDED, about_data, about_design, about_fit, explanation
from mpp_dist.insight.models import OnStep, RunModels, fit_models, no_progress
from mpp_dist.insight.standard_errors import standard_errors
from mpp_dist.lists import flatten
from mpp_dist.problem.problem import HUGE
from mpp_dist.results.result import Result, load
from mpp_dist.terminal import number
from mpp_dist.warm_start.own_designs import complete_design
from mpp_dist.warm_start.start import by_column, plausible_ranges

Run = Result | Path | str
Answer = dict[str, dict[str, Any]]


def explain(run: Run, *, progress: OnStep = no_progress) -> dict[str, Any]:
    """Return what drives each output of a run, as `mpp explain --json` prints it.

    ``["outputs"][NAME]["sensitivity"][VARIABLE]`` is a total Sobol index on the model, and
    ``["outputs"][NAME]["r2"]`` is the model's cross-validated fit. Read the `notes` at both levels.
    A fit to measurements also has ``["calibration"]["parameters"][VARIABLE]``, with the best `value`, its
    `standard_error`, and a 95% interval from `low` to `high`. Where those are None, `notes` say why.
    `progress` is called with a task's name, and the numbers of its finished steps and of all.
    """
    result = _result(run)
    models = run_models(result, progress)
    found = explanation(models, progress, optimised=is_optimised(result))
    calibration = standard_errors(result.problem, result.evaluations)
    return found | {"calibration": calibration} if calibration else found


@overload
def predict(
    run: Run, designs: Mapping[str, Any], *, like: int | None = ..., progress: OnStep = ...
) -> Answer: ...
@overload
def predict(
    run: Run, designs: list[Any] | tuple[Any, ...], *, like: int | None = ..., progress: OnStep = ...
) -> list[Answer]: ...
def predict(
    run: Run, designs: Any, *, like: int | None = None, progress: OnStep = no_progress
) -> Answer | list[Answer]:
    """Return the models' answer for a design, as `mpp predict --json` prints it, or a list for a list.

    Each output has a `value`, a 95% interval from `low` to `high`, and `notes` on how far to trust it.
    Variables that are left out come from the trial `like`, or else from the baseline. Each call fits the
    models anew, so give many designs in one.
    """
    if isinstance(designs, str) or not isinstance(designs, Iterable):
        raise StudyError(f"a design maps the variables' names to values, got {reprlib.repr(designs)}")
    result = _result(run)
    single = isinstance(designs, Mapping)
    given: Iterable[Any] = [designs] if single else designs
    complete = [design_for(result, values, like) for values in given]
    models = run_models(result, progress)
    answers = [prediction(models, design, optimised=is_optimised(result)) for design in complete]
    return answers[0] if single else answers


def run_models(result: Result, on_step: OnStep = no_progress, *, others: bool = True) -> RunModels:
    """Fit the models of a run. Without `others`, only objectives and constraints get one."""
    models = fit_models(result.problem, result.evaluations, on_step, others=others)
    models.plausible = by_column(result.problem, plausible_ranges(result.study))
    return models


def design_for(result: Result, values: Mapping[str, Any], like: int | None) -> Design:
    """Return the whole design that `values` stand for, or raise StudyError before any model is fitted."""
    base = result.study.baseline
    if like is not None:
        designs = {each.id: each.design for each in result.history.trials}
        designs |= {each.id: each.design for each in result.evaluations}
        if like not in designs:
            raise StudyError(f"the run has no trial {like!r}; `mpp export --all` lists the ids")
        base = designs[like]
    design = complete_design(result.problem, values, base)
    try:
        result.problem.exact_values(design)
    except MppError as error:
        raise StudyError(f"this design can't be evaluated: {error}") from None
    return design


def is_optimised(result: Result) -> bool:
    return result.study.search.method not in ("sample", "grid")


def _result(run: Run) -> Result:
    return run if isinstance(run, Result) else load(run)


def prediction(models: RunModels, design: Design, *, optimised: bool) -> dict[str, dict[str, Any]]:
    """Return each output's value, its 95% interval, its model's fit, and the reasons to doubt it.

    Every key is an output's name, so what concerns the design as a whole is in the notes of each.
    """
    data, problem = models.data, models.data.problem
    point = data.space.encode([data.space.key(design)])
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
            if same and (simulated := same[-1].outputs.get(name)) is not None:
                notes.append(f"This design was simulated as {same[-1].id}, and gave {number(simulated)}.")
        else:
            value = low = high = exact[name]
        answers[name] = {"value": value, "low": low, "high": high, "r2": fit.r2, "fit": fit.quality}
        answers[name]["notes"] = notes
    return answers
