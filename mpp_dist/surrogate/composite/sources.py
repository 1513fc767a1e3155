"""The parts of formulas that are read from each result and modelled. A long list is summarised."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.scoring import HUGE

Values = Mapping[str, Any]
"""One result's variables, outputs and formulas by name, with whole lists."""

COMPONENTS = 8
"""A long list whose squares are summed is modelled by this many principal components, and their remainder."""
_BASIS_ROWS = 128


@dataclass(frozen=True)
class Source:
    """Reads `width` numbers from a result, which stand for a list of `length` items or for one number.

    The `summary` says what they are:

    - "items": the items themselves. With a width of 0, only the length is checked.
    - "max" or "min": that of each block of neighbouring items, so their own extreme is the list's.
    - "squares": numbers whose squares have the same sum as the items' squares. They are the list's projection
      on each block, and then the norm of what that leaves out.
    """

    key: str
    compute: Callable[[Values], Any] = field(compare=False)
    length: int
    width: int
    summary: Literal["items", "max", "min", "squares"] = "items"

    @property
    def modelled_width(self) -> int:
        return COMPONENTS + 1 if self.summary == "squares" else self.width

    def read(self, values: Values) -> Array | None:
        """Return the numbers, or None if the result lacks them or its list has another length."""
        try:
            items = np.array(self.compute(values), dtype=float).ravel()
        except (KeyError, TypeError, ValueError):
            return None
        if len(items) != self.length or not (np.abs(items) < HUGE).all():
            return None
        if self.summary == "items":
            return items[: self.width]
        blocks = self.width - (self.summary == "squares")
        starts = np.arange(blocks) * self.length // blocks
        if self.summary != "squares":
            return (np.maximum if self.summary == "max" else np.minimum).reduceat(items, starts)
        sizes = np.diff(starts, append=self.length)
        means = np.add.reduceat(items, starts) / sizes
        return np.append(means * np.sqrt(sizes), np.hypot.reduce(items - means.repeat(sizes)))

    def modelled(self, readings: Array, count: int) -> Array:
        """Return what is modelled of each row of `readings`. The first `count` rows choose the components.

        The components are orthonormal, so the sum of squares stays the same. Each row is scaled to length 1
        for choosing them, since the worst designs would otherwise decide.
        """
        if self.summary != "squares":
            return readings
        blocks, norms = readings[:, :-1], np.hypot.reduce(readings, axis=1, keepdims=True)
        rows = np.flatnonzero(norms[:count, 0] > 0)[-_BASIS_ROWS:]
        basis = np.zeros((COMPONENTS, blocks.shape[1]))
        if len(rows):
            _, sizes, directions = np.linalg.svd(blocks[rows] / norms[rows], full_matrices=False)
            rank = min(COMPONENTS, int((sizes > 1e-9).sum()))
            basis[:rank] = directions[:rank]
        # Unlike a matrix product, this rounds a row in the same way however many rows there are.
        scores = np.vecdot(blocks[:, None], basis)
        left = blocks - np.vecdot(scores[:, None], basis.T)
        rest = np.hypot(np.hypot.reduce(left, axis=1, keepdims=True), readings[:, -1:])
        return np.hstack([scores, np.where(rest < 1e-9 * norms, 0, rest)])
