"""What drives each output, in the form that `mpp explain --json` prints."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from mpp_dist.insight import caveats
from mpp_dist.insight.models import OnStep, RunModels, no_progress
from mpp_dist.insight.sensitivity import main_effects, sample_count, total_indices

THOROUGH, QUICK = 4e9, 5e8
"""The arithmetic steps to spend on the indices. A core does about 1e9 a second."""
_LEAST_INDEX = 0.01
_EFFECTS, _MOST_EFFECT_VARIABLES = 4, 32
"""Main effects are computed for this many of each output's drivers, and for this many variables in all."""
_FEW_SAMPLES = 256


def explanation(
    models: RunModels, on_step: OnStep = no_progress, *, optimised: bool, work: float = THOROUGH
) -> dict[str, Any]:
    """Return each output's fit, indices and main effects. `optimised` says that a search made the data."""
    problem, names = models.data.problem, list(models.fits)
    samples = sample_count(models, names, work)
    outputs: dict[str, dict[str, Any]] = {}
    with threadpool_limits(1):
        indices = total_indices(models, names, samples, on_step)
        for row, (name, fit) in enumerate(models.fits.items()):
            shares = {factor: round(float(values[row]), 4) for factor, values in indices.items()}
            outputs[name] = {
                "r2": fit.r2,
                "r2_isolated": fit.r2_isolated,
                "fit": fit.quality,
                "results": fit.count,
                "notes": caveats.about_fit(fit),
                "sensitivity": {variable: shares[variable] for variable in problem.flat.variables},
                "lists": {variable: shares[variable] for variable in problem.variable_counts},
                "main_effects": {},
            }
        items = {item for name in problem.constraint_counts for item in problem.columns(name)}
        telling = [name for name in names if name not in items and outputs[name]["fit"] != "unpredictable"]
        _add_main_effects(models, outputs, telling, min(max(samples // 16, 16), 256), on_step)
    notes = [caveats.CROWDED] * optimised + caveats.about_data(models) + caveats.about_ranges(models)
    if samples <= _FEW_SAMPLES:
        notes.append(
            f"To save time the indices rest on {samples} samples, so each may be off by a fifth of itself."
        )
    return {"results": len(models.data.solved), "samples": samples, "notes": notes, "outputs": outputs}


def drivers(output: dict[str, Any], most: int) -> list[str]:
    """Return the variables that matter to one of an explanation's outputs, the strongest first."""
    shares = output["sensitivity"]
    return sorted((name for name in shares if shares[name] >= _LEAST_INDEX), key=lambda n: -shares[n])[:most]


def _add_main_effects(
    models: RunModels, outputs: dict[str, dict[str, Any]], names: Sequence[str], samples: int, on_step: OnStep
) -> None:
    driven: dict[str, list[str]] = {}
    for name in names:
        for variable in drivers(outputs[name], _EFFECTS):
            if variable in driven or len(driven) < _MOST_EFFECT_VARIABLES:
                driven.setdefault(variable, []).append(name)
    for done, (variable, affected) in enumerate(driven.items(), 1):
        for name, effect in zip(affected, main_effects(models, variable, affected, samples), strict=True):
            outputs[name]["main_effects"][variable] = dataclasses.asdict(effect)
        on_step("computing the main effects", done, len(driven))
