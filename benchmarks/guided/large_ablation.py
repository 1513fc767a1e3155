"""Guided search on large problems, with one part taken out at a time."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.guided.large_runs import TASKS
from benchmarks.guided.runs import Contender, guided
from mpp_dist.search.guided import effort
from mpp_dist.search.guided.large import box_chooser, box_gain, even_designs, trust_region
from mpp_dist.search.guided.large.switches import Switches
from mpp_dist.surrogate import features
from mpp_dist.surrogate.grouped import active_directions, grouping

BUDGET = 150
SEEDS = (11, 12, 13, 14, 15)
"""These are not the comparison's seeds, because the ablation decides which parts are kept."""


def _tasks(*names):
    return [task for task in TASKS if task.name in names]


def _variant(name, title, patcher=nullcontext, budget=BUDGET, slots=1):
    run = partial(guided, effort="normal", slots=slots)
    return Contender(f"large-ablation-{name}", title, run, budget, SEEDS, patcher, search="large")


def _setting(module, **values):
    return partial(patch.multiple, module, **values)


def _no_switches(self, *_):
    self.possible = False


_ACTUATORS, _FAMILIES, _MIXED = _tasks("cs1", "ct1"), _tasks("network", "reactor"), _tasks("cs1", "network")
_NO_DARING = _setting(trust_region.TrustRegionSearch, _daring=lambda *_: 0.0)
_NO_MEMORY = _setting(box_chooser, VISIT_RADIUS=1e-12, LEAST_END_CHANCE=box_chooser.MOST_END_CHANCE)
_ONE_CLIMB = _setting(effort, NORMAL=replace(effort.NORMAL, climbs=1))
_NO_DIRECTIONS = _setting(active_directions, LEAST_RESULTS=np.inf)

WHOLE = _variant("none", "nothing")
_VARIANTS = [
    (_variant("margins", "distant reference points", _setting(box_chooser, MOST_MARGIN=1.0)), _MIXED),
    (_variant("memory", "avoiding stalled ends and gaps", _NO_MEMORY), _MIXED),
    (_variant("daring", "daring", _NO_DARING), _MIXED),
    (_variant("pull", "the pull away from the bounds", _setting(box_gain, PULL=0)), _ACTUATORS),
    (_variant("rival", "a second, competing climb", _ONE_CLIMB), _MIXED),
    (_variant("switches", "changing a choice", _setting(Switches, __init__=_no_switches)), _ACTUATORS),
    (_variant("kicks", "kicks", _setting(trust_region, KICK_CHANCE=0)), _ACTUATORS),
    (_variant("directions", "active directions", _NO_DIRECTIONS), _tasks("ct1")),
    (_variant("even", "even designs", _setting(even_designs, COUNT=0)), _FAMILIES),
    (_variant("smooth", "climbs along cosines", _setting(trust_region, SMOOTH_CHANCE=0)), _FAMILIES),
    (_variant("families", "families as a whole", _setting(features, _LEAST_FAMILY=10**6)), _FAMILIES),
    (_variant("trend", "each output's own trend", _setting(grouping, MOST_TERMS=0)), _tasks("tower")),
]
PAIRS = [
    *((variant, WHOLE, tasks) for variant, tasks in _VARIANTS),
    (
        _variant("shrink", "shrinking trust regions, at 300", _setting(trust_region, LEAST_SHRINK=1), 300),
        _variant("none-300", "nothing", budget=300),
        _tasks("cs3"),
    ),
    (
        _variant("spare", "an even start on 32 slots", _setting(even_designs, SPARE_CHANCE=0), slots=32),
        _variant("none-32-slots", "nothing", slots=32),
        _FAMILIES,
    ),
]
"""The search without a part, the search with it, and the problems on which that part is at work."""
RUNS = [(contender, tasks) for *pair, tasks in PAIRS for contender in pair]
