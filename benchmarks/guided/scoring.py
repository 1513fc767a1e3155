"""The score: the hypervolume of all feasible evaluations, as a share of the true front's.

Costs are scaled to the true front's ideal and nadir, and the reference point is 1.1. Where no formula gives
the front, it is the best known: long NSGA-II runs, with their designs polished by SLSQP.
"""

import functools
import json
from dataclasses import asdict, dataclass

import moocore
import numpy as np
from scipy.optimize import minimize

from benchmarks.guided.actuators import BEST_KNOWN
from benchmarks.guided.peers import nsga2
from benchmarks.guided.records import RESULTS
from benchmarks.guided.task import Task
from mpp_dist.evaluation import Design
from mpp_dist.problem import Real

REFERENCE_POINT = 1.1
POLISHED = 400


@dataclass(frozen=True)
class ReferenceFront:
    ideal: list[float]
    nadir: list[float]
    volume: float

    def score(self, costs: np.ndarray) -> float:
        """Rows of NaN, which stand for infeasible and failed designs, add nothing."""
        scaled = (costs[~np.isnan(costs[:, 0])] - self.ideal) / np.subtract(self.nadir, self.ideal)
        return moocore.hypervolume(scaled, ref=REFERENCE_POINT) / self.volume if len(scaled) else 0.0


@functools.cache
def _known() -> dict[str, dict]:
    path = RESULTS / "fronts.json"
    return json.loads(path.read_text()) if path.exists() else {}


def reference_front(task: Task) -> ReferenceFront:
    if task.name in BEST_KNOWN:
        return ReferenceFront(*BEST_KNOWN[task.name])
    known = _known()
    if task.name not in known:
        front = moocore.filter_dominated(task.front() if task.front else best_known_front(task))
        unit = ReferenceFront(front.min(axis=0).tolist(), front.max(axis=0).tolist(), 1.0)
        known[task.name] = asdict(unit) | {"volume": unit.score(front)}
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in known.items())
        (RESULTS / "fronts.json").write_text(f"{{\n{lines}\n}}\n")
    return ReferenceFront(**known[task.name])


def best_known_front(task: Task) -> np.ndarray:
    simulated = [pair for seed in (101, 102) for pair in nsga2(task, 15_000, seed, 150)]
    costs = task.feasible_costs([outputs for _, outputs in simulated])
    rows = np.flatnonzero(~np.isnan(costs[:, 0]))
    rows = rows[moocore.is_nondominated(costs[rows])]
    if not any(isinstance(variable, Real) for variable in task.problem.variables.values()):
        return costs[rows]
    rows = rows[np.argsort(costs[rows, 0])]
    span = np.ptp(costs[rows], axis=0)
    count = len(span)

    def polished(row: int, anchor: np.ndarray, direction: np.ndarray) -> list[float]:
        return _polish(task, simulated[row][0], anchor, direction, span)

    # Each end of the front: one objective must fall, and the others are free to rise.
    ends = [
        polished(row, costs[row] + 100 * span * (1 - axis), axis)
        for axis in np.eye(count)
        for row in rows[np.argsort(costs[rows] @ axis)[:10]]
    ]
    found = np.vstack([costs[rows], ends])
    found = moocore.filter_dominated(found[~np.isnan(found[:, 0])])
    if count == 2:
        # Even steps along the chord between the ends, which also covers what NSGA-II didn't reach.
        span = np.ptp(found, axis=0)
        anchors = np.linspace(found[found[:, 0].argmin()], found[found[:, 1].argmin()], POLISHED)
        starts = [rows[np.abs((costs[rows] - anchor) / span @ [1, -1]).argmin()] for anchor in anchors]
    else:
        starts = rows[np.linspace(0, len(rows) - 1, POLISHED).astype(int)]
        anchors = costs[starts]
    inner = [polished(row, anchor, np.ones(count)) for row, anchor in zip(starts, anchors, strict=True)]
    found = np.vstack([found, inner])
    found = found[~np.isnan(found[:, 0])]
    # A design that gains a rounding error in one objective for a great loss in another is no true end.
    scaled = found / span
    return found[moocore.is_nondominated(scaled + 1e-4 * scaled.sum(axis=1, keepdims=True))]


def _polish(
    task: Task, start: Design, anchor: np.ndarray, direction: np.ndarray, span: np.ndarray
) -> list[float]:
    """Return the costs of the design, near `start`, that gets farthest below `anchor` along `direction`."""
    reals = {name: v for name, v in task.problem.variables.items() if isinstance(v, Real)}
    low, high = np.array([(v.min, v.max) for v in reals.values()]).T

    def outputs(z: np.ndarray) -> dict:
        return task.simulate(start | dict(zip(reals, low + z[:-1].clip(0, 1) * (high - low), strict=True)))

    def margins(z: np.ndarray) -> np.ndarray:
        seen = outputs(z)
        reach = z[-1] * direction - (task.costs(seen) - anchor) / span
        return np.concatenate([reach, -1e-7 - np.array(task.breaches(seen))])

    result = minimize(
        lambda z: z[-1] + 1e-4 * np.sum(task.costs(outputs(z)) / span),
        np.append((np.array([start[name] for name in reals]) - low) / (high - low), 0),
        method="SLSQP",
        bounds=[(0, 1)] * len(reals) + [(None, None)],
        constraints={"type": "ineq", "fun": margins},
        options={"maxiter": 60, "ftol": 1e-9},
    )
    return task.feasible_costs([outputs(result.x)])[0]
