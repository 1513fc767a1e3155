"""The planning of a front's last designs."""

import numpy as np
import pytest

from mpp_dist.search.guided.acquisition import placeholders


def line(positions):
    return np.column_stack([positions, np.subtract(1, positions)])


def filled(positions, count, rng):
    """Add designs one at a time, each in the middle of the widest gap that the placeholders leave."""
    positions = list(positions)
    for to_come in range(count, 0, -1):
        taken = np.sort([*positions, *placeholders(line(positions), to_come, rng)[:, 0]])
        widest = np.diff(taken).argmax()
        positions.append(taken[widest : widest + 2].mean())
    return np.sort(positions)


@pytest.mark.parametrize("count", range(1, 7))
@pytest.mark.parametrize("seed", range(3))
def test_the_designs_of_one_gap_end_up_evenly_spaced(count, seed):
    assert filled([0, 1], count, np.random.default_rng(seed)) == pytest.approx(np.linspace(0, 1, count + 2))


def test_a_break_in_the_front_does_not_take_every_design():
    front = line([0, 0.01, 0.02, 0.03, 0.97, 0.98, 0.99, 1])
    reserved = placeholders(front, 20, np.random.default_rng(1))[:, 0]
    assert (np.abs(reserved - 0.5) > 0.47).sum() == 6


@pytest.mark.parametrize(
    ("front", "to_come"),
    [(line([0, 1]), 0), (line([0, 1]), -3), (line([0.5]), 2), (line([0.5, 0.5]), 2), (np.eye(3), 2)],
    ids=["no budget", "more pending than to come", "one design", "equal costs", "three objectives"],
)
def test_nothing_is_reserved_where_there_is_nothing_to_plan(front, to_come):
    assert placeholders(front, to_come, np.random.default_rng(1)).shape == (0, front.shape[1])
