"""A run's successful evaluations as arrays, with a column for each output that holds numbers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpp_dist.evaluation import Evaluation
from mpp_dist.outputs import penalty_values
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.space import Space
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.linalg import distances
from mpp_dist.surrogate.training_data import Rows

MAX_OTHER_OUTPUTS = 40
"""Of the outputs that are no objectives, constraints or formulas, only this many are modelled."""
_LARGEST = 1e150
"""The square of a larger value would overflow, so no model can use it."""


class Observations:
    """Holds a row of `points` for each of `solved`. A value that is missing, or is a penalty, is NaN."""

    def __init__(self, problem: Problem, evaluations: Sequence[Evaluation], *, others: bool = True) -> None:
        self.problem, self.space = problem, Space(problem)
        self.solved = [problem.flatten(e) for e in evaluations if e.status == "ok"]
        self.failed = [e for e in evaluations if e.status != "ok"]
        self.points = self.points_of(self.solved)
        self._features = Features(problem.flat, sizes_only=True)

        declared = problem.flat.output_names
        numeric = (
            name for e in self.solved * others for name, value in e.outputs.items() if _is_number(value)
        )
        taken = {*declared, *problem.constraint_counts}
        undeclared = [name for name in dict.fromkeys(numeric) if name not in taken]
        self.left_out = [name for name in undeclared if name not in problem.formulas][MAX_OTHER_OUTPUTS:]
        left_out = set(self.left_out)
        kept = [*declared, *(name for name in undeclared if name not in left_out)]
        self.values = {name: self._column(name) for name in kept}
        penalised = np.zeros(len(self.solved), dtype=bool)
        for name in set(declared).difference(problem.exact_names):
            penalised |= self._is_unusable(name)
        self.penalties = int(penalised.sum())
        for name, column in self.values.items():
            column[penalised | self._is_unusable(name)] = np.nan

    def points_of(self, evaluations: Sequence[Evaluation]) -> Array:
        return self.space.encode(self.space.key(evaluation.design) for evaluation in evaluations)

    def positions(self, points: Array) -> Array:
        """Return coordinates in which a variable's range, and a change of choice, both have the length 1."""
        encoded = self._features.encoded(points)
        return np.hstack([encoded.plain, encoded.codes / np.sqrt(2)])

    def rows_with(self, name: str) -> Rows:
        return np.flatnonzero(~np.isnan(self.values[name]))

    @cached_property
    def designs(self) -> Rows:
        """A number for each row, which rows share if they repeat a design."""
        numbers: dict[bytes, int] = {}
        return np.array([numbers.setdefault(p.tobytes(), len(numbers)) for p in self.points], dtype=np.intp)

    def gaps(self, points: Array, rows: Rows) -> Array:
        """Return the distance from each point to the nearest of these rows."""
        known = self.positions(self.points[rows])
        blocks = np.array_split(self.positions(points), 1 + len(points) * len(rows) // 1_000_000)
        return np.concatenate([distances(block, known).min(axis=1) for block in blocks])

    def _column(self, name: str) -> Array:
        values = (evaluation.outputs.get(name) for evaluation in self.solved)
        return np.array([value if _is_number(value) else np.nan for value in values], dtype=float)

    def _is_unusable(self, name: str) -> NDArray[np.bool_]:
        """Return which of an output's values are penalties, or too large to model."""
        column = self.values[name]
        sign = dict(zip(self.problem.objectives, self.problem.signs, strict=True)).get(name, 0)
        penalties = penalty_values(column[~np.isnan(column)].tolist(), sign)
        return np.isin(column, list(penalties)) | (np.abs(column) > _LARGEST)


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 1e308)
