"""What a proposal costs as a run grows, and raw hypervolumes to set beside published ones."""

import time
import tracemalloc
from unittest.mock import patch

import moocore
import numpy as np

from benchmarks.guided.problems import standard
from benchmarks.guided.runs import guided
from benchmarks.guided.task import Task
from mpp_dist.search import Optimizer
from mpp_dist.surrogate import fitting

SIZES = (1000, 10_000)
SLOTS = 256

SAMO_COBRA = [  # the task, simulations, the reference point, and the published mean hypervolume
    (standard("binh", "Binh"), 80, (140, 50), 5256),
    (standard("srn", "SRN"), 80, (301, 72), 62_385),
    (standard("tnk", "TNK"), 80, (3, 3), 8.043),
    (standard("osyczka", "Osyczka"), 240, (0, 386), 100_577),
]


def proposal_costs(task: Task) -> dict:
    """Return what a proposal costs at each of `SIZES` in one long run.

    The time is the mean over the last fifth before that size, which holds one retuning. The fits and the
    extra memory are those of `SLOTS` proposals in a row.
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
        with patch.object(fitting, "GaussianProcess", side_effect=fitting.GaussianProcess) as fits:
            trials = [optimizer.ask() for _ in range(SLOTS)]
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        for trial in trials:
            optimizer.tell(trial.id, task.simulate(trial.design))
            seconds.append(0.0)
        costs[str(size)] = {"ms": round(milliseconds, 1), "mb": round(megabytes, 1), "fits": fits.call_count}
    return costs


def raw_hypervolumes() -> dict:
    volumes = {}
    for task, budget, reference, _ in SAMO_COBRA:
        runs = [task.feasible_costs(guided(task, budget, seed)) for seed in range(1, 6)]
        volumes[task.name] = [moocore.hypervolume(c[~np.isnan(c[:, 0])], ref=reference) for c in runs]
    return volumes
