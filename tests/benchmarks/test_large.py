"""The large problems obey their physics."""

import numpy as np
import pytest

from benchmarks.guided import large
from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.large_runs import TASKS
from benchmarks.guided.problems import MAIN
from mpp_dist.surrogate.fitting import is_large


def test_the_page_calls_a_problem_large_when_the_search_does():
    assert all(is_large(task.problem) for task in TASKS)
    assert not any(is_large(task.problem) for task in MAIN + AWKWARD + HELD_OUT)


def test_twice_the_steel_halves_the_towers_sway_and_stresses_and_quarters_its_buckling():
    areas = np.random.default_rng(0).uniform(2, 30, 126)
    (costs, uses), (heavier, lower) = large.tower(areas), large.tower(2 * areas)
    assert heavier / costs == pytest.approx([2, 0.5])
    assert lower == pytest.approx(uses * np.repeat([0.5, 0.5, 0.25], 3)[:, None])


def test_the_networks_heads_drive_flows_that_meet_every_demand():
    incidence, sources, lengths, ground, demands = large._network()
    diameters = np.random.default_rng(0).uniform(80, 600, 73)
    drops = (large.network(diameters)[1] + ground) @ incidence.T + sources
    speeds = 0.849 * 120 * (diameters / 4000) ** 0.63 * (np.abs(drops) / lengths) ** 0.54
    flows = np.sign(drops) * speeds * np.pi * (diameters / 2000) ** 2
    assert -flows @ incidence == pytest.approx(demands, abs=1e-3)


def test_the_reactor_makes_no_more_than_its_feed_allows():
    unmade, waste = large.reactor(np.repeat([350, 0.01], large.ZONES))[0]
    assert 0.25 < 1 - unmade + waste <= 0.01 * large.ZONES
