"""Finds the box of the design space in which failures concentrate, by greedy cuts and a G-test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Choice, Problem

Mask = NDArray[np.bool_]

_MAX_CUTS = 2
_MAX_VALUES = 1_000_000
# The best of many cuts looks good by chance alone, so a cut must pass this G statistic, plus a term for the
# number of variables. The tests count how often failures at random then get a region.
_MIN_G_STATISTIC = 16.0


@dataclass(frozen=True)
class _Cut:
    g_statistic: float
    name: str
    sign: str
    value: float
    """For a choice variable, this is the choice's index."""


class FailureRegions:
    def __init__(self, problem: Problem, evaluations: Sequence[Evaluation]) -> None:
        sample = evaluations[:: math.ceil(len(evaluations) * len(problem.variables) / _MAX_VALUES)]
        self._ids = np.array([evaluation.id for evaluation in sample])
        self._choices = {name for name, variable in problem.variables.items() if isinstance(variable, Choice)}
        self._values: dict[str, NDArray[np.float64]] = {}
        for name, variable in problem.variables.items():
            values = [evaluation.design[name] for evaluation in sample]
            if isinstance(variable, Choice):
                places = {choice: place for place, choice in enumerate(variable.choices)}
                values = [places[value] for value in values]
            self._values[name] = np.array(values, dtype=float)

    def best_predictors(self, failed: Sequence[Evaluation]) -> list[str]:
        """Return the two variables that best predict which designs fail."""
        return [cut.name for cut in self._best_cuts(self._mask_of(failed), np.ones(len(self._ids), bool))[:2]]

    def around(self, failed: Sequence[Evaluation]) -> dict[str, Any] | None:
        """Return up to two conditions and the failure rates in and outside them, or None if it is chance."""
        hit = self._mask_of(failed)
        inside = np.ones(len(hit), bool)
        conditions = []
        for _ in range(_MAX_CUTS):
            cut = self._best_cuts(hit, inside)[0]
            if cut.g_statistic < _MIN_G_STATISTIC + 2 * math.log(len(self._values)):
                break
            inside &= {"≤": np.less_equal, "≥": np.greater_equal, "=": np.equal}[cut.sign](
                self._values[cut.name], cut.value
            )
            conditions.append({"name": cut.name, "sign": cut.sign, "value": cut.value})
        if not conditions:
            return None
        return {
            "conditions": conditions,
            "inside": float(hit[inside].mean()),
            "outside": float(hit[~inside].mean()),
        }

    def _mask_of(self, evaluations: Sequence[Evaluation]) -> Mask:
        return np.isin(self._ids, [evaluation.id for evaluation in evaluations])

    def _best_cuts(self, hit: Mask, inside: Mask) -> list[_Cut]:
        """Return each variable's best cut of the designs `inside`, the most significant first."""
        cuts = [self._best_cut(name, values[inside], hit[inside]) for name, values in self._values.items()]
        return sorted(cuts, key=lambda cut: -cut.g_statistic)

    def _best_cut(self, name: str, values: NDArray[np.float64], hit: Mask) -> _Cut:
        levels, level_of = np.unique(values, return_inverse=True)
        designs, hits = np.bincount(level_of), np.bincount(level_of, hit)
        parts = {"=": (designs, hits)}
        if name not in self._choices:
            parts = {
                "≤": (designs.cumsum(), hits.cumsum()),
                "≥": (designs[::-1].cumsum()[::-1], hits[::-1].cumsum()[::-1]),
            }
        cuts = []
        for sign, (size, found) in parts.items():
            gain = _log_likelihood(found, size) + _log_likelihood(hit.sum() - found, len(hit) - size)
            denser = found * len(hit) > hit.sum() * size
            g_statistic = np.where(denser, 2 * (gain - _log_likelihood(hit.sum(), len(hit))), 0)
            cuts.append(_Cut(float(g_statistic.max()), name, sign, float(levels[g_statistic.argmax()])))
        return max(cuts, key=lambda cut: cut.g_statistic)


def _log_likelihood(hits: Any, designs: Any) -> Any:
    """Return the binomial log-likelihood at the observed rate."""
    return xlogy(hits, hits) + xlogy(designs - hits, designs - hits) - xlogy(designs, designs)
