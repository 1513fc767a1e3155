"""The parts of guided search on small problems, and how to take each out."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.guided.ablation import Ablation, Part
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import guided
from mpp_dist.search.guided import acquisition, effort, global_search, guide, spacing
from mpp_dist.surrogate import fitting, hyperparameters, warps
from mpp_dist.surrogate.features import Features

BUDGET = 100
TASKS = MAIN + AWKWARD
FAILING = [task for task in TASKS if task.can_fail]


def without_covariances(*parts: int):
    """Hold these parts of the covariance at their least weight."""

    class Reduced(hyperparameters.NegativeLogPosterior):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            for part in parts:
                self.bounds[part] = (self.bounds[part][0],) * 2

    return patch.object(hyperparameters, "NegativeLogPosterior", Reduced)


def with_effort(**changes):
    return patch.object(effort, "NORMAL", replace(effort.NORMAL, **changes))


def without_powers():
    bends = Features.bends
    return patch.object(Features, "bends", lambda self, powers: bends(self, self.declared_powers))


@contextmanager
def with_lattice():
    """Breed a quarter of the first candidates from the hunt's four prey, which the search itself ignores."""
    search, prey = global_search.GlobalSearch.__call__, []

    def hunting(self, given, *rest):
        prey[:] = [one.key for one in given.locality]
        return search(self, given, *rest)

    class FromPrey(global_search.CandidateGenerator):
        def initial(self, mates, *rest):
            return super().initial(self._space.encode(prey) if prey else mates, *rest)

    with (
        patch.object(global_search.GlobalSearch, "__call__", hunting),
        patch.object(global_search, "CandidateGenerator", FromPrey),
    ):
        yield


def without_pending():
    def unaware(surrogates, known, pending, *rest):
        return acquisition.Acquisition(surrogates, known, pending[:0], *rest)

    return patch.object(global_search, "Acquisition", unaware)


def without_failure_model():
    return patch.object(fitting.FailureClassifier, "log_success", lambda self, points: np.zeros(len(points)))


def _plain_warp(values):
    return {warps.PLAIN: warps.warps_for(values)[warps.PLAIN]}


_TRENDS = hyperparameters.LINEAR, hyperparameters.SQUARES, hyperparameters.PRODUCTS


def _part(name, title, remove, *arguments, alone=False, **keywords):
    return Part(name, title, partial(remove, *arguments, **keywords), TASKS, alone)


_PARTS = [
    _part("model", "the model: plain hunts", patch.object, guide, "LEAST_RESULTS", np.inf, alone=True),
    _part("ends", "far reference points", patch.object, acquisition, "MARGINS", (0.1,), alone=True),
    _part("trend", "linear and quadratic trends", without_covariances, *_TRENDS),
    _part("kinks", "the additive rough part", without_covariances, hyperparameters.KINKS),
    _part("warps", "warps of the outputs", patch.object, hyperparameters, "warps_for", _plain_warp),
    _part("powers", "powers of the variables", without_powers),
    _part("broods", "later rounds of candidates", with_effort, rounds=effort.NORMAL.rounds[:1]),
    _part("polish", "polishing", patch.object, global_search, "polish", lambda child, *_: child[None]),
    _part("spacing", "planning the last designs", patch.object, spacing, "MOST_PARTS", 0),
    _part("floors", "floors under the costs", patch.object, acquisition, "FLOOR_CHANCE", 0),
    _part("lattice", "breeding from the front, and not from the lattice", with_lattice),
    Part("failures", "the model of failures", without_failure_model, FAILING, alone=True),
]
SERIAL = Ablation("ablation", "one slot", guided, BUDGET, parts=_PARTS)
PARALLEL = Ablation(
    "ablation-16-slots",
    "16 slots",
    partial(guided, slots=16),
    BUDGET,
    parts=[_part("pending", "counting pending trials, on 16 slots", without_pending)],
)
ABLATIONS = [SERIAL, PARALLEL]
