"""Joins models of different outputs into one, so that each can be fitted to its own rows."""

from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.surrogate.features import EncodedPoints
from mpp_dist.surrogate.model import DifferentiableModel, Gradient, Model
from mpp_dist.surrogate.training_data import Rows

_Part = TypeVar("_Part", bound=Model)


class JoinedModel(Model, Generic[_Part]):
    """Has the outputs of all `parts`, sorted by their `columns`, of which each part has its own."""

    def __init__(self, parts: Sequence[_Part], columns: Sequence[Rows]) -> None:
        self._parts, self._columns = parts, columns
        self._order = np.concatenate(columns).argsort()
        warps = [warp for part in parts for warp in part.warps]
        self.warps = [warps[row] for row in self._order]
        self.noise = self._joined([part.noise for part in parts])

    def predict(self, points: Array) -> tuple[Array, Array]:
        means, deviations = zip(*(part.predict(points) for part in self._parts), strict=True)
        return self._joined(means), self._joined(deviations)

    def mean(self, points: Array) -> Array:
        return self._joined([part.mean(points) for part in self._parts])

    def with_pending(self, points: Array) -> Self:
        return type(self)([part.with_pending(points) for part in self._parts], self._columns)

    def _joined(self, arrays: Sequence[Array]) -> Array:
        return np.concatenate(arrays)[self._order]


class JoinedDifferentiableModel(JoinedModel[DifferentiableModel], DifferentiableModel):
    def __init__(self, parts: Sequence[DifferentiableModel], columns: Sequence[Rows]) -> None:
        super().__init__(parts, columns)
        self.features, self.variations = parts[0].features, self._joined([p.variations for p in parts])
        self._rows = np.split(self._order.argsort(), np.cumsum([len(each) for each in columns])[:-1])

    def differentiate(self, at: EncodedPoints) -> tuple[Array, Array, Gradient]:
        means, deviations, gradients = zip(*(part.differentiate(at) for part in self._parts), strict=True)

        def gradient(by_mean: Array, by_deviation: Array) -> Array:
            pairs = zip(gradients, self._rows, strict=True)
            total: Array = np.sum([each(by_mean[rows], by_deviation[rows]) for each, rows in pairs], axis=0)
            return total

        return self._joined(means), self._joined(deviations), gradient

    def stretch(self, at: EncodedPoints) -> Array:
        """Return the geometric mean of the parts' stretches, in which each output counts alike."""
        logs = np.log([part.stretch(at) for part in self._parts])
        stretch: Array = np.exp(np.average(logs, axis=0, weights=[len(rows) for rows in self._rows]))
        return stretch
