"""Runs each problem with its algebraic limits modelled and declared, and rewrites the page's table."""

import re
import sys
from pathlib import Path

import moocore
import numpy as np

from benchmarks.formulas.problems import COMPARISONS, Comparison
from benchmarks.guided.scoring import ReferenceFront
from mpp_dist import Optimizer, Problem

PAGE = Path(__file__).parents[2] / "docs/background/formulas.md"
BUDGET, SEEDS = 100, range(1, 9)


def run(comparison: Comparison, problem: Problem, seed: int) -> tuple[np.ndarray, int]:
    """Return each simulation's costs, as `feasible_costs` does, and how many broke an algebraic limit."""
    task, optimizer = comparison.task, Optimizer(problem, budget=BUDGET, seed=seed)
    broken_limit, history, broken = comparison.declared.broken_limit, [], 0
    while not optimizer.done:
        trial = optimizer.ask()
        history.append(task.simulate(trial.design))
        broken += broken_limit(trial.design) is not None
        optimizer.tell(trial.id, {name: history[-1][name] for name in problem.required_outputs})
    return task.feasible_costs(history), broken


def row(comparison: Comparison) -> str:
    problems = comparison.task.problem, comparison.declared
    arms = [[run(comparison, problem, seed) for seed in SEEDS] for problem in problems]
    found = np.vstack([costs for arm in arms for costs, _ in arm])
    front = moocore.filter_dominated(found[~np.isnan(found[:, 0])])
    ends = front.min(axis=0).tolist(), front.max(axis=0).tolist()
    reference = ReferenceFront(*ends, ReferenceFront(*ends, 1.0).score(front))
    modelled, declared = (
        np.mean(
            [[reference.score(costs[: count + 1]) for count in range(BUDGET)] for costs, _ in arm], axis=0
        )
        for arm in arms
    )
    cells = [
        comparison.task.title,
        len(comparison.declared.flat.variables),
        len(comparison.declared.exact_names),
    ]
    cells += [" / ".join(f"{np.mean([broken for _, broken in arm]):.0f}" for arm in arms)]
    for spent in (BUDGET // 4, BUDGET):
        reached = np.flatnonzero(declared >= max(modelled[spent - 1], 1e-9)) + 1
        ratio = f"{reached[0]} ({reached[0] / spent:.2f})" if len(reached) else "not reached"
        cells += [f"{modelled[spent - 1]:.3f} / {declared[spent - 1]:.3f}", ratio]
    print(line := f"| {' | '.join(map(str, cells))} |", flush=True)
    return line


def main(names: list[str]) -> None:
    """Measure the named problems, or all."""
    for comparison in (each for each in COMPARISONS if not names or each.task.name in names):
        line, pattern = row(comparison), rf"^\| {re.escape(comparison.task.title)} \| \d.*$"
        PAGE.write_text(re.sub(pattern, line, PAGE.read_text(), flags=re.MULTILINE))


if __name__ == "__main__":
    main(sys.argv[1:])
