"""Runs each contender on each problem, and keeps the scores in results/, so that nothing runs twice."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.guided import records
from benchmarks.guided.peers import History, nsga2, optuna_study
from benchmarks.guided.scoring import reference_front
from benchmarks.guided.task import Task

MARKS = (20, 30, 50, 75, 100, 150, 200, 300, 500, 700, 1000, 1500, 2000, 3000, 4000, 5000, 7000, 10_000)
MARKS += (15_000, 20_000)
"""The counts of simulations at which a run is scored."""


@dataclass(frozen=True)
class Contender:
    """A method to score. `name` is its file in results/."""

    name: str
    title: str
    run: Callable[[Task, int, int], History]
    budget: int
    seeds: tuple[int, ...] = (1, 2, 3, 4, 5)
    records: dict[str, dict] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        self.records.update(records.load(self.name))

    def measure(self, task: Task, seed: int) -> dict:
        with threadpool_limits(1):
            began = time.process_time()
            history = self.run(task, self.budget, seed)
            seconds = time.process_time() - began
        costs, marks = task.feasible_costs(history), [mark for mark in MARKS if mark <= self.budget]
        scores = [round(reference_front(task).score(costs[:mark]), 4) for mark in marks]
        failures = [history[:mark].count(None) for mark in marks]
        return {"seconds": round(seconds, 2), "scores": scores} | (
            {"failures": failures} if task.can_fail else {}
        )

    def keep(self, task: Task, seed: int, record: dict) -> None:
        self.records[f"{task.name} {seed}"] = record
        records.save(self.name, dict(sorted(self.records.items())))

    def column(self, task: Task, key: str) -> np.ndarray:
        """Return this figure of the task's runs, with a row for each of the `finished_seeds`."""
        if not (seeds := self.finished_seeds()):
            raise SystemExit(
                f"{self.name} has no finished seed, so the page can't be written; measure it first"
            )
        return np.array([self.records[f"{task.name} {seed}"][key] for seed in seeds])

    def finished_seeds(self) -> list[int]:
        """Return the first seeds, as far as each has been run on every problem that any has."""
        names = {key.rpartition(" ")[0] for key in self.records}
        return list(
            takewhile(lambda seed: names and all(f"{n} {seed}" in self.records for n in names), self.seeds)
        )

    def curve(self, task: Task) -> np.ndarray:
        """Return the median score at each mark within the budget."""
        return np.median(self.column(task, "scores"), axis=0)

    def score(self, task: Task, mark: int) -> float:
        return float(self.curve(task)[MARKS.index(mark)])


_missing: list[tuple[Contender, Task, int]] = []
"""Forked processes find their runs here, since tasks hold closures, which can't be pickled."""


def measure_missing(entries: Iterable[tuple[Contender, Sequence[Task]]], seeds: int | None = None) -> None:
    """Make the runs that results/ lacks, one on each core, with at most this many `seeds` of each.

    Every first seed comes before any second one.
    """
    runs = {(c.name, t.name, s): (c, t, s) for c, tasks in entries for t in tasks for s in c.seeds[:seeds]}
    _missing[:] = [
        (c, task, seed) for c, task, seed in runs.values() if f"{task.name} {seed}" not in c.records
    ]
    _missing.sort(key=lambda run: run[0].seeds.index(run[2]))
    for _, task, _ in _missing:
        reference_front(task)  # Before the fork, so that one process writes it down.
    with multiprocessing.get_context("fork").Pool() as pool:
        for count, (index, record) in enumerate(pool.imap_unordered(_measure, range(len(_missing))), 1):
            contender, task, seed = _missing[index]
            contender.keep(task, seed, record)
            print(f"{count}/{len(_missing)} {contender.name}, {task.name}, seed {seed}", file=sys.stderr)


def _measure(index: int) -> tuple[int, dict]:
    contender, task, seed = _missing[index]
    return index, contender.measure(task, seed)


def nsga2_history(task: Task, budget: int, seed: int, population: int) -> History:
    return [outputs for _, outputs in nsga2(task, budget, seed, population)]


NSGA2 = [
    Contender(
        f"nsga2-{size}",
        f"NSGA-II, population {size}",
        partial(nsga2_history, population=size),
        20_000,
    )
    for size in (20, 100)
]
TPE = Contender("optuna-tpe", "Optuna TPE", partial(optuna_study, sampler="TPESampler"), 300)
GP = Contender("optuna-gp", "Optuna GP", partial(optuna_study, sampler="GPSampler"), 100, seeds=(1,))
PAPER = Contender("paper", "paper", partial(Task.optimize, method="paper"), 300)

guided = partial(Task.optimize, method="guided")
GUIDED = Contender("guided", "guided", guided, 300)
SHORT = Contender("guided-100", "guided", guided, 100, seeds=(11, 12, 13, 14, 15))
LONG = Contender("guided-2000", "guided", guided, 2000)
PARALLEL = Contender("guided-16-slots", "guided, 16 slots", partial(guided, slots=16), 300)
