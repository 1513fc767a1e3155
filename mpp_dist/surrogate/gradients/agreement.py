"""Tells whether an output's gradients agree with its values, from pairs of neighbouring results.

Between designs a and b, the output changes by Δ, and the gradients at the two ends predict sₐ and s_b. By the
mean value theorem Δ is the slope somewhere in between, so it lies between sₐ and s_b unless the slope turns
on the way. A pair is evidence only if its two gradients are alike, which makes a turn unlikely.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.lists import items_of
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.declared import listed
from mpp_dist.problem.space import Space
from mpp_dist.problem.tables.gradients import (
    Gradients,
    gradient_variables,
    read_gradients,
    searches_with_gradients,
)

PAIRS, MOST_RESULTS = 20, 500
"""Only this many pairs have their gradients read. They are chosen among this many results at most."""
TOLERANCE = 0.3
"""A pair disagrees if the change misses both predictions by this share of the greatest of the three."""
ALIKE = 0.7
"""Two gradients are alike if they differ by less than this share of the greater, along the pair's step."""
LEAST_CHANGE = 1e-3
"""A change below this share of an output's median change may be the solver's noise, and is no evidence."""


@dataclass(slots=True)
class Agreement:
    """Counts for one output. In a list, each item's pair counts as its share of one.

    Attributes:
        pairs, telling, disagreeing: the pairs with both gradients, those that are evidence, and those of the
            latter that speak against the gradients.
        opposed: the pairs in which the output moved against the mean of the two predictions.
        results, missing: the results that were read, and those whose gradient was unusable.
        fault: why it was unusable, in the latest such result.
    """

    pairs: float = 0
    telling: float = 0
    disagreeing: float = 0
    opposed: float = 0
    results: int = 0
    missing: int = 0
    fault: str = ""

    @property
    def is_mostly_missing(self) -> bool:
        return self.missing >= 3 and self.missing > self.results / 2

    @property
    def is_doubtful(self) -> bool:
        """Whether a search had better do without the gradients. It can change its mind later."""
        return self.disagreeing >= max(2, 0.6 * self.telling, 0.25 * self.pairs)

    @property
    def is_wrong(self) -> bool:
        """Whether the evidence is strong enough to tell the user.

        Near an optimum few pairs are alike, but a wrong sign opposes nearly all, as chance would not.
        """
        has_wrong_sign = self.opposed >= max(10, 0.9 * self.pairs)
        return has_wrong_sign or self.disagreeing >= max(6, 0.7 * self.telling, 0.4 * self.pairs)


def gradient_warnings(problem: Problem, evaluations: Sequence[Evaluation]) -> dict[str, str]:
    """Return the cause and the detail of each warning on the gradients of these results."""
    found, warnings = agreements(problem, evaluations), {}
    if wrong := [name for name, each in found.items() if each.is_wrong and name not in problem.noise]:
        warnings["gradients disagree"] = (
            f"the gradients of {listed(wrong)} don't match how the results change between designs; "
            "run `mpp check --gradients` to look for a wrong sign, order or unit"
        )
    if missing := [name for name, each in found.items() if each.is_mostly_missing]:
        warnings["gradients missing"] = (
            f"most results have no usable gradient of {listed(missing)}, as {found[missing[0]].fault}; "
            "run `mpp check --gradients` to see what the simulation gives"
        )
    return warnings


def objectives_have_gradients(problem: Problem, evaluations: Sequence[Evaluation]) -> bool:
    """Return whether all that the objectives use has gradients that are mostly there, and not in doubt."""
    if not searches_with_gradients(problem):
        return False
    found, fixed = agreements(problem, evaluations), {curve.x for curve in problem.curves.values()}
    used = {*problem.objectives, *problem.sources(problem.objectives)} - fixed
    return all(
        name in found and not found[name].is_doubtful and not found[name].is_mostly_missing
        for name in used & {*problem.required_outputs, *problem.source_outputs}
    )


