"""Random streams, keyed by the seed and a place in the run, so that there is no random state to save."""

import random
from typing import TypeVar

import numpy as np

_Item = TypeVar("_Item")

BREEDING, GUIDE, SOBOL, NEIGHBOURS = range(4)
"""The purposes of numpy streams, which keep them apart."""


def numpy_stream(seed: int, *place: int) -> np.random.Generator:
    """Return a stream for draws that choose designs. The journal records those, so numpy may change it."""
    return np.random.default_rng([seed, *place])


class StableStream:
    """A stream for draws that a replay repeats. Python promises never to change `random.Random.random`."""

    def __init__(self, seed: int, *place: int | str) -> None:
        self._random = random.Random("/".join(map(str, (seed, *place)))).random

    def below(self, limit: int) -> int:
        return int(self._random() * limit)

    def sample(self, items: list[_Item], count: int) -> list[_Item]:
        """Return `count` of the items, in random order."""
        items = items.copy()
        for place in range(count):
            other = place + self.below(len(items) - place)
            items[place], items[other] = items[other], items[place]
        return items[:count]
