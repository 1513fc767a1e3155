"""Finds combinations of variables that an output follows, such as a gear train's overall ratio.

A kernel with a length scale for each variable learns a function of such a combination slowly. The leading
singular vectors of a model's gradients, which span its active subspace, therefore become further inputs.
"""

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.grouped.grouped_process import GroupedProcess
from mpp_dist.surrogate.grouped.grouping import tune_groups

DIRECTIONS = 2
LEAST_RESULTS = 40
_ROUNDS, _STEPS, _GRADIENTS = 2, 6, 48
_HELD_OUT, _KEPT_ERROR = 0.2, 0.95
"""Directions are found without this share of the latest results, and kept if they leave less than this share
of the error on those."""
_NEGLIGIBLE_ERROR = 0.03
"""A model whose error is below this share of the output's spread could only be spoilt by more inputs."""


def active_directions(
    features: Features, points: Array, values: Array, remoteness: Array, *, outputs: int
) -> Array:
    """Return the directions that help to predict the first `outputs`, in the shape (numbers, directions)."""
    found = [np.zeros((features.numeric_count, 0))]
    if len(points) >= LEAST_RESULTS and features.numeric_count > DIRECTIONS:
        found += [_helpful(features, points, column, remoteness) for column in values.T[:outputs]]
    return np.hstack(found)


def _helpful(features: Features, points: Array, values: Array, remoteness: Array) -> Array:
    none, seen = np.zeros((features.numeric_count, 0)), round(len(points) * (1 - _HELD_OUT))

    def fitted(directions: Array, count: int) -> GroupedProcess:
        inputs = features.with_directions(directions)
        data = points[:count], values[:count, None], remoteness[:count]
        return GroupedProcess(inputs, tune_groups(inputs, *data, alone=1, groups=0, steps=_STEPS), *data)

    def error(model: GroupedProcess) -> float:
        return float(np.abs(model.warps[0].backward(model.mean(points[seen:])[0]) - values[seen:]).mean())

    model = fitted(none, seen)
    if (plain_error := error(model)) <= _NEGLIGIBLE_ERROR * values[seen:].std():
        return none
    for _ in range(_ROUNDS):
        directions = _leading(model, points[:seen])
        model = fitted(directions, seen)
    if error(model) < _KEPT_ERROR * plain_error:
        return _leading(fitted(directions, len(points)), points)
    return none


def _leading(model: GroupedProcess, points: Array) -> Array:
    """Return the leading singular vectors of the mean's gradients at some of the later points."""
    gradients = np.empty((_GRADIENTS, model.features.numeric_count))
    for row, place in enumerate(np.linspace(len(points) // 3, len(points) - 1, _GRADIENTS)):
        at = model.features.encoded(points[int(place)][None])
        gradients[row] = model.differentiate(at)[2](np.ones(1), np.zeros(1)) / model.stretch(at)
    # A few steep places would otherwise decide alone.
    gradients /= np.sqrt(np.linalg.norm(gradients, axis=1, keepdims=True)) + 1e-100
    directions: Array = np.linalg.svd(np.nan_to_num(gradients), full_matrices=False)[2][:DIRECTIONS].T
    return directions
