"""Runs a problem with or without its coarse level."""

import heapq
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from benchmarks.fidelities.problems import Simulation, TwoLevels
from mpp_dist import Optimizer, Problem

COARSE_COST, MIDDLE_COST = 0.1, 0.3


def optimize(
    problem: Problem,
    levels: Mapping[str, tuple[float, Simulation]],
    budget: int,
    seed: int,
    slots: int = 1,
    **settings: Any,
) -> dict:
    """Run with each level's cost and simulation, on a simulated clock, and return a record of the run.

    Its `front` has a row for each design that was on the front when it came: the cost so far, and its costs.
    """
    if len(levels) > 1:
        problem = Problem(**problem.as_table(), fidelities={k: {"cost": v[0]} for k, v in levels.items()})
    optimizer, durations = (
        Optimizer(problem, budget=budget, seed=seed, **settings),
        np.random.default_rng(seed),
    )
    running, order, seconds, now = [], [], [], 0.0
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model failed")
        while True:
            while len(running) < slots:
                began = time.process_time()
                if (trial := optimizer.ask()) is None:
                    break
                seconds.append(time.process_time() - began)
                ends = now + problem.level_cost(trial.fidelity) * durations.lognormal(0, 0.3)
                heapq.heappush(running, (ends, trial.id, trial))
            if not running:
                break
            now, _, trial = heapq.heappop(running)
            order.append(trial.id)
            if (outputs := levels[trial.fidelity or "fine"][1](trial.design)) is None:
                optimizer.fail(trial.id)
            else:
                optimizer.tell(trial.id, outputs)

    evaluations, front, spent = {each.id: each for each in optimizer.evaluations}, [], 0.0
    for each in map(evaluations.get, order):
        spent += each.cost
        if each.feasible:
            costs = [float(f"{cost:.8g}") for cost in problem.cost_vector(each.outputs)]
            if not any(np.less_equal(row[1:], costs).all() for row in front):
                front.append([round(spent, 4), *costs])
    coarse = sum(each.coarse for each in evaluations.values())
    times = [round(figure, 3) for figure in (np.mean(seconds), max(seconds))]
    return {"coarse": coarse, "fine": len(order) - coarse, "seconds": times, "front": front}


def with_levels(task: TwoLevels, budget: int, seed: int, cost: float = COARSE_COST, **options: Any) -> dict:
    return optimize(
        task.problem, {"coarse": (cost, task.coarse), "fine": (1, task.fine)}, budget, seed, **options
    )


def with_three_levels(task: TwoLevels, middle: Simulation, budget: int, seed: int) -> dict:
    levels = {"coarse": (COARSE_COST, task.coarse), "middle": (MIDDLE_COST, middle), "fine": (1, task.fine)}
    return optimize(task.problem, levels, budget, seed)


def fine_alone(task: TwoLevels, budget: int, seed: int, **options: Any) -> dict:
    return optimize(task.problem, {"fine": (1, task.fine)}, budget, seed, **options)
