"""Fits the models to the evidence, and keeps what a later proposal can use again.

Whatever is kept follows from the evaluations alone, so a resumed run, which starts with nothing kept,
makes the same choices.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpp_dist.search.guided.front_extent import Frame
from mpp_dist.surrogate.failure_classifier import FailureModel
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.gaussian_process import Model
from mpp_dist.surrogate.hyperparameters import Tuning, tune
from mpp_dist.surrogate.training_data import Evidence, Rows
from mpp_dist.surrogate.warps import Array

FIT_SIZE, TUNING_SIZE = 192, 128
"""The most evaluations in a fit and in a tuning, whose costs grow with the cube of these."""
RETUNING_GROWTH = 1.25
MODELLED_CONSTRAINTS = 32
BELIEVED = 32
"""Doubt shrinks round this many of the latest pending designs. All of them count as part of the front."""
_FAILURE = -1
"""Stands for a column of values where the output is whether the solver failed."""


@dataclass(frozen=True, slots=True)
class Forecast:
    """`model` predicts these `columns` of the evidence's values, objectives first."""

    evidence: Evidence
    frame: Frame
    columns: Rows
    model: Model
    failures: FailureModel | None

    def believing(self, pending: Array) -> "Forecast":
        return replace(self, model=self.model.believing(pending[-BELIEVED:])) if len(pending) else self


class Forecaster:
    def __init__(self, features: Features) -> None:
        self._features = features
        self._tuned_on: Evidence | None = None
        self._tunings: dict[int, Tuning] = {}
        self._latest: Forecast | None = None

    def forecast(self, shared: Evidence, evidence: Evidence) -> Forecast:
        """`evidence` is what all hunts share, followed by any results that only this hunt may see."""
        if self._latest is None or self._latest.evidence is not evidence:
            count = milestone(len(shared))
            if np.isnan(shared.values[:count, 0]).sum() > count - 2:
                count = len(shared)  # The first results have only just come, after many failures.
            if self._tuned_on is None or len(self._tuned_on) != count:
                self._tuned_on, self._tunings = shared.first(count), {}
            self._latest = self._fit(evidence, self._tuned_on)
        return self._latest

    def _fit(self, evidence: Evidence, tuned_on: Evidence) -> Forecast:
        rows = evidence.sample(FIT_SIZE)
        columns = _modelled(evidence, rows)
        tunings = [self._tuning(tuned_on, column) for column in columns]
        model = Model(self._features, tunings, evidence.points[rows], evidence.readings(rows)[:, columns])
        rows = evidence.sample(FIT_SIZE, failures=True)
        if not evidence.failed[rows].any():
            return Forecast(evidence, Frame.of(evidence), columns, model, None)
        tuning = self._tuning(tuned_on, _FAILURE)
        failures = FailureModel(self._features, tuning, evidence.points[rows], evidence.failed[rows])
        # A failure teaches the outputs' model nothing, so its doubt there would draw trials for ever.
        failed = evidence.points[rows[evidence.failed[rows]]]
        return Forecast(evidence, Frame.of(evidence), columns, model, failures).believing(failed)

    def _tuning(self, evidence: Evidence, column: int) -> Tuning:
        if column not in self._tunings:
            rows = evidence.sample(TUNING_SIZE, failures=column == _FAILURE)
            values = evidence.failed[rows] if column == _FAILURE else evidence.readings(rows)[:, column]
            sites = self._features.sites(evidence.points[rows])
            self._tunings[column] = tune(self._features, sites, values.astype(float))
        return self._tunings[column]


def milestone(count: int) -> int:
    """How many of `count` evaluations the tuning rests on: it is redone when they have grown enough."""
    reached = 1
    while (following := max(reached + 1, int(reached * RETUNING_GROWTH))) <= count:
        reached = following
    return reached


def _modelled(evidence: Evidence, rows: Rows) -> Rows:
    """Every objective, and of too many constraints those that were broken most often and most lately."""
    count = len(evidence.goals.signs)
    broken = evidence.goals.breaches(evidence.values[rows])[:, count:] > 0
    pressing = np.argsort(-(np.arange(1, len(rows) + 1) ** 2 @ broken), kind="stable")[:MODELLED_CONSTRAINTS]
    return np.concatenate([np.arange(count), count + np.sort(pressing)])
