"""Compares a formula of outputs with its value as a plain output, and with limits on its terms.

Usage: python -m benchmarks.formulas.composite [SEEDS] [PROBLEM ...]
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import moocore
import numpy as np

from benchmarks.compare import mean_and_margin
from benchmarks.guided.large import LARGE, ZONES, reactor
from benchmarks.guided.scoring import ReferenceFront
from benchmarks.guided.task import Task
from mpp_dist import Problem
from mpp_dist.evaluation import Design, Outputs

LINKS, REACH = 30, 0.01
TIMES = np.linspace(0, 6, 400)


@dataclass(frozen=True)
class Case:
    """`terms` are constraints on the outputs that imply the problem's own, if there are any such."""

    name: str
    problem: Problem
    simulate: Callable[[Design], Outputs]
    budget: int
    terms: dict[str, Any] | None = None

    def judged(self, design: Design) -> Outputs:
        outputs = self.simulate(design)
        return outputs | self.problem.computed(design, outputs)

    def arms(self) -> dict[str, Task]:
        table = self.problem.variables, self.problem.objectives
        arms = {
            "formula": Task("", "", self.problem, self.simulate),
            "value": Task("", "", Problem(*table, self.problem.constraints), self.judged),
        }
        return arms | (
            {"terms": Task("", "", Problem(*table, self.terms), self.simulate)} if self.terms else {}
        )


def zones(design: Design) -> Outputs:
    (unmade, waste), cases = reactor(np.array(list(design.values())))
    temperature, unreacted = cases.max(axis=0).reshape(2, ZONES).tolist()
    return {"unmade": unmade, "waste": waste, "temperature": temperature, "unreacted": unreacted}


def arm(design: Design) -> Outputs:
    """A planar arm of length 1, whose tip must meet a point on a carriage."""
    bends = np.array(design["bend"])
    angles = np.cumsum(bends)
    x, y = np.cumsum(np.cos(angles)) / LINKS, np.cumsum(np.sin(angles)) / LINKS
    return {
        "strain": float(bends**2 @ np.linspace(2, 1, LINKS)),
        "moment": float(x.mean()),
        "dx": float(x[-1] - 0.55 - 0.1 * design["carriage"]),
        "dy": float(y[-1] - 0.5 - 0.1 * design["carriage"] ** 2),
    }


def plate(design: Design) -> Outputs:
    """Five supports under a load, of which the worst stressed counts."""
    sizes = np.array(design["size"])
    shares = sizes**0.5 * [1, 1.6, 0.7, 1.3, 2.1] + 0.3 * np.roll(sizes, 1)
    return {"mass": float(sizes @ [1, 2, 1.5, 1, 0.7]), "stress": (shares / shares.sum() / sizes).tolist()}


def ringing(design: Design) -> Outputs:
    """A damped oscillator's step response. Its damper and its spring cost money."""
    gain, rate, frequency, lag = (design[name] for name in ("gain", "rate", "frequency", "lag"))
    response = gain * (1 - np.exp(-rate * TIMES) * np.cos(frequency * TIMES)) * (1 - np.exp(-TIMES / lag))
    return {"t": TIMES.tolist(), "y": response.tolist(), "price": rate + 0.3 * frequency**2 + 0.2 / lag}


def cases() -> list[Case]:
    known = next(task for task in LARGE if task.name == "reactor").problem
    caps = {"unmade": known.constraints["unmade"]}
    lists = {"temperature": {"max": 355, "count": ZONES}, "unreacted": {"max": 0.12, "count": ZONES}}
    hottest = Problem(
        known.variables,
        known.objectives,
        caps | {"hottest": {"max": 355}, "richest": {"max": 0.12}},
        formulas={"hottest": "max(temperature)", "richest": "max(unreacted)"},
    )
    reaching = Problem(
        {"bend": {"min": -0.2, "max": 0.3, "count": LINKS}, "carriage": {"min": -1, "max": 1}},
        {"strain": "minimize", "moment": "minimize"},
        {"miss": {"max": REACH}},
        formulas={"miss": "hypot(dx, dy)"},
    )
    square = {"min": -REACH / 2**0.5, "max": REACH / 2**0.5}
    supports = Problem(
        {"size": {"min": 0.2, "max": 3, "count": 5}},
        {"mass": "minimize", "worst": "minimize"},
        formulas={"worst": "max(stress)"},
    )
    truth = ringing({"gain": 1.2, "rate": 0.8, "frequency": 2.5, "lag": 0.3})["y"]
    measured = {"x": TIMES, "y": truth + np.random.default_rng(0).normal(0, 0.01, len(TIMES))}
    bounds = {"gain": (0.5, 2), "rate": (0.2, 2), "frequency": (1, 4), "lag": (0.1, 1)}
    fitting = Problem(
        {name: {"min": low, "max": high} for name, (low, high) in bounds.items()},
        {"misfit": "minimize", "price": "minimize"},
        curves={"misfit": {"x": "t", "y": "y", "measured": measured}},
    )
    return [
        Case("reactor", hottest, zones, 60, caps | lists),
        Case("arm", reaching, arm, 100, {"dx": square, "dy": square}),
        Case("supports", supports, plate, 40),
        Case("ringing", fitting, ringing, 40),
    ]


def measure(case: Case, seeds: range) -> None:
    """Print each arm's score, as a share of the hypervolume of all runs together."""
    costs, seconds = {}, {}
    for name, task in case.arms().items():
        began, costs[name] = time.process_time(), []
        for seed in seeds:
            designs: list[Design] = []

            def simulate(design: Design, task: Task = task, designs: list[Design] = designs) -> Outputs:
                designs.append(design)
                return task.simulate(design)

            Task("", "", task.problem, simulate).optimize(case.budget, seed)
            costs[name].append(case.arms()["formula"].feasible_costs(list(map(case.judged, designs))))
        seconds[name] = (time.process_time() - began) / len(seeds) / case.budget
    found = np.vstack([run for runs in costs.values() for run in runs])
    front = moocore.filter_dominated(found[~np.isnan(found[:, 0])])
    ends = front.min(axis=0).tolist(), front.max(axis=0).tolist()
    reference = ReferenceFront(*ends, ReferenceFront(*ends, 1.0).score(front))
    scores = {name: np.array(list(map(reference.score, runs))) for name, runs in costs.items()}
    for name, runs in costs.items():
        lead, margin = mean_and_margin([scores["formula"] - scores[name]])
        is_same = np.array_equal(runs, costs["formula"], equal_nan=True)
        change = "none, same results" if is_same else f"{lead:+.3f} ± {margin:.3f}"
        print(
            f"{case.name:<9}{name:<8} score {scores[name].mean():.3f}, "
            f"formula's lead {change}, "
            f"{np.isnan(runs)[:, :, 0].mean():.0%} infeasible, {1000 * seconds[name]:.0f} ms a proposal",
            flush=True,
        )


if __name__ == "__main__":
    count, *names = sys.argv[1:] or ["6"]
    for each in cases():
        if not names or each.name in names:
            measure(each, range(1, int(count) + 1))
