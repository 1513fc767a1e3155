"""Checks the chances on the limit states of `uqtestfuns`, against plain sampling of the true functions.

python -m benchmarks.scatter.tails [NAME ...] [--seeds 11]
"""

import argparse

import numpy as np
import uqtestfuns
from scipy.special import ndtr, ndtri

from benchmarks.scatter.__main__ import run
from benchmarks.scatter.problems import ScatterTask
from mpp_dist import Problem
from mpp_dist.surrogate.uncertainty.chances import scatter_effects

SEEN = (
    "RSCircularBar",
    "RSQuadratic",
    "ConvexFailDomain",
    "CantileverBeam2D",
    "RSCircularPipeCrack",
    "GaytonHat",
    "HyperSphere",
    "FourBranch",
    "RSDampedOscillator",
)
TUNING = ("Borehole", "WingWeight", "OTLCircuit", "Friedman6D", "Ishigami", "DampedOscillator")
HELD_OUT = ("RSSpeedReducerShaft", "UndampedOscillator", "Flood", "Piston", "RobotArm", "Sulfur")
"""These were chosen before the intervals were calibrated, and were not run until that was final."""
BUDGET, PARTS = 60, 2**22
RISK = 0.005
"""A function that is no limit state gets an upper limit which this share of the parts break."""


def _uncertain(marginal) -> dict | None:
    """Return the entry of `[uncertain]`, or None if there is no such distribution."""
    centre, width = marginal.parameters[:2]
    if marginal.distribution == "normal":
        return {"mean": centre, "scatter": width}
    if marginal.distribution == "uniform":
        return {"mean": (centre + width) / 2, "scatter": {"uniform": (width - centre) / 2}}
    if marginal.distribution == "lognormal":
        mean = np.exp(centre + width**2 / 2)
        return {"mean": mean, "scatter": {"lognormal": mean * np.expm1(width**2) ** 0.5}}
    return None


def limit_state(name: str) -> ScatterTask:
    """Return a search for the least reinforcement that gives the function's own reliability, which is 0."""
    function = getattr(uqtestfuns, name)()
    marginals, rng = function.prob_input.marginals, np.random.default_rng(0)
    # The simulation makes any other distribution from a standard normal input.
    uncertain = {f"u{n}": _uncertain(each) or {"mean": 0, "scatter": 1} for n, each in enumerate(marginals)}

    def values(*inputs: np.ndarray) -> np.ndarray:
        pairs = zip(marginals, map(np.atleast_1d, inputs), strict=True)
        return function(np.column_stack([x if _uncertain(each) else each.icdf(ndtr(x)) for each, x in pairs]))

    scatters = Problem({"x": {"min": 0, "max": 1}}, uncertain=uncertain).scatters
    found = values(
        *(each.value_at(uncertain[u]["mean"], rng.standard_normal(PARTS)) for u, each in scatters.items())
    )
    is_limit_state = name in SEEN or name.startswith("RS")
    sign, limit = (1, 0) if is_limit_state else (-1, np.quantile(found, 1 - RISK))
    risk, size = (sign * (found - limit) < 0).mean(), found.std()

    def simulate(extra: float, **inputs: float) -> dict[str, float]:
        return {"cost": extra, "margin": sign * (values(*inputs.values())[0] - limit) + size * extra}

    limits = {"margin": {"min": 0, "probability": 1 - risk}}
    problem = Problem({"extra": {"min": -1, "max": 2}}, {"cost": "minimize"}, limits, uncertain=uncertain)
    return ScatterTask(problem, simulate, BUDGET)


def check(task: ScatterTask, seed: int) -> str:
    """Return the true β with no reinforcement, the estimate and its interval, as cells of a table."""
    problem = task.problem
    (effects,) = scatter_effects(problem, run(task, seed).evaluations, [problem.design({"extra": 0})])
    value, low, high, supported = effects["margin"].chance
    interval = f"{ndtri(low):.2f} to {ndtri(high):.2f}{'' if supported else ', unsupported'}"
    return f"{ndtri(problem.constraints['margin'].probability):.2f} | {ndtri(value):.2f} | {interval}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*SEEN, *HELD_OUT], metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[11])
    arguments = parser.parse_args()
    for name in arguments.names:
        task = limit_state(name)
        for seed in arguments.seeds:
            print(f"| {name} | {len(task.problem.uncertain)} | {seed} | {check(task, seed)} |", flush=True)


if __name__ == "__main__":
    main()
