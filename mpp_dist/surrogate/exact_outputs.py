"""Puts the formulas of variables alone among the models' outputs, with exact values in the place of a fit."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from mpp_dist.problem import Array, Choice, Problem
from mpp_dist.problem.exact import ExactFormulas
from mpp_dist.surrogate.features import EncodedPoints, Features
from mpp_dist.surrogate.model import DifferentiableModel, Gradient, Model
from mpp_dist.surrogate.training_data import Rows, TrainingData
from mpp_dist.surrogate.warps import Warp

_DEVIATION, _CLIMBING_DEVIATION = 1e-10, 3e-4
"""What stands for no uncertainty, as a share of a formula's spread. A climb needs a slope at each limit."""
_FAR = 1e4


class ExactOutputs:
    """Splits a problem's outputs into those that are modelled and those that are known.

    Attributes:
        modelled: the flat problem without the known constraints. A known objective stays, since the models
            find the front from it, but its prediction is replaced.
        columns, kept: the whole problem's columns that are known, and those that `modelled` has.
    """

    def __init__(self, problem: Problem, flat: Problem | None = None) -> None:
        """`flat` stands for the problem's own flat form, if some of its limits were split."""
        self.problem = flat = flat or problem.flat
        self.formulas = formulas = ExactFormulas(problem, problem.output_names)
        place = {name: column for column, name in enumerate(flat.output_names)}
        self.columns = np.array([place[name] for name in formulas.names], dtype=np.intp)
        constraints = {name: each for name, each in flat.constraints.items() if name not in formulas.names}
        self.modelled = Problem(flat.variables, flat.objectives, constraints) if formulas.names else flat
        self.kept = np.array([place[name] for name in self.modelled.output_names])
        probes = formulas.at(np.random.default_rng(0).random((64, len(flat.variables))))
        finite = [np.sort(column[np.isfinite(column)]) for column in probes.T]
        spreads = [each[3 * len(each) // 4] - each[len(each) // 4] if len(each) else 0 for each in finite]
        self.spreads = np.array([spread or 1.0 for spread in spreads])

    def to_model(self, data: TrainingData) -> TrainingData:
        """Return the data without the known constraints' columns."""
        if not len(self.columns):
            return data
        sources = np.arange(len(self.problem.output_names), data.values.shape[1])
        return replace(data, problem=self.modelled, values=data.values[:, np.append(self.kept, sources)])


class PartlyExactModel(Model):
    """Joins a model of some `fitted` columns of the modelled problem with the known outputs.

    It has a row for each of `columns`, which are the whole problem's.
    """

    _deviation = _DEVIATION

    def __init__(self, model: Model, fitted: Rows, exact: ExactOutputs) -> None:
        self._model, self._exact, fitted = model, exact, exact.kept[fitted]
        self.columns = np.union1d(fitted, exact.columns)
        self._fitted, self._known = (
            self.columns.searchsorted(fitted),
            self.columns.searchsorted(exact.columns),
        )
        warps = dict(zip(self._fitted.tolist(), model.warps, strict=True))
        warps |= {row: Warp(0.0, spread) for row, spread in zip(self._known, exact.spreads, strict=True)}
        self.warps = [warps[row] for row in range(len(self.columns))]
        self._limits = np.array(exact.problem.limits)[exact.columns].T / exact.spreads
        signs = np.append(exact.problem.signs, np.ones(len(exact.problem.constraints)))[exact.columns]
        lows, highs = self._limits
        self._worst = np.where(lows > -np.inf, lows - _FAR, np.where(highs < np.inf, highs, 0) + signs * _FAR)
        """The warped value of a formula where it can't be computed."""
        self.noise = self._merged(model.noise, 0.0)

    def mean(self, points: Array) -> Array:
        return self._merged(self._model.mean(points), self._warped(self._exact.formulas.at(points)).T)

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, deviation = self._model.predict(points)
        known = self._warped(self._exact.formulas.at(points)).T
        return self._merged(mean, known), self._merged(deviation, self._deviation)

    def with_pending(self, points: Array) -> Self:
        model = copy.copy(self)
        model._model = self._model.with_pending(points)
        return model

    def _warped(self, values: Array) -> Array:
        """Return the values as shares of their spreads. One that is right on a limit must count as inside."""
        warped, (lows, highs) = values / self._exact.spreads, self._limits
        inward = np.where(warped - lows < highs - warped, 1, -1)
        nudges = np.minimum(4 * _DEVIATION, (highs - lows) / 4) * inward
        return np.where(np.isnan(warped), self._worst, warped + nudges)

    def _merged(self, fitted: Array, known: Array | float) -> Array:
        rows = np.empty((len(self.columns), *fitted.shape[1:]))
        rows[self._fitted] = fitted
        rows[self._known] = known
        return rows


class PartlyExactDifferentiableModel(PartlyExactModel, DifferentiableModel):
    _deviation = _CLIMBING_DEVIATION
    _model: DifferentiableModel

    def __init__(self, model: DifferentiableModel, fitted: Rows, exact: ExactOutputs) -> None:
        super().__init__(model, fitted, exact)
        self.features, self.variations = model.features, self._merged(model.variations, 1.0)
        self._reader = PositionReader(model.features, exact.formulas, exact.problem)

    def stretch(self, at: EncodedPoints) -> Array:
        return self._model.stretch(at)

    def differentiate(self, at: EncodedPoints) -> tuple[Array, Array, Gradient]:
        mean, deviation, fitted_gradient = self._model.differentiate(at)
        values, slopes = self._exact.formulas.linearised(self._reader.positions(at))
        is_fitted = ~np.isin(self._fitted, self._known)

        def gradient(by_mean: Array, by_deviation: Array) -> Array:
            total = fitted_gradient(by_mean[self._fitted] * is_fitted, by_deviation[self._fitted] * is_fitted)
            by_position = (by_mean[self._known] / self._exact.spreads) @ slopes[0]
            total[self._reader.numbers] += by_position[self._reader.is_number]
            return total

        return self._merged(mean, self._warped(values)[0]), self._merged(deviation, self._deviation), gradient


class PositionReader:
    """Finds the formulas' position in a model's inputs, which hold a choice of two numbers only as a code."""

    def __init__(self, features: Features, formulas: ExactFormulas, flat: Problem) -> None:
        variables = list(flat.variables.values())
        self.is_number = np.isin(formulas.axes, features.numeric)
        self.numbers = np.searchsorted(features.numeric, formulas.axes[self.is_number])
        self._coded = {}
        for index in np.flatnonzero(~self.is_number):
            variable = variables[formulas.axes[index]]
            assert isinstance(variable, Choice)
            points = np.full((variable.level_count, len(variables)), 0.5)
            points[:, formulas.axes[index]] = (np.arange(len(points)) + 0.5) / len(points)
            self._coded[index] = features.encoded(points).codes, formulas.positions(points)[:, index]

    def positions(self, at: EncodedPoints) -> Array:
        positions = np.empty((1, len(self.is_number)))
        positions[:, self.is_number] = at.plain[:, self.numbers]
        for index, (codes, values) in self._coded.items():
            positions[0, index] = values[((codes - at.codes) ** 2).sum(axis=1).argmin()]
        return positions
