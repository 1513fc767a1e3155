"""Makes the runs that the records lack, and prints the tables of docs/background/fidelities.md.

Name some of `ARMS` to run only those, or `tables` to run none. To measure an arm again, remove its file.
"""

import sys
from collections.abc import Callable, Sequence

import moocore
import numpy as np

from benchmarks.fidelities import peer
from benchmarks.fidelities.problems import HELD_OUT, MIDDLE_MESHES, TUNING, cell
from benchmarks.fidelities.runs import fine_alone, with_levels, with_three_levels
from benchmarks.guided import records
from benchmarks.guided.scoring import ReferenceFront

TASKS = {task.name: task for task in TUNING + HELD_OUT}
PEER_TASKS = peer.TUNING + peer.HELD_OUT
SEEDS = range(11, 16)
"""Tuning uses the seeds 1 to 3."""
BUDGET, LONG, SHORT = 40, 120, 30

ARMS: dict[str, tuple[Sequence[str], Callable[[str, int], dict]]] = {
    "levels": (list(TASKS), lambda name, seed: with_levels(TASKS[name], BUDGET, seed)),
    "fine-long": (list(TASKS), lambda name, seed: fine_alone(TASKS[name], LONG, seed)),
    "misled": (list(TASKS), lambda name, seed: with_levels(TASKS[name].misleading(), BUDGET, seed)),
    "fine-short": (list(TASKS), lambda name, seed: fine_alone(TASKS[name], SHORT, seed)),
    "three-levels": (
        list(MIDDLE_MESHES),
        lambda name, seed: with_three_levels(TASKS[name], MIDDLE_MESHES[name], BUDGET, seed),
    ),
    "cell": (["SPMe", "SPM"], lambda model, seed: with_levels(cell(model), BUDGET, seed)),
    "cell-fine": (["DFN"], lambda model, seed: fine_alone(cell(model), BUDGET, seed)),
    "single": (PEER_TASKS, peer.ours),
    "mfsego": (PEER_TASKS, peer.mfsego),
}


def measure(arm: str) -> None:
    (names, run), found = ARMS[arm], records.load(f"fidelities-{arm}")
    for seed, name in ((seed, name) for seed in SEEDS for name in names if f"{name} {seed}" not in found):
        found[f"{name} {seed}"] = run(name, seed)
        records.save(f"fidelities-{arm}", found)
        print(f"{arm}, {name}, seed {seed}", file=sys.stderr)


def runs(arm: str, name: str) -> list[dict]:
    return [run for key, run in records.load(f"fidelities-{arm}").items() if key.split()[0] == name]


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |")


def thinned(front: np.ndarray, count: int) -> np.ndarray:
    """Return `count` designs of a front, by dropping the one that adds least again and again."""
    beyond = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
    while len(front) > count:
        front = np.delete(front, moocore.hv_contributions(front, ref=beyond).argmin(), axis=0)
    return front


def fronts_table(name: str) -> float:
    """Print a problem's row, and return the cost at which fine simulations alone match the levels."""
    arms = ("levels", "fine-long", "misled", "fine-short")
    fronts = {
        arm: [np.reshape(run["front"], (-1, 3)) for run in runs(arm, name)] for arm in (*arms, "three-levels")
    }
    best = moocore.filter_dominated(np.vstack([front for arm in arms for front in fronts[arm]])[:, 1:])
    ends = best.min(axis=0).tolist(), best.max(axis=0).tolist()
    reference = ReferenceFront(*ends, ReferenceFront(*ends, 1.0).score(best))

    def score(arm: str, cost: float = LONG) -> float:
        return float(np.median([reference.score(front[front[:, 0] <= cost, 1:]) for front in fronts[arm]]))

    ours = score("levels")
    matched = next((cost for cost in range(LONG + 1) if score("fine-long", cost) >= ours), np.inf)
    coarse, fine = (int(np.median([run[key] for run in runs("levels", name)])) for key in ("coarse", "fine"))
    row(
        TASKS[name].title,
        len(TASKS[name].problem.flat.variables),
        f"{coarse} + {fine}",
        f"{ours:.3f} ({reference.score(thinned(best, fine)):.3f})",
        f"{score('fine-long', BUDGET):.3f} / {score('fine-long'):.3f}",
        f"{matched} ({matched / BUDGET:.2f})" if matched <= LONG else f"over {LONG}",
        f"{score('misled'):.3f} / {score('fine-short'):.3f}",
        f"{score('three-levels'):.3f}" if name in MIDDLE_MESHES else "",
    )
    return matched


def least(run: dict, cost: float) -> float:
    return min((value for spent, value in run["front"] if spent <= cost), default=np.inf)


def reached(run: dict, target: float) -> float:
    return next((spent for spent, value in run["front"] if value <= target), np.inf)


def solved_cells(seeds: list[dict], target: float) -> str:
    """Return the cost at which each run reached the target, and the median of their best values."""
    costs = ", ".join(f"{reached(run, target):.1f}".replace("inf", "–") for run in seeds)
    return f"{costs} | {np.median([least(run, np.inf) for run in seeds]):.4g}"


def tables() -> None:
    print("Median cost to match:", np.median(list(map(fronts_table, TASKS))))
    seconds = np.array([run["seconds"] for name in TASKS for run in runs("levels", name)])
    print(f"CPU seconds of a proposal: mean {seconds[:, 0].mean():.3f}, most {seconds[:, 1].max():.2f}")
    cells = {"SPMe": runs("cell", "SPMe"), "SPM": runs("cell", "SPM"), "none": runs("cell-fine", "DFN")}
    floor = min(least(run, BUDGET) for each in cells.values() for run in each)
    for name, each in cells.items():
        misfits = (1000 * np.median([least(run, cost) for run in each]) for cost in (10, 20, SHORT, BUDGET))
        row(
            name,
            *(f"{misfit:.2f}" for misfit in misfits),
            np.median([reached(r, 1.02 * floor) for r in each]),
        )
    for name in PEER_TASKS:
        target = peer.target(name)
        row(name, f"{target:.4g}", *(solved_cells(runs(arm, name), target) for arm in ("single", "mfsego")))
    for arm in ARMS:
        print(arm, records.measured_at(f"fidelities-{arm}"))


if __name__ == "__main__":
    for arm in sys.argv[1:] or [*ARMS, "tables"]:
        tables() if arm == "tables" else measure(arm)
