"""The best candidates of one proposal."""

from collections.abc import Callable
from functools import cache
from itertools import islice

import numpy as np

from mpp_dist.problem import Array
from mpp_dist.problem.space import Key, Space

SURVIVORS = 6


class Shortlist:
    """Keeps the best candidates so far, best first.

    It keeps only those that may be proposed, since breeding from others leads into a forbidden region.
    Candidates are projected onto the exact limits before they are scored.
    """

    def __init__(
        self,
        space: Space,
        score: Callable[[Array], Array],
        allowed: Callable[[Key], bool],
        project: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self._project = project
        self.best, self._scores = np.empty((0, len(space.names))), np.empty(0)
        self._space, self._score, self._allowed = space, score, cache(allowed)

    def add(self, children: Array) -> None:
        children = self._project(children)
        points = np.vstack([self.best, children])
        scores = np.append(self._scores, self._score(children))
        order = np.argsort(-scores, kind="stable")
        distinct = dict(zip(self._space.decode(points[order]), order, strict=True))
        rows = list(islice((row for key, row in distinct.items() if self._allowed(key)), SURVIVORS))
        self.best, self._scores = points[rows], scores[rows]
