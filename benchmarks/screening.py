"""Measures what a screen gains: the score at equal cost with and without it, on paired seeds.

One output of each problem gets its limit at the median of random designs. Both runs of a pair have that
limit. In one, a design that breaks it costs a tenth and gives that output alone. Every range is a 95%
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
    """`screen` is the name of the screened output, or the start of the names of several."""

    method: str
    problem: str
    screen: str
    budget: int
    seeds: int


CASES = [
    Case("guided", "welded", "cost", 30, 12),
    Case("guided", "truss", "weight", 30, 12),
    Case("guided", "network", "cost", 60, 8),
    Case("guided", "truss", "stress", 30, 40),
    Case("guided", "kursawe", "f2", 30, 12),
    Case("guided", "reactor", "temperature", 60, 6),
    Case("paper", "welded", "cost", 1000, 20),
    Case("paper", "truss", "weight", 1000, 20),
    Case("paper", "network", "cost", 1000, 12),
    Case("paper", "truss", "stress", 1000, 20),
]


def with_median_limit(case: Case) -> tuple[Task, list[str]]:
    """Return the task with a limit that half of all random designs break, and the outputs that have it."""
    task = next(each for each in MAIN + LARGE if each.name == case.problem)
    problem, space = task.problem, Space(task.problem)
    names = [name for name in problem.output_names if name.startswith(case.screen)]
    keys = space.decode(np.random.default_rng(0).random((RANDOM_DESIGNS, len(space.names))))
    results = (task.simulate(space.design(key)) for key in keys)
    median = float(np.median([max(outputs[name] for name in names) for outputs in results]))
    constraints = problem.constraints | {name: {"max": median} for name in names}
    return replace(task, problem=Problem(problem.variables, problem.objectives, constraints)), names


def optimize(task: Task, case: Case, seed: int, screen: list[str]) -> list[Evaluation]:
    """Run the search on one slot until its budget is spent, with a screen on these outputs."""
    problem, evaluations = task.problem, []
    search = Search(problem, SearchSettings(method=case.method), budget=case.budget, seed=seed)
    while step := search.ask():
        if step.trial is not None:
            outcome = Outcome("ok", task.simulate(step.trial.design))
            if problem.breaks_a_limit(early := {name: outcome.outputs[name] for name in screen}):
                outcome = Outcome("screened", early, cost=SCREEN_COST)
            evaluations.append(problem.evaluation(step.trial, outcome))
            search.tell(evaluations[-1])
    if search.model_error is not None:
        raise search.model_error
    return evaluations


def score_at(task: Task, evaluations: list[Evaluation], cost: float) -> float:
    """Return the score of the evaluations that `cost` pays for, against the usual front of the problem."""
    paid = np.cumsum([each.cost for each in evaluations]) <= cost + 1e-9
    feasible = [each for each, is_paid in zip(evaluations, paid, strict=True) if is_paid and each.feasible]
    return reference_front(task).score(task.problem.costs(feasible))


def row(case: Case, first_seed: int) -> str:
    task, names = with_median_limit(case)
    seeds = range(first_seed, first_seed + case.seeds)
    plain, screened = ([optimize(task, case, seed, screen) for seed in seeds] for screen in ([], names))
    cells = [case.method, case.problem, case.screen, str(case.budget), str(case.seeds)]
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
        "| method | problem | screen | budget | seeds | score at half, no screen | change with it "
        "| score at the end, no screen | change with it | screened in the later half |"
    )
    print("|---|---|---|" + "---:|" * 7)
    methods = {case.method for case in CASES} & set(options.only)
    problems = set(options.only) - methods
    for case in CASES:
        if case.method in (methods or [case.method]) and case.problem in (problems or [case.problem]):
            print(row(replace(case, seeds=options.seeds or case.seeds), options.first_seed), flush=True)
    print(f"\nThat took {time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
