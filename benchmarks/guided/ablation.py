"""Measures what the parts of the search earn, by running it without them.

Runs are slow and noisy, so most leave out several parts at once, and a regression tells their effects apart.
"""

import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass

import numpy as np

from benchmarks.guided.runs import Contender
from benchmarks.guided.task import Task

SEEDS = (11, 12, 13, 14, 15)
"""These are not the comparisons' seeds, because an ablation decides which parts are kept."""
MIXED_RUNS = 3
LEAST_GAP = 0.003
"""Added to each gap, since a hundred points can't cover a front more closely than about this."""
WHOLE = "whole"
"""The name of the run with every part. Any other is named by the parts that it lacks."""


@dataclass(frozen=True)
class Part:
    """`remove` takes the part out, and `tasks` are the problems on which it is at work.

    A part is taken out `alone` if others need it, or if its effect is so large that it would drown theirs.
    """

    name: str
    title: str
    remove: Callable[[], AbstractContextManager]
    tasks: Sequence[Task]
    alone: bool = False


@dataclass(frozen=True)
class Effect:
    """How a figure changes without a part, and the standard error of that."""

    change: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Ablation(Contender):
    """Its record for a problem and a seed holds a record for each of the `planned` runs."""

    parts: Sequence[Part]
    seeds: tuple[int, ...] = SEEDS

    @property
    def tasks(self) -> list[Task]:
        return list({task.name: task for part in self.parts for task in part.tasks}.values())

    def planned(self, task: Task, seed: int) -> list[list[Part]]:
        """Return the parts that each run lacks. The first lacks none, and each part is missing from one."""
        parts = [part for part in self.parts if task in part.tasks]
        mixed = [part for part in parts if not part.alone]
        order = np.random.default_rng([seed, zlib.crc32(task.name.encode())]).permutation(len(mixed))
        shares = [[mixed[place] for place in sorted(order[run::MIXED_RUNS])] for run in range(MIXED_RUNS)]
        return [[], *([part] for part in parts if part.alone), *filter(None, shares)]

    def measure(self, task: Task, seed: int) -> dict:
        record = {}
        for parts in self.planned(task, seed):
            with ExitStack() as stack:
                for part in parts:
                    stack.enter_context(part.remove())
                record[" ".join(part.name for part in parts) or WHOLE] = super().measure(task, seed)
        return record

    def whole(self, task: Task, key: str) -> np.ndarray:
        """Return this figure of the task's runs with every part, with a row for each finished seed."""
        return np.array([run[key] for run in self.column(task, WHOLE)])

    def blocks(self, part: Part) -> list[dict]:
        """Return the records of the problems and seeds on which the part has been taken out."""
        found = (self.records.get(f"{task.name} {seed}") for task in part.tasks for seed in self.seeds)
        return list(filter(None, found))

    def effect(self, part: Part, figure: Callable[[list[float]], float]) -> Effect:
        """Return the part's effect on a `figure` of a run's scores, by least squares within the `blocks`.

        The error is the jackknife's, which leaves out one block at a time.
        """
        names = [part.name, *(p.name for p in self.parts if p is not part and not (p.alone or part.alone))]
        tables = []
        for block in self.blocks(part):
            table = np.array(
                [
                    [figure(run["scores"]), *(name in lacking.split() for name in names)]
                    for lacking, run in block.items()
                    if {WHOLE, *names}.issuperset(lacking.split())
                ]
            )
            tables.append(table - table.mean(axis=0))
        others = [_first_slope(tables[:left] + tables[left + 1 :]) for left in range(len(tables))]
        return Effect(_first_slope(tables), float(np.std(others) * np.sqrt(len(tables) - 1)))


def log_gap(scores: list[float]) -> float:
    """Return the mean log of the gap at the last two marks. Unlike a score, it shows gains near 1."""
    return float(np.log(np.maximum(1 - np.array(scores[-2:]), 0) + LEAST_GAP).mean())


def _first_slope(tables: list[np.ndarray]) -> float:
    table = np.vstack(tables)
    return float(np.linalg.lstsq(table[:, 1:], table[:, 0])[0][0])
