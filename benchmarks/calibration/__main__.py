"""Prints the tables of docs/background/calibration.md. Name parts to run only those."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.calibration import more_wild
from benchmarks.calibration.solvers import Fit, dfo_ls, guided, scipy_rounds

FLOOR = 1.05
"""The noise floor is this many times the misfit of the true parameters. It was fixed beforehand."""
BUDGET, SLOTS, ROUNDS = 150, 8, 20
ONE_SLOT: dict[str, Callable[[Fit, int], float]] = {
    "`guided`": guided,
    "DFO-LS": dfo_ls,
    "DFO-LS, scaled to the bounds": lambda fit, seed: dfo_ls(fit, seed, scaling_within_bounds=True),
}


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def halves(solved: np.ndarray) -> str:
    return f"{solved.sum()} ({solved[::2].sum()} + {solved[1::2].sum()})"


def serial() -> None:
    fits = more_wild.problems(gradients=10)
    sizes = np.array([len(fit.lows) + 1 for fit in fits])
    row("solver", "solved within 5(n+1)", "within 10(n+1)", "not solved")
    for name, solve in ONE_SLOT.items():
        counts = np.array([solve(fit, 1) for fit in fits])
        missed = ", ".join(map(str, np.flatnonzero(np.isinf(counts)) + 1))
        row(name, halves(counts <= 5 * sizes), halves(counts <= 10 * sizes), missed)


def parallel() -> None:
    fits = [replace(fit, budget=ROUNDS) for fit in more_wild.problems(gradients=10)]
    ours = np.array([guided(fit, 1, SLOTS) for fit in fits])
    row("solver", "solved", "median rounds", "`guided` takes fewer", "as many", "more")
    row("`guided`", halves(np.isfinite(ours)), f"{np.median(ours):g}", "", "", "")
    for name, scale in (("`least_squares`", 1.0), ('`least_squares`, `x_scale="jac"`', "jac")):
        theirs = np.array([scipy_rounds(fit, SLOTS, x_scale=scale) for fit in fits])
        compared = map(halves, (ours < theirs, ours == theirs, ours > theirs))
        row(name, halves(np.isfinite(theirs)), f"{np.median(theirs):g}", *compared)


def to_the_floor(name: str, model: object, residuals_for: Callable, seeds: range, budget: int) -> None:
    """Print the simulations that each solver needs from no guess. `residuals_for` takes the seed."""
    fits = []
    for seed in seeds:
        residuals = residuals_for(seed)
        goal = FLOOR**2 * np.sum(residuals(model.TRUTH) ** 2)
        fits.append(Fit(name, residuals, model.LOWS, model.HIGHS, goal, budget))
    for solver, solve in ONE_SLOT.items():
        counts = [solve(fit, seed) for fit, seed in zip(fits, seeds, strict=True)]
        row(name, solver, f"{np.median(counts):g}", ", ".join(f"{count:g}" for count in counts))


def cell(seeds: range, budget: int) -> None:
    from benchmarks.calibration import battery

    def residuals_for(seed: int) -> Callable:
        noise = np.random.default_rng([seed, 0xCE11]).normal(0, battery.NOISE, len(battery.TIMES))
        measured = battery.simulate(battery.TRUTH) + noise
        return lambda logs: None if (volts := battery.simulate(logs)) is None else volts - measured

    to_the_floor("PyBaMM", battery, residuals_for, seeds, budget)


def loudspeaker(seeds: range, budget: int) -> None:
    from benchmarks.calibration import speaker

    to_the_floor("ngspice", speaker, lambda seed: speaker.residuals, seeds, budget)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="serial, parallel, pybamm or ngspice")
    parser.add_argument("--seeds", type=int, default=5, help="how many, for pybamm and ngspice")
    parser.add_argument("--budget", type=int, default=BUDGET, help="of each run of pybamm and ngspice")
    arguments = parser.parse_args()
    seeds = range(1, arguments.seeds + 1)
    parts = {
        "serial": serial,
        "parallel": parallel,
        "pybamm": lambda: cell(seeds, arguments.budget),
        "ngspice": lambda: loudspeaker(seeds, arguments.budget),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{', '.join(unknown)} is not a part; there are {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
