"""Total Sobol indices and main effects of the models, with every variable spread evenly over its range."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc, sobol_indices

from mpp_dist.evaluation import Value
from mpp_dist.insight.models import OnStep, RunModels
from mpp_dist.problem import Array

FEWEST_SAMPLES, MOST_SAMPLES = 128, 8192
_LEVELS = 13
_MOST_CHOICES = 12


@dataclass(frozen=True, slots=True)
class MainEffect:
    """An output's mean over all other variables, at some values of one variable."""

    at: list[Value]
    means: list[float]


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


def main_effects(models: RunModels, variable: str, names: Sequence[str], samples: int) -> list[MainEffect]:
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
        effects.append(MainEffect(list(means), list(means.values())))
    return effects


def _sobol_points(count: int, dimensions: int) -> Array:
    points: Array = qmc.Sobol(dimensions, rng=0).random(count)
    return points
