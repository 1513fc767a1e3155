"""The optimizer's own CPU time on ZDT1, beside pymoo's NSGA-II in the same process."""

import json
import statistics
import time

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from mpp_dist.benchmarks import BENCHMARKS
from mpp_dist.evaluation import Outcome
from mpp_dist.search import Optimizer, Search
from mpp_dist.search_settings import SearchSettings

BUDGET = 25_000
RESUMED = 100_000
SCHEDULES = ("generational", "async")
_ZDT1 = BENCHMARKS["zdt1"]


def measure():
    """CPU seconds: the median of three turns at `BUDGET`, one at ten times that, and one resume."""
    contenders = {"nsga2": _nsga2} | {
        name: lambda budget, name=name: _mpp(budget, name) for name in SCHEDULES
    }
    for run in contenders.values():
        run(500)  # Pays for the imports.
    turns = [{name: _timed(run, BUDGET) for name, run in contenders.items()} for _ in range(3)]
    return {
        "short": {name: statistics.median(turn[name] for turn in turns) for name in contenders},
        "long": {name: _timed(contenders[name], 10 * BUDGET) for name in SCHEDULES},
        **_resume(),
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


def _resume():
    def fresh():
        return Search(_ZDT1.problem, SearchSettings(method="paper"), budget=RESUMED, seed=1)

    def replay(search):
        for step, evaluation in zip(steps, evaluations, strict=True):
            search.replay(step)
            search.tell(evaluation)

    search, steps, evaluations = fresh(), [], []
    while step := search.ask():
        steps.append(step)
        evaluations.append(
            _ZDT1.problem.evaluation(step.trial, Outcome("ok", _ZDT1.function(step.trial.design)))
        )
        search.tell(evaluations[-1])
    snapshot = search.snapshot()
    return {
        "restore": _timed(fresh().restore, snapshot, [step.trial for step in steps], evaluations),
        "replay": _timed(replay, fresh()),
        "snapshot_bytes": len(json.dumps(snapshot)),
    }
