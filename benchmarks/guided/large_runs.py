"""The runs on the large problems."""

from functools import partial

from benchmarks.guided.actuators import ACTUATORS
from benchmarks.guided.bayesian_peers import belfegor, botorch
from benchmarks.guided.large import LARGE
from benchmarks.guided.runs import Contender, guided, nsga2_history

TASKS = ACTUATORS + LARGE
SEEDS = (21, 22, 23, 24, 25)
"""No choice in the search was made with these seeds."""


def _ours(name: str, title: str, **settings: object) -> Contender:
    return Contender(name, title, partial(guided, **settings), 300, SEEDS)


NORMAL = _ours("large-normal", "`normal`", effort="normal")
HIGH = _ours("large-high", "`high`", effort="high")
PARALLEL = _ours("large-32-slots", "`high`, 32 slots", effort="high", slots=32)
NSGA2 = [
    Contender(f"nsga2-{size}-large", f"NSGA-II ({size})", partial(nsga2_history, population=size), 7000)
    for size in (20, 100)
]
CONTENDERS = [HIGH, NORMAL, PARALLEL, *NSGA2]
BAYESIAN = [
    Contender("botorch-large", "BoTorch qLogNEHVI", botorch, 300, seeds=(1,)),
    Contender("belfegor-large", "egobox Belfegor", belfegor, 300, seeds=(1,)),
]
BAYESIAN_TASKS = [task for task in ACTUATORS if task.name in ("cs1", "ct1")]
"""These peers fit a full model for each output, so they run on the two problems with the fewest."""
RUNS = [*((contender, TASKS) for contender in CONTENDERS), *((peer, BAYESIAN_TASKS) for peer in BAYESIAN)]
