"""Restates a problem with scatter as a plain one, whose outputs are the quantiles and means that decide."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from mpp_dist.problem import Array, Constraint, Problem
from mpp_dist.search.guided.noise.beliefs import Beliefs
from mpp_dist.search.guided.scatter.shifted_model import Anchors, NominalFailures, ShiftedModel
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.linalg import distances
from mpp_dist.surrogate.training_data import Rows, TrainingData, spread
from mpp_dist.surrogate.uncertainty.chances import SURE_SCORE
from mpp_dist.surrogate.uncertainty.part_model import PartModel
from mpp_dist.surrogate.uncertainty.tails import (
    MOST_TAILS,
    SAMPLING_ERROR,
    Sides,
    Tails,
    approximate,
    sample,
    worth_sampling,
)

ANCHOR_WORK, LEAST_ANCHORS, MOST_ANCHORS = 1500, 8, 64
"""The latest designs and the leaders each give as many anchors as this many predictions pay for."""
SAMPLED_LEADERS = 3
FARTHEST_SAMPLED = 5.0
"""A limit is sampled even with this much β to spare, since the approximation sees only one way to fail."""
CAUTION = 1.5
"""A tail is decided once it lies this many of the model's deviations from its limit."""
ALLOWANCE = 0.03
"""The search stays this share of an output's standard deviation inside a limit, as later fits will differ."""


class Examined(NamedTuple):
    """One design's `tails`, with what sampling added to each reserve, in standard deviations, or else NaN."""

    point: Array
    tails: Tails
    corrections: Array


