"""What drives each output: the models' total Sobol indices and main effects.

Every variable is spread evenly over its range. With two samples A and B, and AB_i for A with column i from B,
the total index is mean((f(A) - f(AB_i))²) / (2 var f). That is Jansen's estimator, which
`scipy.stats.sobol_indices` computes. The main effect is the mean of f over all other variables.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc, sobol_indices
from threadpoolctl import threadpool_limits

from mpp_dist.insight import caveats
from mpp_dist.insight.models import OnStep, RunModels, no_progress
from mpp_dist.problem import Array

THOROUGH, QUICK = 4e9, 5e8
"""The arithmetic steps to spend on the indices. A core does about 1e9 a second."""
_LEAST_INDEX = 0.01
_EFFECTS, _MOST_EFFECT_VARIABLES = 4, 32
"""Main effects are computed for this many of each output's drivers, and for this many variables in all."""
_FEW_SAMPLES = 256

FEWEST_SAMPLES, MOST_SAMPLES = 128, 8192
_LEVELS = 13
_MOST_CHOICES = 12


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
            outputs[name]["main_effects"][variable] = effect
        on_step("computing the main effects", done, len(driven))


def sample_count(models: RunModels, names: Sequence[str], work: float) -> int:
    """Return the greatest power of two of base samples that takes about this many arithmetic steps."""
    pages = models.data.points.shape[1] + len(models.data.problem.variable_counts) + 2
    affordable = work / pages / models.work_per_point(names)
    return int(np.clip(2 ** np.floor(np.log2(affordable)), FEWEST_SAMPLES, MOST_SAMPLES))


def total_indices(models: RunModels, names: Sequence[str], samples: int, on_step: OnStep) -> dict[str, Array]:
    """Return the total index of each variable, and of each list as a whole, for each of `names`."""
    problem, space = models.data.problem, models.data.space
    first, second = map(space.snap, np.hsplit(_sobol_points(samples, 2 * len(space.names)), 2))
    axes = {name: axis for axis, name in enumerate(space.names)}
    factors = [*space.names, *problem.variable_counts]
    base = models.values(np.vstack([first, second]), names)
    # The indices have no unit, and an output's own could overflow when it is squared.
    centres = np.array([np.median(row[np.isfinite(row)]) if np.isfinite(row).any() else 0 for row in base])
    sizes = np.nan_to_num(np.abs(base - centres[:, None])).max(axis=1)

    def scaled(values: Array) -> Array:
        return np.nan_to_num((values - centres[:, None]) / np.where(sizes > 0, sizes, np.inf)[:, None])

    at_first, at_second = np.hsplit(scaled(base), 2)
    indices = {}
    for done, factor in enumerate(factors, 1):
        mixed, columns = first.copy(), [axes[item] for item in problem.columns(factor)]
        mixed[:, columns] = second[:, columns]
        # One factor at a time bounds the memory. SciPy fails on a single index, so an idle factor is added.
        pages = np.array([scaled(models.values(mixed, names)), at_first])
        found = sobol_indices(func={"f_A": at_first, "f_B": at_second, "f_AB": pages}, n=samples)
        indices[factor] = found.total_order.reshape(len(names), 2)[:, 0].clip(0, 1)
        on_step("measuring what drives the outputs", done, len(factors))
    return indices


def main_effects(
    models: RunModels, variable: str, names: Sequence[str], samples: int
) -> list[dict[str, Any]]:
    """Return the variable's main effect on each of `names`, leaving out values where it has none."""
    space = models.data.space
    axis = space.names.index(variable)
    line = np.full((_LEVELS, len(space.names)), 0.5)
    line[:, axis] = np.linspace(0, 1, _LEVELS)
    if space.unordered[axis]:
        choices, uses = np.unique(models.data.points[:, axis], return_counts=True)
        line = line[: min(len(choices), _MOST_CHOICES)]
        line[:, axis] = np.sort(choices[np.argsort(-uses, kind="stable")[:_MOST_CHOICES]])
    levels: dict[Any, float] = {
        key[axis]: place for key, place in zip(space.decode(line), space.snap(line)[:, axis], strict=True)
    }
    points = np.tile(space.snap(_sobol_points(samples, len(space.names))), (len(levels), 1))
    points[:, axis] = np.repeat(list(levels.values()), samples)
    effects = []
    for values in models.values(points, names).reshape(len(names), len(levels), samples):
        rows = [(level, row[np.isfinite(row)]) for level, row in zip(levels, values, strict=True)]
        means = {level: float(row.mean()) for level, row in rows if len(row)}
        effects.append({"at": list(means), "means": list(means.values())})
    return effects


def _sobol_points(count: int, dimensions: int) -> Array:
    points: Array = qmc.Sobol(dimensions, rng=0).random(count)
    return points
