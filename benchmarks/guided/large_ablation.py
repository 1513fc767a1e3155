"""Guided search on large problems, with one part taken out at a time."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

from benchmarks.guided.large_runs import TASKS
from benchmarks.guided.runs import Contender, guided
from mpp_dist.search.guided import effort
from mpp_dist.search.guided.large import box_chooser, even_designs, trust_region
from mpp_dist.surrogate import features, grouping

BUDGET = 150
SCORED_AT = (100, 150)
SEEDS = (11, 12, 13)
"""These are not the comparison's seeds, because the ablation decides which parts are kept."""


def _tasks(*names):
    return [task for task in TASKS if task.name in names]


def _variant(name, title, patcher=nullcontext):
    run = partial(guided, effort="normal")
    return Contender(f"large-ablation-{name}", title, run, BUDGET, SEEDS, patcher, search="large")


def _setting(module, **values):
    return partial(patch.multiple, module, **values)


def _without_switches():
    start = trust_region.TrustRegionSearch.__init__

    def start_without_categories(self, *arguments):
        start(self, *arguments)
        self._categories = ()

    return patch.object(trust_region.TrustRegionSearch, "__init__", start_without_categories)


_ACTUATORS, _FAMILIES = _tasks("cs1", "ct1"), _tasks("tower", "network", "reactor")
_MIXED = _tasks("cs1", "ct1", "network")
_NO_DARING = _setting(trust_region.TrustRegionSearch, _daring=lambda *_: 0.0)
_NO_MEMORY = _setting(box_chooser, VISIT_RADIUS=1e-12, LEAST_END_CHANCE=box_chooser.MOST_END_CHANCE)
_ONE_CLIMB = _setting(effort, NORMAL=replace(effort.NORMAL, climbs=1))

WHOLE = _variant("none", "nothing")
VARIANTS = [
    (_variant("margins", "distant reference points", _setting(box_chooser, MOST_MARGIN=1.0)), _MIXED),
    (_variant("memory", "avoiding stalled ends and gaps", _NO_MEMORY), _MIXED),
    (_variant("daring", "daring", _NO_DARING), _MIXED),
    (_variant("rival", "a second, competing climb", _ONE_CLIMB), _MIXED),
    (_variant("switches", "climbs with a changed choice", _without_switches), _ACTUATORS),
    (_variant("kicks", "kicks", _setting(trust_region, KICK_CHANCE=0)), _ACTUATORS),
    (_variant("even", "even designs", _setting(even_designs, COUNT=0)), _FAMILIES),
    (_variant("smooth", "climbs along cosines", _setting(trust_region, SMOOTH_CHANCE=0)), _FAMILIES),
    (_variant("families", "families as a whole", _setting(features, _LEAST_FAMILY=10**6)), _FAMILIES),
    (_variant("trend", "each output's own trend", _setting(grouping, MOST_TERMS=0)), _FAMILIES),
]
"""Each variant, and the problems on which its part is at work."""
RUNS = [(WHOLE, _tasks("cs1", "ct1", "tower", "network", "reactor")), *VARIANTS]
