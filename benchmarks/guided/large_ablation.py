"""Guided search on large problems, with one part taken out at a time."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

from benchmarks.guided.large_runs import TASKS
from benchmarks.guided.runs import Contender, guided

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


WHOLE = _variant("none", "nothing")
VARIANTS = []
"""Each variant, and the problems on which its part is at work."""
RUNS = [(WHOLE, _tasks("cs1", "ct1", "tower", "network", "reactor")), *VARIANTS]