def agreements(problem: Problem, evaluations: Sequence[Evaluation]) -> dict[str, Agreement]:
    """Return the evidence on each output that has gradients, from pairs that are spread over the run."""
    found = {name: Agreement() for name in problem.gradients}
    results = [each for each in evaluations if not each.failed] if found else []
    results = [problem.flatten(results[row]) for row in _evenly(len(results), MOST_RESULTS)]
    if not results:
        return found
    names = gradient_variables(problem)
    numbers = np.array([[each.design[name] for name in names] for each in results], dtype=float)
    pairs = _pairs(problem, results)
    read: dict[int, Gradients] = {}
    for row in sorted({*np.ravel(pairs).tolist(), *_evenly(len(results), PAIRS // 2)}):
        read[row] = read_gradients(problem, results[row])
        for name in read[row].found.keys() | read[row].faults.keys():
            found[name].results += 1
            found[name].missing += name not in read[row].found
            found[name].fault = read[row].faults.get(name, found[name].fault)
    for name, agreement in found.items():
        ends = [(a, b) for a, b in pairs if name in read[a].found and name in read[b].found]
        if ends and len({read[row].found[name].shape for pair in ends for row in pair}) == 1:
            changes = np.array(
                [_values(problem, results[b], name) - _values(problem, results[a], name) for a, b in ends]
            )
            terms = [[read[row].found[name] * (numbers[b] - numbers[a]) for row in (a, b)] for a, b in ends]
            _count(agreement, changes, np.array(terms))
    return found


def _pairs(problem: Problem, results: Sequence[Evaluation]) -> list[tuple[int, int]]:
    """Pair some results each with the nearest earlier one that differs only in real variables."""
    space, reals = Space(problem), set(gradient_variables(problem))
    points = space.encode(space.key(each.design) for each in results)
    others = [name for name in (*space.names, *problem.uncertain) if name not in reals]
    alike: dict[object, list[int]] = defaultdict(list)
    later = []
    for row, each in enumerate(results):
        earlier = alike[each.fidelity, each.status, *(each.design.get(name) for name in others)]
        if earlier:
            later.append((row, earlier.copy()))
        earlier.append(row)
    chosen = (later[place] for place in _evenly(len(later), PAIRS))
    return [(rows[((points[rows] - points[row]) ** 2).sum(axis=1).argmin()], row) for row, rows in chosen]


@np.errstate(all="ignore")
def _count(agreement: Agreement, changes: Array, terms: Array) -> None:
    """Count the pairs. `terms` are each derivative times its step, as (pairs, 2, items, variables)."""
    predicted, size = terms.sum(axis=3), np.linalg.norm(terms, axis=3).max(axis=1)
    # Near an optimum the terms cancel, and what is left of their sum is mostly the adjoint's error.
    scale = np.max([np.abs(changes), np.abs(predicted).max(axis=1), size / 2], axis=0)
    miss = np.maximum(predicted.min(axis=1) - changes, changes - predicted.max(axis=1))
    counts = scale > LEAST_CHANGE * np.median(np.abs(changes), axis=0)
    telling = counts & (np.linalg.norm(terms[:, 0] - terms[:, 1], axis=2) <= ALIKE * size)
    disagreeing = telling & (miss > TOLERANCE * scale)
    opposed = counts & (changes * predicted.sum(axis=1) < 0)
    agreement.pairs, agreement.telling, agreement.disagreeing, agreement.opposed = (
        float(each.mean(axis=1).sum()) for each in (counts, telling, disagreeing, opposed)
    )


def _values(problem: Problem, flat: Evaluation, name: str) -> Array:
    items = [item for column in problem.columns(name) for item in items_of(flat.outputs.get(column))]
    return np.array([item if isinstance(item, int | float) else np.nan for item in items], dtype=float)


def _evenly(count: int, most: int) -> list[int]:
    rows: list[int] = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return rows
