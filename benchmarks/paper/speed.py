"""The optimizer's own CPU time on ZDT1, beside pymoo's NSGA-II in the same process."""

import statistics
import time

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from mpp_dist.benchmarks import BENCHMARKS
from mpp_dist.search import Optimizer

BUDGET = 25_000
SCHEDULES = ("generational", "async")
_ZDT1 = BENCHMARKS["zdt1"]


def measure():
    """Return CPU seconds: the median of three turns at `BUDGET`, and one turn at ten times that."""
    contenders = {"nsga2": _nsga2} | {
        name: lambda budget, name=name: _mpp(budget, name) for name in SCHEDULES
    }
    for run in contenders.values():
        run(500)  # Pays for the imports.
    turns = [{name: _timed(run, BUDGET) for name, run in contenders.items()} for _ in range(3)]
    return {
        "short": {name: statistics.median(turn[name] for turn in turns) for name in contenders},
        "long": {name: _timed(contenders[name], 10 * BUDGET) for name in SCHEDULES},
    }


def _timed(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def _nsga2(budget):
    minimize(get_problem("zdt1"), NSGA2(100), ("n_eval", budget), seed=1)


def _mpp(budget, schedule):
    optimizer = Optimizer(_ZDT1.problem, budget=budget, seed=1, method="paper", schedule=schedule)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial.id, _ZDT1.function(trial.design))
