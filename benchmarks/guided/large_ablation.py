"""The parts of guided search on large problems, and how to take each out."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.guided.ablation import Ablation, Part
from benchmarks.guided.large_runs import TASKS
from benchmarks.guided.runs import guided
from mpp_dist.search.guided import effort
from mpp_dist.search.guided.large import box_chooser, climb, even_designs, trust_region
from mpp_dist.search.guided.large.switches import Switches
from mpp_dist.surrogate import features
from mpp_dist.surrogate.grouped import active_directions, grouping


def _part(name, title, problems, owner, *, alone=False, **values):
    """Return a part that is taken out by giving its `owner`, a module or a class, these `values`."""
    tasks = [task for task in TASKS if task.name in problems]
    return Part(name, title, partial(patch.multiple, owner, **values), tasks, alone)


def _ablation(name, budget, parts, slots=1):
    run = partial(guided, effort="normal", slots=slots)
    return Ablation(name, name, run, budget, search="large", parts=parts)


def _no_switches(self, *_):
    self.possible = False


_ACTUATORS, _FAMILIES, _MIXED = ("cs1", "ct2"), ("network", "reactor"), ("cs1", "ct2", "network")
_FORGETFUL = {"VISIT_RADIUS": 1e-12, "LEAST_END_CHANCE": box_chooser.MOST_END_CHANCE}

SERIAL = _ablation(
    "large-ablation",
    200,
    [
        _part("margins", "distant reference points", _MIXED, box_chooser, MOST_MARGIN=1.0),
        _part("memory", "avoiding stalled ends and gaps", _MIXED, box_chooser, **_FORGETFUL),
        _part("daring", "daring", _MIXED, trust_region.TrustRegionSearch, _daring=lambda *_: 0.0),
        _part("pull", "the pull away from the bounds", _MIXED, climb, PULL=0),
        _part("rival", "a second, competing climb", _MIXED, effort, NORMAL=replace(effort.NORMAL, climbs=1)),
        _part("switches", "changing a choice", _ACTUATORS, Switches, __init__=_no_switches),
        _part("directions", "active directions", _ACTUATORS, active_directions, LEAST_RESULTS=np.inf),
        _part("families", "families as a whole", _FAMILIES, features, _LEAST_FAMILY=10**6, alone=True),
        _part("smooth", "climbs along cosines", _FAMILIES, trust_region, SMOOTH_CHANCE=0),
        _part("even", "even designs, which those climbs need", _FAMILIES, even_designs, COUNT=0, alone=True),
        _part("trend", "each output's own trend", ["tower"], grouping, MOST_TERMS=0),
    ],
)
RARELY_FEASIBLE = _ablation(
    "large-ablation-300",
    300,
    [
        _part("kicks", "kicks, at 300", ["cs3"], trust_region, KICK_CHANCE=0),
        _part("shrink", "shrinking trust regions, at 300", ["cs3"], trust_region, LEAST_SHRINK=1),
    ],
)
PARALLEL = _ablation(
    "large-ablation-32-slots",
    200,
    [_part("spare", "an even start, on 32 slots", _FAMILIES, even_designs, SPARE_CHANCE=0)],
    slots=32,
)
ABLATIONS = [SERIAL, RARELY_FEASIBLE, PARALLEL]
