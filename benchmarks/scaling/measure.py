"""The three experiments. Each returns plain data for results.json."""

import os
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mpp_dist as mpp
from benchmarks.scaling.runs import bare_rate, rate, restore_seconds, resume_seconds, run_ours, run_pymoo
from mpp_dist.benchmarks import BENCHMARKS, hypervolume_share


class Workload(NamedTuple):
    """A run whose busy share is measured. `mean` is the mean simulation's length in seconds."""

    method: str
    schedule: str
    slots: int
    mean: float
    budget: int


WORKLOADS = {
    "guided-64-1s": Workload("guided", "async", 64, 1, 2500),
    "guided-1000-60s": Workload("guided", "async", 1000, 60, 4000),
    "paper-async": Workload("paper", "async", 64, 1, 2500),
    "paper-generational": Workload("paper", "generational", 64, 1, 300),
    "pymoo": Workload("pymoo NSGA-II", "Dask runner", 64, 1, 768),
}
RATE_SLOTS, RATE_TASKS, RATE_ROUNDS = 64, 3000, 3
SIZES = (10_000, 100_000)


def busy(workload: Workload, folder: Path) -> dict:
    load = os.getloadavg()[0]
    if workload.method.startswith("pymoo"):
        rows = np.array(run_pymoo(slots=workload.slots, budget=workload.budget, mean=workload.mean))
    else:
        run_ours(folder / "busy", **workload._asdict())
        evaluations = mpp.load(folder / "busy/run").evaluations
        rows = np.array([[e.outputs[name] for name in ("f1", "f2", "began", "ended")] for e in evaluations])
    share = busy_share(rows[:, 2], rows[:, 3], workload.slots)
    print(f"{workload}: {share:.1%} busy, at a load of {load:.1f}", flush=True)
    return workload._asdict() | {"busy": share, "load": load, "quality": _quality(rows, workload.mean)}


def busy_share(began: np.ndarray, ended: np.ndarray, slots: int) -> float:
    """Return the slots' busy share from the start that first fills them all until the last start."""
    opens, closes = np.sort(began)[[slots - 1, -1]]
    worked = np.clip(ended, opens, closes) - np.clip(began, opens, closes)
    return float(worked.sum() / (slots * (closes - opens)))


def _quality(rows: np.ndarray, mean: float) -> list[list[float]]:
    """Return the share of the true hypervolume against the time since the first start in mean simulations."""
    true_front, elapsed = BENCHMARKS["zdt1"].front(), (rows[:, 3] - rows[:, 2].min()) / mean
    moments = np.geomspace(0.5, elapsed.max(), 40)
    return [[round(t, 3), round(hypervolume_share(rows[elapsed <= t, :2], true_front), 4)] for t in moments]


def throughput(folder: Path) -> dict:
    """Ours and the bare loop take turns, so that the machine's noise hits both."""
    rounds = []
    for index in range(RATE_ROUNDS):
        run_ours(
            folder / f"rate-{index}", method="paper", schedule="async", slots=RATE_SLOTS, budget=RATE_TASKS
        )
        finishes = [evaluation.finished for evaluation in mpp.load(folder / f"rate-{index}/run").evaluations]
        rounds.append((rate(finishes, RATE_SLOTS), bare_rate(slots=RATE_SLOTS, tasks=RATE_TASKS)))
        print("ours {:.0f}/s, bare {:.0f}/s".format(*rounds[-1]), flush=True)
    return {"slots": RATE_SLOTS, "tasks": RATE_TASKS, "rounds": rounds}


def growth(folder: Path) -> list[dict]:
    results = []
    for budget in SIZES:
        measured = run_ours(folder / str(budget), method="paper", schedule="async", slots=64, budget=budget)
        run = folder / str(budget) / "run"
        restore = statistics.median(restore_seconds(run, checkpoint=True) for _ in range(3))
        replay = restore_seconds(run, checkpoint=False)
        journal = (run / "journal.jsonl").stat().st_size / 2**20
        resume = statistics.median(resume_seconds(run) for _ in range(3))
        times = {"resume": resume, "restore": restore, "replay": replay}
        results.append({"budget": budget, **measured, **times, "journal": journal})
        print(results[-1], flush=True)
    return results
