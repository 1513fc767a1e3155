"""Each of the paper's equations, against values worked out on paper. Eq. 13 is in tests/benchmarks."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.search.paper.dominance import (
    Prey,
    Scales,
    dominates,
    non_dominated,
    normalized_scales,
    raw_scales,
)
from mpp_dist.search.paper.evolution import blend, clip, mutation_size, reflect
from mpp_dist.search.paper.lattice import Lattice, lattice_shape
from mpp_dist.search.paper.predators import (
    StableStream,
    predator_count,
    predator_weights,
    section_at,
    weighted_sum,
)
from mpp_dist.search.paper.qualification import in_hypercube, kills, qualifies, window
from mpp_dist.search.strategy import TrialTable

RAW = Scales((0.0, 0.0), (1.0, 1.0), (1.0,))


def prey(f1, f2, violation=0):
    return Prey(0, (), (f1, f2), (violation,) if violation else ())


def seen_as(outputs, **constraints):
    problem = Problem({"x": {"min": 0, "max": 1}}, {"mass": "minimize", "lift": "maximize"}, constraints)
    table = TrialTable(problem, None)
    table.adopt(
        problem.evaluation(Trial(1, {"x": 0.5}), Outcome("ok", {"mass": 3.0, "lift": 7.0, **outputs}))
    )
    return Prey.of(table, 1), raw_scales(problem).violation(Prey.of(table, 1))


def test_eq_1_a_maximised_objective_is_negated():
    assert seen_as({})[0].costs == (3.0, -7.0)


def test_eq_2_violations_add_up_raw():
    limits = {
        "stress": {"max": 250},
        "hertz": {"min": 40},
        "slack": {"max": 9},
        "trim": {"equals": 1, "tolerance": 0.25},
    }
    assert seen_as({"stress": 260, "hertz": 37, "slack": 1, "trim": 2}, **limits)[1] == 10 + 3 + 0 + 0.75


def test_eq_2_a_scale_divides_its_violation():
    assert (
        seen_as({"stress": 260, "hertz": 37}, stress={"max": 250, "scale": 20}, hertz={"min": 40})[1] == 3.5
    )


@pytest.mark.parametrize(("trim", "violation"), [(-1, 0.75), (-0.25, 0), (0, 0), (0.25, 0), (1, 0.75)])
def test_eq_14_an_equality_is_met_only_within_its_tolerance_on_either_side(trim, violation):
    member, total = seen_as({"trim": trim}, trim={"equals": 0, "tolerance": 0.25})
    assert total == violation
    assert bool(member.violations) == bool(violation)


def test_a_violation_that_underflows_is_still_a_violation():
    assert dominates(prey(9, 9), prey(0, 0, 1e-300), Scales((0, 0), (1, 1), (1e200,)))


@pytest.mark.parametrize(
    ("size", "objectives", "count"), [(100, 2, 10), (100, 3, 15), (101, 2, 12), (4, 1, 1)]
)
def test_eq_3(size, objectives, count):
    assert predator_count(size, objectives) == count


def test_eq_4():
    assert weighted_sum([8, -4], 0, (0.25, 0.75)) == -1
    assert weighted_sum([8, -4], 2.5, (0.25, 0.75)) == 1.5


def test_eq_4_two_objectives_share_the_weights_evenly():
    assert predator_weights(5, 2, 1, 0, 0) == ((0, 1), (0.25, 0.75), (0.5, 0.5), (0.75, 0.25), (1, 0))


def test_eq_4_more_objectives_cover_the_simplex_evenly():
    weights = np.array(predator_weights(256, 3, 1, 0, 0))
    assert weights.min() >= 0
    assert weights.sum(axis=1) == approx(1)
    # Each corner triangle, where one weight is above a half, is a quarter of the simplex.
    assert (weights > 0.5).mean(axis=0) == approx(0.25, abs=0.01)


def test_normalised_objectives_run_from_0_to_1():
    problem = Problem({"x": {"min": 0, "max": 1}}, {"a": "minimize", "b": "minimize"})
    scales = normalized_scales(problem, [prey(1000, 5), prey(3000, 5), prey(-1000, 5)])
    assert scales.costs(prey(2000, 5)) == [0.75, 0]


@pytest.mark.parametrize(
    ("size", "columns", "expected"), [(100, 5, (20, 5)), (101, 5, (21, 5)), (4, 5, (2, 2)), (7, 5, (3, 3))]
)
def test_the_lattice_is_the_smallest_that_holds_the_prey(size, columns, expected):
    assert lattice_shape(size, columns) == expected


@pytest.mark.parametrize(
    ("cell", "corners"), [(0, (0, 1, 5, 6)), (4, (4, 0, 9, 5)), (11, (11, 12, 1, 2)), (14, (14, 10, 4, 0))]
)
def test_a_cell_wraps_round_the_torus(cell, corners):
    assert Lattice(5, [None] * 15, []).corners(cell) == corners


def test_eq_5_only_cells_within_one_visit_of_the_mean_are_taken():
    visits = [0, 1, 3, 4, 2, 2]  # The mean is 2.
    taken = {Lattice(3, [], visits.copy()).relocate(1, StableStream(seed))[0] for seed in range(200)}
    assert taken == {0, 1, 2, 4, 5}


def test_eq_5_keeps_the_visits_even():
    lattice = Lattice(5, [], [0] * 100)
    for generation in range(1000):
        lattice.relocate(10, StableStream(1, generation))
    assert sum(lattice.visits) == 10_000
    assert np.std(lattice.visits) < 3  # Free movement would give √100.


def test_eq_6():
    # u = 0, 0.25, 0.5, 1 gives γ = −0.5, 0, 0.5, 1.5.
    children = blend(np.full(4, 0.4), np.full(4, 0.6), np.array([0, 0.25, 0.5, 1]), alpha=0.5)
    assert children == approx([0.3, 0.4, 0.5, 0.7])


def test_eq_7_is_eq_8_without_beta():
    assert mutation_size(np.array([0.0625]), 0.5, 2) * math.sqrt(10) == approx(0.5)  # 1 − 0.0625^(1/4)


@pytest.mark.parametrize(
    ("uniform", "progress", "size"),
    [(0.3, 0, 0.7), (2**-8, 0.75, 0.5 * 0.177827941), (0.3, 1, 0), (1, 0.2, 0)],
)
def test_eq_8(uniform, progress, size):
    # At t/t_max = 0.75 the exponent is 0.25^1.5 = 1/8, and β = 10^−0.75.
    assert mutation_size(np.array([uniform]), progress, 1.5) == approx(size)


def test_leaving_the_bounds():
    points = np.array([-1.25, -0.25, 0.5, 1.25, 2.25])
    assert clip(points).tolist() == [0, 0, 0.5, 1, 1]
    assert reflect(points).tolist() == [0.75, 0.25, 0.5, 0.75, 0.25]


def test_eq_9_the_window_shrinks_tenfold():
    assert [window(t, 0.01) for t in (0, 0.5, 1)] == approx([0.01, 0.00316227766, 0.001])


@pytest.mark.parametrize(
    ("child", "other", "inside"),
    [
        ((100.9, 50.4), (100, 50), True),
        ((101.1, 50.4), (100, 50), False),
        ((100.9, 50.6), (100, 50), False),
        ((99.005, 50), (100, 50), False),  # The side follows the lesser value: 0.99005.
        ((-100.9, 0), (-100, 0), True),
        ((-102, 0), (-100, 0), False),
        ((0, 0), (0, 0), True),
        ((1e-9, 0), (0, 0), False),
    ],
)
def test_eq_9(child, other, inside):
    assert in_hypercube(child, other, 0.01) == inside


@pytest.mark.parametrize(
    ("child", "qualified"),
    [
        (prey(3, 2), True),
        (prey(0.5, 11), False),  # No stronger than the victim.
        (prey(5, 5), False),  # As strong as the victim, and dominated.
        (prey(2.5, 4.5), False),  # Dominated by (2, 4).
        (prey(1.99, 3.99), False),  # In the hypercube of (2, 4).
        (prey(1.9, 3.99), True),
        (prey(0, 0, violation=0.1), False),  # Dominated by any feasible prey.
    ],
)
def test_the_three_criteria(child, qualified):
    others = [prey(1, 6), prey(2, 4), prey(6, 1)]
    assert qualifies(child, prey(5, 5), others, (0.5, 0.5), RAW, 0.01) == qualified


def test_a_lesser_violation_is_outside_the_hypercube():
    others = [prey(1, 1, violation=2)] * 3
    assert qualifies(prey(1, 1, violation=1), others[0], others, (0.5, 0.5), RAW, 0.01)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (prey(1, 1), prey(1, 2), True),
        (prey(1, 1), prey(1, 1), False),
        (prey(1, 3), prey(2, 2), False),
        (prey(9, 9), prey(1, 1, 0.1), True),
        (prey(1, 1, 0.1), prey(9, 9), False),
        (prey(9, 9, 1), prey(1, 1, 2), True),
        (prey(1, 1, 2), prey(9, 9, 2), False),
    ],
)
def test_constraint_dominance(first, second, expected):
    assert dominates(first, second, RAW) == expected


@given(st.lists(st.builds(prey, st.integers(0, 3), st.integers(0, 3), st.integers(0, 2)), max_size=12))
def test_the_non_dominated_are_those_that_no_other_dominates(members):
    expected = [m for m in members if not any(dominates(other, m, RAW) for other in members)]
    assert non_dominated(members, RAW) == expected


def test_eq_10():
    # Two predators and three sections: sevenths.
    firsts = [weights for section in (1, 2, 3) for weights in predator_weights(2, 2, 1, section, 3)]
    assert np.array(firsts) * 7 == approx(np.array([(1, 6), (2, 5), (3, 4), (4, 3), (5, 2), (6, 1)]))


def test_sections_and_the_global_iteration_share_the_budget_evenly():
    assert [section_at(spent, 100, 3) for spent in (0, 24, 25, 49, 50, 75, 99, 100)] == [
        0,
        0,
        1,
        1,
        2,
        3,
        3,
        3,
    ]
    assert section_at(99, 100, 0) == 0


@pytest.mark.parametrize(
    ("section", "favoured", "limits"),
    [(1, 0, (0.15, 0.3)), (2, 0, (0.45, 0.6)), (3, 1, (0.15, 0.3)), (4, 1, (0.45, 0.6)), (6, 2, (0.45, 0.6))],
)
def test_eq_11(section, favoured, limits):
    # Two predators, three objectives and six sections: w_kmax is 1/5 to 4/5 of 0.75.
    weights = np.array([predator_weights(2, 3, seed, section, 6) for seed in range(60)])
    assert weights.min() >= 0
    assert weights.sum(axis=2) == approx(1)
    reached = (1 - weights[:, :, favoured]).max(axis=0) / limits
    assert (reached > 0.93).all()
    assert (reached <= 1).all()


def test_eq_12():
    assert [kills(elites) for elites in range(5)] == [2, 1, 1, 0, 0]


def test_draws_that_a_replay_repeats_never_change():
    """Old run directories rest on these values."""
    assert StableStream(7, "relocate", 3).sample(list(range(10)), 4) == [2, 0, 3, 7]
    assert predator_weights(2, 3, 7, 0, 0)[1] == (
        0.11722814571112394,
        0.49797894060611725,
        0.3847929136827588,
    )


def test_a_sample_is_fair():
    orders = [tuple(StableStream(seed).sample([0, 1, 2], 3)) for seed in range(1200)]
    assert all(150 < orders.count(order) < 250 for order in itertools.permutations(range(3)))
