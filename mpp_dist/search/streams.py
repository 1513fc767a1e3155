"""Random streams, keyed by the seed and a place in the run, so that there is no random state to save."""

import random
from typing import TypeVar

import numpy as np

_Item = TypeVar("_Item")

BROOD, GUIDE, SOBOL, NEIGHBOURS = range(4)
"""What a numpy stream is for."""


def numpy_stream(seed: int, *place: int) -> np.random.Generator:
    """For draws that only choose designs. A journal records those, so numpy is free to change its streams."""
    return np.random.default_rng([seed, *place])


class StableStream:
    """For draws that a replay repeats. It rests on `random.Random.random`, which Python promises to keep."""

    def __init__(self, seed: int, *place: int | str) -> None:
        self._random = random.Random("/".join(map(str, (seed, *place)))).random

    def below(self, limit: int) -> int:
        return int(self._random() * limit)

    def sample(self, items: list[_Item], count: int) -> list[_Item]:
        """`count` of the items, in random order."""
        items = items.copy()
        for place in range(count):
            other = place + self.below(len(items) - place)
            items[place], items[other] = items[other], items[place]
        return items[:count]
