"""Where does the solver fail? The box of the design space that best sets some evaluations apart."""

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

_MAX_SIDES = 2
_MAX_VALUES = 1_000_000
# The best of many cuts looks good by chance alone, so a cut must pass this G statistic, plus a term for the
# number of variables. The tests count how often failures at random then get a region.
_EVIDENCE = 16.0


@dataclass(frozen=True)
class _Side:
    evidence: float
    name: str
    sign: str
    value: float
    """For a choice, its place in the list."""


class Regions:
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

    def telling_variables(self, failed: Sequence[Evaluation]) -> list[str]:
        """The two variables that say most about which designs fail."""
        return [side.name for side in self._sides(self._among(failed), np.ones(len(self._ids), bool))[:2]]

    def around(self, failed: Sequence[Evaluation]) -> dict[str, Any] | None:
        """Up to two conditions and the failures' rate on either side; None if chance explains them."""
        hit = self._among(failed)
        inside = np.ones(len(hit), bool)
        conditions = []
        for _ in range(_MAX_SIDES):
            side = self._sides(hit, inside)[0]
            if side.evidence < _EVIDENCE + 2 * math.log(len(self._values)):
                break
            inside &= {"≤": np.less_equal, "≥": np.greater_equal, "=": np.equal}[side.sign](
                self._values[side.name], side.value
            )
            conditions.append({"name": side.name, "sign": side.sign, "value": side.value})
        if not conditions:
            return None
        return {
            "conditions": conditions,
            "inside": float(hit[inside].mean()),
            "outside": float(hit[~inside].mean()),
        }

    def _among(self, evaluations: Sequence[Evaluation]) -> Mask:
        return np.isin(self._ids, [evaluation.id for evaluation in evaluations])

    def _sides(self, hit: Mask, inside: Mask) -> list[_Side]:
        """Each variable's best cut of the designs `inside`, the most convincing first."""
        sides = [self._cut(name, values[inside], hit[inside]) for name, values in self._values.items()]
        return sorted(sides, key=lambda side: -side.evidence)

    def _cut(self, name: str, values: NDArray[np.float64], hit: Mask) -> _Side:
        levels, level_of = np.unique(values, return_inverse=True)
        designs, hits = np.bincount(level_of), np.bincount(level_of, hit)
        parts = {"=": (designs, hits)}
        if name not in self._choices:
            parts = {
                "≤": (designs.cumsum(), hits.cumsum()),
                "≥": (designs[::-1].cumsum()[::-1], hits[::-1].cumsum()[::-1]),
            }
        sides = []
        for sign, (size, found) in parts.items():
            gain = _likelihood(found, size) + _likelihood(hit.sum() - found, len(hit) - size)
            denser = found * len(hit) > hit.sum() * size
            evidence = np.where(denser, 2 * (gain - _likelihood(hit.sum(), len(hit))), 0)
            sides.append(_Side(float(evidence.max()), name, sign, float(levels[evidence.argmax()])))
        return max(sides, key=lambda side: side.evidence)


def _likelihood(hits: Any, designs: Any) -> Any:
    """The binomial log-likelihood at the observed rate."""
    return xlogy(hits, hits) + xlogy(designs - hits, designs - hits) - xlogy(designs, designs)
