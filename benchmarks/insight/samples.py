"""Evaluations for the models to learn from, and Ishigami's function, whose indices are known."""

import math
from collections.abc import Callable

from scipy.stats import qmc

from mpp_dist import Evaluation, Optimizer, Problem, Trial
from mpp_dist.evaluation import Design, Outcome, Outputs
from mpp_dist.problem.space import Space

Simulate = Callable[[Design], Outputs | None]

ISHIGAMI = Problem({name: {"min": -math.pi, "max": math.pi} for name in ("a", "b", "c", "idle")})
_OF_A, _OF_B, _OF_BOTH = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, math.pi**8 * 8 / 22_500
ISHIGAMI_INDICES = {
    name: part / (_OF_A + _OF_B + _OF_BOTH)
    for name, part in {"a": _OF_A + _OF_BOTH, "b": _OF_B, "c": _OF_BOTH, "idle": 0}.items()
}


def ishigami(design: Design) -> Outputs:
    return {"y": math.sin(design["a"]) * (1 + design["c"] ** 4 / 10) + 7 * math.sin(design["b"]) ** 2}


def sampled(problem: Problem, simulate: Simulate, count: int, seed: int) -> list[Evaluation]:
    """Evaluate a Latin hypercube."""
    space = Space(problem)
    keys = space.decode(qmc.LatinHypercube(len(space.names), rng=seed).random(count))
    evaluations = []
    for number, design in enumerate(map(space.design, keys), 1):
        outputs = simulate(design)
        outcome = Outcome("ok", outputs) if outputs else Outcome("failed", reason="diverged")
        evaluations.append(problem.evaluation(Trial(number, design), outcome))
    return evaluations


def optimised(problem: Problem, simulate: Simulate, count: int, seed: int) -> list[Evaluation]:
    optimizer = Optimizer(problem, budget=count, seed=seed)
    while trial := optimizer.ask():
        if outputs := simulate(trial.design):
            optimizer.tell(trial.id, outputs)
        else:
            optimizer.fail(trial.id)
    return list(optimizer.evaluations)
