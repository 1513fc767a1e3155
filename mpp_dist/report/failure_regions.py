"""Finds the boxes of the design space in which failures concentrate.

A box is one or two cuts. It is scored by the G-test (the likelihood-ratio test) of "the failure rate in the
box differs from that outside it". Each further box is sought among the designs that no earlier one holds.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Choice, Problem
from mpp_dist.problem.space import Space

Mask = NDArray[np.bool_]

_COMPARISONS = {"≤": np.less_equal, "≥": np.greater_equal, "=": np.equal}
_MAX_REGIONS = 3
_FIRST_CUTS, _SECOND_VARIABLES = 6, 10
"""A box of two cuts starts from one of the best few, and goes on in one of the most telling variables."""
_MAX_VALUES = 1_000_000
# The best of many cuts looks good by chance alone, so each cut of a box must add this much to its G
# statistic, plus a term for the number of variables. A test counts how often random failures get a region.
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
        space = Space(problem)
        columns = space.numbers(space.encode(space.key(evaluation.design) for evaluation in sample)).T
        self._levels = dict(
            zip(space.names, (np.unique(c, return_inverse=True) for c in columns), strict=True)
        )
        """Each variable's sorted values, and each design's place among them."""

    def best_predictors(self, failed: Sequence[Evaluation]) -> list[str]:
        """Return the two variables that best predict which designs fail."""
        cuts = self._cuts(self._levels, self._mask_of(failed), np.ones(len(self._ids), bool))
        return list(dict.fromkeys(cut.name for cut in cuts))[:2]

    def around(self, failed: Sequence[Evaluation]) -> dict[str, Any] | None:
        """Return each box's conditions and failure rate, and the rate outside all. None means chance."""
        hit = self._mask_of(failed)
        left = np.ones(len(hit), bool)
        boxes: list[dict[str, Any]] = []
        while len(boxes) < _MAX_REGIONS and (box := self._best_box(hit, left)):
            conditions = [{"name": cut.name, "sign": cut.sign, "value": cut.value} for cut in box]
            boxes.append({"conditions": conditions, "inside": float(hit[self._inside(box)].mean())})
            left &= ~self._inside(box)
        return {"boxes": boxes, "outside": float(hit[left].mean())} if boxes else None

    def _mask_of(self, evaluations: Sequence[Evaluation]) -> Mask:
        return np.isin(self._ids, [evaluation.id for evaluation in evaluations])

    def _inside(self, box: Sequence[_Cut]) -> Mask:
        inside = np.ones(len(self._ids), bool)
        for cut in box:
            levels, level_of = self._levels[cut.name]
            inside &= _COMPARISONS[cut.sign](levels, cut.value)[level_of]
        return inside

    def _best_box(self, hit: Mask, left: Mask) -> Sequence[_Cut]:
        """Return the most significant box among the designs that are `left`. It is empty if none is."""
        if not hit[left].any():
            return []
        cuts = self._cuts(self._levels, hit, left)
        names = list(dict.fromkeys(cut.name for cut in cuts))[:_SECOND_VARIABLES]
        boxes = [[], cuts[:1]]
        # Neither cut of a corner need be significant alone, so pairs are judged as a whole.
        for first in cuts[:_FIRST_CUTS]:
            second = self._cuts(names, hit, left & self._inside([first]))[0]
            boxes.append([self._cuts([first.name], hit, left & self._inside([second]))[0], second])
        price = _MIN_G_STATISTIC + 2 * math.log(len(self._levels))

        def score(box: Sequence[_Cut]) -> float:
            inside = left & self._inside(box)
            return float(_g_statistic(hit[inside].sum(), inside.sum(), hit[left])) - price * len(box)

        return max(boxes, key=score)

    def _cuts(self, names: Iterable[str], hit: Mask, among: Mask) -> list[_Cut]:
        """Return each variable's best cut from each side, the most significant first."""
        cuts = []
        for name in names:
            levels, level_of = self._levels[name]
            designs, hits = (
                np.bincount(level_of[rows], minlength=len(levels)) for rows in (among, among & hit)
            )
            parts = {"=": (designs, hits)}
            if name not in self._choices:
                parts = {
                    "≤": (designs.cumsum(), hits.cumsum()),
                    "≥": (designs[::-1].cumsum()[::-1], hits[::-1].cumsum()[::-1]),
                }
            # The best cut always ends at a failure.
            ends = np.flatnonzero(hits) if hits.any() else np.arange(1)
            for sign, (size, found) in parts.items():
                scores = _g_statistic(found[ends], size[ends], hit[among])
                cuts.append(_Cut(float(scores.max()), name, sign, float(levels[ends[scores.argmax()]])))
        return sorted(cuts, key=lambda cut: -cut.g_statistic)


def _g_statistic(found: Any, size: Any, hit: Mask) -> Any:
    """Return G = 2 (L(part) + L(rest) - L(all)) for a part with `found` failures, or 0 if it is no denser."""
    total, count = hit.sum(), len(hit)
    split = _log_likelihood(found, size) + _log_likelihood(total - found, count - size)
    return np.where(found * count > total * size, 2 * (split - _log_likelihood(total, count)), 0)


def _log_likelihood(hits: Any, designs: Any) -> Any:
    """Return the binomial log-likelihood at the observed rate."""
    return xlogy(hits, hits) + xlogy(designs - hits, designs - hits) - xlogy(designs, designs)
