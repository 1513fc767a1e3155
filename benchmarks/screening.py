"""Measures what a screen gains: the score at equal cost with and without it, on paired seeds.

Each problem gets a limit on its first objective, at the median of random designs. Both runs of a pair have
that limit. In one, a design that breaks it costs a tenth and gives that output alone. Every range is a 95%
interval from the differences between the pairs.
"""

import argparse
import time
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.compare import mean_and_margin
from benchmarks.guided.large import LARGE
from benchmarks.guided.problems import MAIN
from benchmarks.guided.scoring import reference_front
from benchmarks.guided.task import Task
from mpp_dist.evaluation import Evaluation, Outcome
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Space
from mpp_dist.search import Search
from mpp_dist.search_settings import SearchSettings

SCREEN_COST = 0.1
RANDOM_DESIGNS = 1001


@dataclass(frozen=True)
class Case:
    method: str
    problem: str
    budget: int
    seeds: int


CASES = [
    Case("guided", "welded", 30, 20),
    Case("guided", "truss", 30, 20),
    Case("guided", "network", 60, 12),
    *(Case("paper", name, 1000, 20) for name in ("welded", "truss", "network")),
]


def with_median_limit(task: Task) -> Task:
    """Return the task with a limit on its first objective that half of all random designs break."""
    problem, space = task.problem, Space(task.problem)
    name = problem.output_names[0]
    keys = space.decode(np.random.default_rng(0).random((RANDOM_DESIGNS, len(space.names))))
    median = float(np.median([task.simulate(space.design(key))[name] for key in keys]))
    constraints = problem.constraints | {name: {"max": median}}
    return replace(task, problem=Problem(problem.variables, problem.objectives, constraints))


def optimize(task: Task, method: str, budget: int, seed: int, *, screen: bool) -> list[Evaluation]:
    """Run the search on one slot until its budget is spent."""
    problem, name = task.problem, task.problem.output_names[0]
    search, evaluations = Search(problem, SearchSettings(method=method), budget=budget, seed=seed), []
    while step := search.ask():
        if step.trial is not None:
            outcome = Outcome("ok", outputs := task.simulate(step.trial.design))
            if screen and problem.constraints[name].margin(outputs[name]) < 0:
                outcome = Outcome("screened", {name: outputs[name]}, cost=SCREEN_COST)
            evaluations.append(problem.evaluation(step.trial, outcome))
            search.tell(evaluations[-1])
    if search.model_error is not None:
        raise search.model_error
    return evaluations


def score_at(task: Task, evaluations: list[Evaluation], cost: float) -> float:
    """Return the score of the evaluations that `cost` pays for, against the front without the new limit."""
    paid = np.cumsum([each.cost for each in evaluations]) <= cost + 1e-9
    feasible = [each for each, is_paid in zip(evaluations, paid, strict=True) if is_paid and each.feasible]
    return reference_front(task).score(task.problem.costs(feasible))


def row(case: Case, first_seed: int) -> str:
    task = with_median_limit(next(each for each in MAIN + LARGE if each.name == case.problem))
    plain, screened = (
        [optimize(task, case.method, case.budget, first_seed + n, screen=screen) for n in range(case.seeds)]
        for screen in (False, True)
    )
    cells = [case.method, case.problem, str(case.budget), str(case.seeds)]
    for cost in (case.budget / 2, case.budget):
        before, after = (np.array([score_at(task, run, cost) for run in runs]) for runs in (plain, screened))
        change, margin = mean_and_margin([after - before])
        cells += [f"{before.mean():.3f}", f"{change:+.3f} ± {margin:.3f}"]
    late = [each.status == "screened" for run in screened for each in run[len(run) // 2 :]]
    return f"| {' | '.join(cells)} | {np.mean(late):.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.screening", description=__doc__)
    parser.add_argument("--only", nargs="+", default=[], help="measure these methods and problems only")
    parser.add_argument("--first-seed", type=int, default=1, help="choose another for fresh seeds")
    parser.add_argument("--seeds", type=int, choices=range(2, 101), metavar="N", help="seeds for each case")
    options = parser.parse_args()
    print(
        "| method | problem | budget | seeds | score at half, no screen | change with it "
        "| score at the end, no screen | change with it | screened in the later half |"
    )
    print("|---|---|" + "---:|" * 7)
    methods = {case.method for case in CASES} & set(options.only)
    problems = set(options.only) - methods
    for case in CASES:
        if case.method in (methods or [case.method]) and case.problem in (problems or [case.problem]):
            print(row(replace(case, seeds=options.seeds or case.seeds), options.first_seed), flush=True)
    print(f"\nThat took {time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
