"""Prints the figures of docs/background/insight.md. It takes about five minutes of one core.

python -m benchmarks.insight [indices] [noise] [coverage] [speed]
"""

import resource
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.guided.problems import MAIN
from benchmarks.guided.task import Task, at_least_zero, box, minimize, numbered
from benchmarks.insight.samples import ISHIGAMI, ISHIGAMI_INDICES, ishigami, optimised, sampled
from mpp_dist import Evaluation, Problem
from mpp_dist.insight.explanation import explanation
from mpp_dist.insight.models import fit_models
from mpp_dist.terminal import table
from tests.run.fabricate import fabricate

SEEDS, COVERAGE_SEEDS, FRESH_SEED = range(1, 11), (1, 2), 1000
SIZES = [(200, 6, 2, 1), (2000, 30, 2, 0), (2000, 30, 4, 8), (2000, 200, 2, 100)]
"""The results, variables, objectives and constraints of each timed run."""


def indices() -> None:
    found = [
        explanation(fit_models(ISHIGAMI, sampled(ISHIGAMI, ishigami, 200, seed)), optimised=False)
        for seed in SEEDS
    ]
    rows = []
    for name, known in ISHIGAMI_INDICES.items():
        values = np.array([each["outputs"]["y"]["sensitivity"][name] for each in found])
        figures = (known, values.min(), values.max(), np.abs(values - known).max())
        rows.append([name, *(f"{figure:.3f}" for figure in figures)])
    print(table(["variable", "known", "least", "greatest", "largest error"], rows))


def noise() -> None:
    problem, rows = Problem(box(*[(0, 1)] * 4)), []
    for count in (20, 50, 200):
        fits = []
        for seed in SEEDS:
            random = np.random.default_rng(FRESH_SEED + seed)
            evaluations = sampled(problem, lambda _, random=random: {"y": random.normal()}, count, seed)
            fits.append(fit_models(problem, evaluations).fits["y"])
        verdicts = dict(Counter(fit.quality for fit in fits))
        rows.append([count, f"{max(fit.r2 for fit in fits):.2f}", str(verdicts)])
    print(table(["results", "greatest R²", "verdicts"], rows))


def _covered(task: Task, evaluations: list[Evaluation]) -> list[float]:
    """Return, for each output, the share of fresh designs from the whole box that its interval holds."""
    fresh = [e for e in sampled(task.problem, task.simulate, 500, FRESH_SEED) if e.status == "ok"]
    models = fit_models(task.problem, evaluations, others=False)
    shares = []
    for name, (_, low, high) in models.intervals(models.data.points_of(fresh)).items():
        actual = np.array([evaluation.outputs[name] for evaluation in fresh])
        shares.append(float(np.mean((low <= actual) & (actual <= high))))
    return shares


def coverage() -> None:
    rows = []
    for task in MAIN:
        shares = [
            [_covered(task, source(task.problem, task.simulate, 100, seed)) for seed in COVERAGE_SEEDS]
            for source in (sampled, optimised)
        ]
        rows.append([task.title, *np.mean(shares, axis=(1, 2)), np.min(shares)])
    rows.append(["mean", *np.mean([row[1:3] for row in rows], axis=0), min(row[3] for row in rows)])
    header = ["problem", "sampled", "optimised", "worst output"]
    print(table(header, ([title, *(f"{share:.1%}" for share in shares)] for title, *shares in rows)))


def _cpu_seconds(*arguments: object) -> str:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "mpp_dist", *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return f"{after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime:.1f}"


def speed() -> None:
    rows = []
    for count, variables, objectives, limits in SIZES:
        problem = Problem(box(*[(0, 1)] * variables), minimize(objectives), at_least_zero(limits))
        weights = np.random.default_rng(1).normal(size=(objectives + limits, variables)) ** 3 / variables**0.5

        def simulate(design: dict, weights: np.ndarray = weights, split: int = objectives) -> dict:
            x = np.array(list(design.values())) - 0.5
            values = weights @ x + np.sin(weights[::-1] @ x**2) + 2
            return numbered(values[:split], values[split:])

        with tempfile.TemporaryDirectory() as folder:
            evaluations = sampled(problem, simulate, count, 1)
            run = fabricate(Path(folder), problem, [(e.design, e.outputs) for e in evaluations])
            commands = (["explain"], ["predict", "--like", 1], ["report"], ["report", "--no-models"])
            seconds = [_cpu_seconds(*command, run) for command in commands]
        rows.append([count, variables, objectives + limits, *seconds])
    print(table(["results", "variables", "outputs", "explain", "predict", "report", "--no-models"], rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (indices, noise, coverage, speed)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
            print(flush=True)