class Quantiles:
    """Holds the anchors of one fit. Most have approximate tails, which a few sampled ones correct.

    Attributes:
        hopes: the nominal results, with each quantile as the model expects it.
    """

    def __init__(self, model: PartModel, features: Features, points: Array, nominal: Rows) -> None:
        """`nominal` are the model's rows that are nominal designs, and `points` are those designs."""
        self.model, self._features, self._points, self._nominal = model, features, points, nominal
        limits = model.problem.flat.constraints.items()
        # The nominal part must keep every limit anyway, and half of the others then do.
        self.sides = Sides.of(model, {name: max(p, 0.5) for name, each in limits if (p := each.probability)})
        self._problem, self._names, self._shifted = _restated(model, self.sides)
        self._is_limit = np.arange(len(self._shifted)) < self.sides.limits
        self._examined: list[Examined] = []

        work = 2 * len(model.parts.axes) + 3 * min(len(self._shifted), MOST_TAILS)
        most = int(np.clip(ANCHOR_WORK // work, LEAST_ANCHORS, MOST_ANCHORS))
        latest = np.flatnonzero(model.fitted.data.complete[nominal])[-most:]
        self._anchors = [(points[latest], approximate(model, self.sides, points[latest]))]
        data = self.believed(0)
        leaders = data.points[spread(data.leaders, most)]
        if len(others := leaders[distances(leaders, points[latest]).min(axis=1) > 1e-6]):
            self._anchors.append((others, approximate(model, self.sides, others)))
        pending = model.results[:0]
        self._examined = [
            self.examine(data.points[row], pending) for row in spread(data.leaders, SAMPLED_LEADERS)
        ]
        self.hopes = self.believed(0)

    def examine(self, point: Array, pending: Array) -> Examined:
        """Return a design's tails, as if the `pending` parts had turned out as predicted."""
        return _examined(self.model.with_pending(pending), self.sides, point)

    def examine_new(self, point: Array, pending: Array, shifted: ShiftedModel) -> Examined:
        """Return a new design's tails, with the deviations that its nominal simulation would leave."""
        nominal = self.model.parts.nominal(point[None])
        model = self.model.with_pending(np.vstack([pending, nominal]))
        examined = _examined(model, self.sides, point)
        # A large problem's model ignores pending parts, so the anchors must show what would be left.
        deviations, known = examined.tails.deviations, model.fitted.model.predict(nominal)[1][self.sides.rows]
        usual = np.minimum(shifted.tails_at(point[None])[1], deviations)
        deviations[:] = np.sqrt(np.maximum(deviations**2 - known**2, usual**2))
        return examined

    def is_misjudged(self, examined: Examined, shifted: ShiftedModel) -> bool:
        """Return whether a design misses a limit that the interpolated shifts had it keep."""
        deviations = np.hypot(examined.tails.deviations, SAMPLING_ERROR * examined.tails.slopes)
        sure = self.reserves_of(examined) - SURE_SCORE * deviations[:, 0]
        expected = self.sides.signs * (
            shifted.mean(examined.point[None])[self._shifted, 0] - self.sides.levels
        )
        return bool((self._is_limit & (sure < 0) & (expected > 0)).any())

    def with_anchor(self, examined: Examined) -> Self:
        extended = copy.copy(self)
        extended._anchors = [*self._anchors, (examined.point[None], examined.tails)]
        extended._examined = [*self._examined, examined]
        return extended

    def reserves_of(self, examined: Examined) -> Array:
        return _corrected(examined.point[None], examined.tails, [*self._examined, examined])[:, 0]

    def surrogates(self, caution: float) -> Surrogates[ShiftedModel]:
        """Return the models to search, whose quantiles lie `caution` deviations nearer to their limits."""
        failures = self.model.fitted.failures
        failures = failures and NominalFailures(failures, self.model.parts)
        model = self._shifted_model(caution, ALLOWANCE)
        return Surrogates(self.believed(SURE_SCORE), np.arange(len(self._names)), model, failures)

    def believed(self, caution: float) -> TrainingData:
        """Return the nominal results, with the quantiles and the statistics in the place of their values."""
        wide, model = self.model.fitted.data, self._shifted_model(caution, 0)
        columns = [wide.problem.output_names.index(name) for name in self._names]
        values, failed = wide.values[self._nominal][:, columns], wide.failed[self._nominal]
        values[failed] = np.nan
        is_noisy = [wide.noise_of(column) is not None for column in columns]
        means, shifts = model.mean(self._points), model.tails_at(self._points)[0]
        for column, shift, is_limit in zip(self._shifted, shifts, self._is_limit, strict=True):
            nominal, quantile = model.warps[column].backward(np.array([means[column] - shift, means[column]]))
            # A statistic keeps the simulated value's own residual, and a missing value stays missing.
            values[:, column] = quantile + (not (is_limit or is_noisy[column])) * (
                values[:, column] - nominal
            )
            is_noisy[column] = False
        data = TrainingData.empty(self._problem).extended(self._points, values, failed)
        if not any(is_noisy):
            return data
        noisy: dict[str | int, int] = dict.fromkeys(compress(self._problem.output_names, is_noisy), 0)
        data = replace(data, noisy=noisy, deviations=np.full((len(data), 1), np.nan))
        return Beliefs.of(Surrogates(data, np.arange(len(columns)), model, None)).surrogates.data

    def _shifted_model(self, caution: float, allowance: float) -> ShiftedModel:
        signs, kept = self.sides.signs[:, None], allowance * self._is_limit[:, None]
        shifts = [_corrected(at, t, self._examined) - t.margins - kept * t.slopes for at, t in self._anchors]
        anchors = Anchors(
            np.vstack([points for points, _ in self._anchors]),
            signs * np.hstack(shifts),
            np.hstack([tails.deviations for _, tails in self._anchors]),
            -caution * self.sides.signs * self._is_limit,
        )
        rows = np.array([self.model.rows[name] for name in self._names])
        return ShiftedModel(self.model, self._features, rows, self._shifted, anchors)


def _examined(model: PartModel, sides: Sides, point: Array) -> Examined:
    tails, corrections = approximate(model, sides, point[None]), np.full(len(sides.names), np.nan)
    for side in worth_sampling(model, sides, tails, FARTHEST_SAMPLED):
        drawn, both = sample(model, sides, side, point, tails), sides.together(side)
        corrections[both] = (drawn.reserve - tails.reserves[both].min()) / tails.slopes[both, 0]
        tails.deviations[both], tails.doubtful[both] = drawn.deviation, drawn.doubtful
    return Examined(point, tails, corrections)


def _corrected(points: Array, tails: Tails, known: Sequence[Examined]) -> Array:
    """Return the approximate reserves, corrected like the `known` ones, by Shepard's (1968) weights."""
    if not known:
        return tails.reserves
    corrections = np.array([each.corrections for each in known]).T
    weights = (distances(np.array([each.point for each in known]), points) + 1e-4) ** -4
    shares = np.nan_to_num(corrections) @ weights / (~np.isnan(corrections) @ weights + 1e-300)
    reserves: Array = tails.reserves + shares.clip(-3, 3) * tails.slopes
    return reserves


def _restated(model: PartModel, sides: Sides) -> tuple[Problem, list[str], Rows]:
    """Return the plain problem, the output behind each of its columns, and the column of each side."""
    wide, judged = model.fitted.data.problem, sides.names[: sides.limits]
    plain = {name: limit for name, limit in wide.constraints.items() if name not in judged}
    limits = list(plain.values())
    for name, sign in zip(judged, sides.signs, strict=False):
        low, high = wide.constraints[name].limits
        limits.append(Constraint(min=low) if sign > 0 else Constraint(max=high))
    names = [*wide.objectives, *plain, *judged]
    # Two sides of each limit may be more constraints than a user may declare.
    problem = Problem.model_construct(
        variables=model.problem.flat.variables,
        objectives={f"objective {number}": goal for number, goal in enumerate(wide.objectives.values())},
        constraints={f"limit {number}": limit for number, limit in enumerate(limits)},
    )
    statistics = [names.index(name) for name in sides.names[sides.limits :]]
    return problem, names, np.array([*range(len(names) - len(judged), len(names)), *statistics])
