"""Draws the three fronts."""

from pathlib import Path

import matplotlib
import moocore
import numpy as np

from benchmarks.su2.runs import POPULATION, SEED, STUDY, History

STYLES = (("#0b5fa5", "o", 2.2), ("#e69f00", "s", 1.2), ("#d55e00", "^", 1.2))
COUNTS = 1e4
"""Aerodynamicists give a drag coefficient in counts of 0.0001."""


def front(history: History) -> np.ndarray:
    """Return the costs of the feasible non-dominated results, from the least drag."""
    problem = STUDY.problem
    costs = np.array([problem.cost_vector(o) for o in history if o and problem.is_feasible(o)]).reshape(-1, 2)
    return np.unique(moocore.filter_dominated(costs), axis=0) if len(costs) else costs


def draw_fronts(fronts: dict[str, np.ndarray], path: Path) -> None:
    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, panel = pyplot.subplots(figsize=(7.5, 4.8), layout="constrained")
    for (label, costs), (colour, marker, width) in zip(fronts.items(), STYLES, strict=True):
        drag, area = COUNTS * costs[:, 0], -costs[:, 1]
        panel.step(drag, area, where="post", color=colour, marker=marker, ms=4, lw=width, label=label)
    panel.set_xlabel("drag (counts); less is better")
    panel.set_ylabel("section area (chord²); more is better")
    panel.set_title(
        "SU2, inviscid, Mach 0.76, 2°, 20 bumps, lift at least 0.4\n"
        f"Seed {SEED}, one simulation at a time. Our defaults; pymoo's with a population of {POPULATION}.",
        fontsize=10,
    )
    figure.legend(loc="outside lower center", ncols=len(fronts), frameon=False)
    panel.grid(alpha=0.25)
    figure.savefig(path, dpi=100)
    pyplot.close(figure)
