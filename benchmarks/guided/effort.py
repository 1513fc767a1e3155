"""What a proposal costs as a run grows, and raw hypervolumes to set beside published ones."""

import resource
import time
import tracemalloc

import moocore
import numpy as np

from benchmarks.guided.problems import standard
from benchmarks.guided.runs import guided
from benchmarks.guided.task import Task, box, minimize, numbered
from mpp_dist.evaluation import Evaluation, Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.search import Optimizer, Search
from mpp_dist.search_settings import SearchSettings

SIZES = (1000, 10_000)
WIDE_SIZES = (500, 2000)
SLOTS = 256

SAMO_COBRA = [  # the task, simulations, the reference point, and the published mean hypervolume
    (standard("binh", "Binh"), 80, (140, 50), 5256),
    (standard("srn", "SRN"), 80, (301, 72), 62_385),
    (standard("tnk", "TNK"), 80, (3, 3), 8.043),
    (standard("osyczka", "Osyczka"), 240, (0, 386), 100_577),
]


def proposal_costs(task: Task) -> dict:
    """Return what a proposal costs at each of `SIZES` in one long run.

    The time is the mean over the last fifth before that size, which holds one retuning. The extra memory
    is that of `SLOTS` proposals in a row.
    """
    optimizer = Optimizer(task.problem, budget=2 * SIZES[-1], seed=1, method="guided")
    seconds, costs = [], {}
    for size in SIZES:
        while len(seconds) < size:
            began = time.process_time()
            trial = optimizer.ask()
            seconds.append(time.process_time() - began)
            optimizer.tell(trial.id, task.simulate(trial.design))
        milliseconds = 1000 * np.mean(seconds[size * 4 // 5 :])
        tracemalloc.start()
        trials = [optimizer.ask() for _ in range(SLOTS)]
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        for trial in trials:
            optimizer.tell(trial.id, task.simulate(trial.design))
            seconds.append(0.0)
        costs[str(size)] = {"ms": round(milliseconds, 1), "mb": round(megabytes, 1)}
    return costs


def largest_proposal() -> dict:
    """Return the cost of proposals at 200 variables and 200 constraints, after each of `WIDE_SIZES` results.

    The problem is a stepped cantilever. The first proposal tunes every model from nothing, as after a resume.
    """
    sections, rng = 200, np.random.default_rng(1)
    limits = {f"g{n}": {"max": 1} for n in range(1, sections + 1)}
    problem = Problem(box(*[(0.5, 3)] * sections), minimize(2), limits)
    arms = np.linspace(1, 0.1, sections)

    def evaluate(trial: Trial) -> Evaluation:
        heights = np.array(list(trial.design.values()))
        outputs = numbered([heights.sum(), arms**2 @ heights**-3], arms / heights**2)
        return problem.evaluation(trial, Outcome("ok", outputs))

    costs = {}
    for size in WIDE_SIZES:
        search = Search(problem, SearchSettings(effort="high"), budget=100, seed=1)
        designs = rng.uniform(1, rng.uniform(1.5, 3, (size, 1)), (size, sections)).round(6).tolist()
        search.adopt(
            evaluate(Trial(n, dict(zip(problem.variables, d, strict=True)))) for n, d in enumerate(designs, 1)
        )
        seconds = []
        for _ in range(4):
            began = time.process_time()
            trial = search.ask().trial
            seconds.append(time.process_time() - began)
            search.tell(evaluate(trial))
        assert search.model_error is None, search.model_error
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        costs[str(size)] = {"first": seconds[0], "later": float(np.mean(seconds[1:])), "mb": megabytes}
    return costs


def raw_hypervolumes(**settings: str) -> dict:
    volumes = {}
    for task, budget, reference, _ in SAMO_COBRA:
        runs = [task.feasible_costs(guided(task, budget, seed, **settings)) for seed in range(1, 6)]
        volumes[task.name] = [moocore.hypervolume(c[~np.isnan(c[:, 0])], ref=reference) for c in runs]
    return volumes
