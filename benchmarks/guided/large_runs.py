"""The runs on the large problems, and their tables. They are slow, so a table shows the seeds that it has."""

from functools import partial

import numpy as np

from benchmarks.guided.actuators import ACTUATORS
from benchmarks.guided.bayesian_peers import belfegor, botorch
from benchmarks.guided.large import LARGE
from benchmarks.guided.released import released
from benchmarks.guided.runs import MARKS, Contender, guided, nsga2_history
from benchmarks.guided.task import Task

TASKS = ACTUATORS + LARGE
SEEDS = (21, 22, 23, 24, 25)
"""No choice in the search was made with these seeds."""

NORMAL = Contender("large-normal", "normal", partial(guided, effort="normal"), 300, SEEDS)
HIGH = Contender("large-high", "high", partial(guided, effort="high"), 300, SEEDS)
PARALLEL = Contender("large-32-slots", "normal, 32 slots", partial(guided, slots=32), 300, SEEDS)
RELEASED = Contender("large-released", "release", released, 300, ours=False)
NSGA2 = [
    Contender(
        f"nsga2-{size}-large", f"NSGA-II ({size})", partial(nsga2_history, population=size), 7000, ours=False
    )
    for size in (20, 100)
]
CONTENDERS = [RELEASED, NORMAL, HIGH, PARALLEL, *NSGA2]
BAYESIAN = [
    Contender("botorch-large", "BoTorch qLogNEHVI", botorch, 300, seeds=(1,), ours=False),
    Contender("belfegor-large", "egobox Belfegor", belfegor, 300, seeds=(1,), ours=False),
]
BAYESIAN_TASKS = [task for task in ACTUATORS if task.name in ("cs1", "ct1")]
"""These peers fit a full model for each output, so they run on the two problems with the fewest."""
RUNS = [*((contender, TASKS) for contender in CONTENDERS), *((peer, BAYESIAN_TASKS) for peer in BAYESIAN)]


def scores(contender: Contender, task: Task, mark: int) -> list[float]:
    """Return the score of each seed that has been measured."""
    records = (contender.records.get(f"{task.name} {seed}") for seed in contender.seeds)
    return [record["scores"][MARKS.index(mark)] for record in records if record]


def cell(values: list[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.3f} (1)" if values else "–"
    return f"{np.median(values):.3f} ({len(values)}: {min(values):.2f} to {max(values):.2f})"


def rows(contenders: list[Contender], mark: int | None = None) -> list[list[str]]:
    """Return a row for each problem, with the scores at `mark` or else at each contender's budget."""
    return [[task.title, *(cell(scores(c, task, mark or c.budget)) for c in contenders)] for task in TASKS]
