"""Guided search with one part taken out at a time."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import Contender, guided
from mpp_dist.search.guided import acquisition, effort, global_search, guide, spacing
from mpp_dist.surrogate import fitting, hyperparameters, warps
from mpp_dist.surrogate.features import Features

BUDGET = 100
TASKS = MAIN + AWKWARD
SEEDS = (11, 12, 13, 14, 15)
"""These are not the comparison's seeds, because the ablation decides which parts are kept."""


def without_parts(*parts: int):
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


def without_lattice():
    """The guide is told of no hunt, so the elites stand in for the locality's prey."""
    choose = guide.Guide.__call__
    no_hunt = partial(replace, weights=(), locality=[])
    return patch.object(guide.Guide, "__call__", lambda self, given: choose(self, no_hunt(given)))


def without_pending():
    def unaware(surrogates, known, pending, *rest):
        return acquisition.Acquisition(surrogates, known, pending[:0], *rest)

    return patch.object(global_search, "Acquisition", unaware)


def without_failure_model():
    return patch.object(fitting.FailureClassifier, "log_success", lambda self, points: np.zeros(len(points)))


def _plain_warp(values):
    return {warps.PLAIN: warps.warps_for(values)[warps.PLAIN]}


def _variant(name, title, patcher=nullcontext, **options):
    return Contender(f"ablation-{name}", title, partial(guided, **options), BUDGET, SEEDS, patcher)


WHOLE = _variant("none", "nothing")
SERIAL = [
    _variant("model", "the model: plain hunts", partial(patch.object, guide, "LEAST_RESULTS", np.inf)),
    _variant(
        "trend",
        "linear and quadratic trends",
        partial(without_parts, hyperparameters.LINEAR, hyperparameters.SQUARES, hyperparameters.PRODUCTS),
    ),
    _variant("kinks", "the additive rough part", partial(without_parts, hyperparameters.KINKS)),
    _variant(
        "warps", "warps of the outputs", partial(patch.object, hyperparameters, "warps_for", _plain_warp)
    ),
    _variant("powers", "powers of the variables", without_powers),
    _variant("broods", "later rounds of candidates", partial(with_effort, rounds=effort.NORMAL.rounds[:1])),
    _variant(
        "polish", "polishing", partial(patch.object, global_search, "polish", lambda child, *_: child[None])
    ),
    _variant("ends", "far reference points", partial(patch.object, acquisition, "MARGINS", (0.1,))),
    _variant("spacing", "planning the last designs", partial(patch.object, spacing, "MOST_PARTS", 0)),
    _variant("floors", "floors under the costs", partial(patch.object, acquisition, "FLOOR_CHANCE", 0)),
    _variant("lattice", "the lattice and its predators", without_lattice),
]

PAIRS = [
    *((variant, WHOLE, TASKS) for variant in SERIAL),
    (
        _variant("pending", "counting pending trials, on 16 slots", without_pending, slots=16),
        _variant("none-16-slots", "nothing", slots=16),
        TASKS,
    ),
    (
        _variant("failures", "the model of failures, where some fail", without_failure_model),
        WHOLE,
        [task for task in TASKS if task.can_fail],
    ),
]
"""Each variant, the whole method to compare it with, and the problems."""
