"""Runs of mpp-dist, each in a process of its own as a user would start it, and of the baselines."""

import json
import os
import queue
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.parallelization.dask import DaskParallelization

import mpp_dist as mpp
from benchmarks.scaling import model

STUDY = """\
budget = {budget}
seed = 1
[variables]
{variables}
[objectives]
f1 = "minimize"
f2 = "minimize"
[simulation]
function = "model.py:{function}"
env = {{ MEAN_SECONDS = {mean} }}
[search]
method = "{method}"
schedule = "{schedule}"
[cluster]
slots = {slots}
"""

RESTORE = """\
import pathlib, sys, time
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.run.proposals.search_loop import restore_search
from mpp_dist.journal.recorder import Recorder

run, began = pathlib.Path(sys.argv[1]), time.perf_counter()
recorder = Recorder(run)
checkpoint = read_checkpoint(run, recorder.journal.checksums) if sys.argv[2] == "1" else None
restore_search(recorder.history, checkpoint)
print(time.perf_counter() - began)
"""


def run_ours(folder: Path, *, method: str, schedule: str, slots: int, budget: int, mean: float = 0) -> dict:
    """Run into folder/run. With no `mean`, simulations take no time. Returns its seconds and peak memory."""
    folder.mkdir()
    (folder / "model.py").write_text(Path(model.__file__).read_text())
    variables = "\n".join(f"{name} = {{ min = 0, max = 1 }}" for name in model.VARIABLES)
    settings = {"method": method, "schedule": schedule, "slots": slots, "budget": budget, "mean": mean}
    function = "sleeping" if mean else "objectives"
    (folder / "study.toml").write_text(STUDY.format(variables=variables, function=function, **settings))
    began = time.perf_counter()
    command = [sys.executable, "-m", "mpp_dist", "run", folder, "--dir", folder / "run"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"the run in {folder} ended with exit code {process.returncode}")
    return {"seconds": time.perf_counter() - began, "megabytes": usage.ru_maxrss / 1024}


def restore_seconds(run: Path, *, checkpoint: bool) -> float:
    """Time a new process from opening the journal until its search is ready to propose."""
    return json.loads(subprocess.check_output([sys.executable, "-c", RESTORE, run, str(int(checkpoint))]))


def resume_seconds(run: Path) -> float:
    """Time `mpp resume`, with one more simulation in the budget, until that simulation starts."""
    budget = str(mpp.load(run).budget + 1)
    began = time.time()
    command = [sys.executable, "-m", "mpp_dist", "resume", run, "--budget", budget]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return mpp.load(run).evaluations[-1].started - began


def _dask(slots: int) -> LocalCluster:
    """Start a plain Dask cluster, with one worker process and no TLS."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=1, threads_per_worker=slots, **options)


def bare_rate(*, slots: int, tasks: int) -> float:
    """Return the tasks a second of a minimal Dask loop that refills slots and gathers in batches."""
    design = dict.fromkeys(model.VARIABLES, 0.5)
    with _dask(slots) as cluster, Client(cluster) as client:
        done, sent, arrivals = queue.SimpleQueue(), 0, []
        while len(arrivals) < tasks:
            while sent < min(tasks, len(arrivals) + slots):
                client.submit(model.objectives, design, key=f"sim-{sent}").add_done_callback(done.put)
                sent += 1
            batch = [done.get()]
            batch += [done.get() for _ in range(done.qsize())]
            arrivals += [time.time() for _ in client.gather(batch)]
    return rate(arrivals, slots)


def rate(finishes: list[float], slots: int) -> float:
    """Return results a second, leaving out the first ones, which wait for processes to start."""
    steady = sorted(finishes)[4 * slots :]
    return (len(steady) - 1) / (steady[-1] - steady[0])


class _Sleeping(ElementwiseProblem):
    def __init__(self, mean: float, client: Client) -> None:
        runner = DaskParallelization(client)
        super().__init__(n_var=len(model.VARIABLES), n_obj=2, xl=0.0, xu=1.0, elementwise_runner=runner)
        self.mean = mean

    def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
        outputs = model.timed(dict(zip(model.VARIABLES, x.tolist(), strict=True)), self.mean)
        out["F"], out["clock"] = [outputs["f1"], outputs["f2"]], [outputs["began"], outputs["ended"]]


def run_pymoo(*, slots: int, budget: int, mean: float) -> list[list[float]]:
    """Run NSGA-II on pymoo's Dask runner, and return each simulation's f1, f2, start and end."""
    rows = []

    def note(algorithm: NSGA2) -> None:
        rows.extend(np.hstack([algorithm.off.get("F"), algorithm.off.get("clock")]).tolist())

    with _dask(slots) as cluster, Client(cluster) as client:
        minimize(_Sleeping(mean, client), NSGA2(pop_size=slots), ("n_eval", budget), seed=1, callback=note)
    return rows
