import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.evaluation import round_real
from mpp_dist.problem import Choice, Integer, Problem, Real
from mpp_dist.problem.space import Space
from mpp_dist.search.paper.evolution import Evolution
from mpp_dist.search_settings import SearchSettings

AWKWARD = [
    Real(0, 1),
    Real(-5, 5),
    Real(-1e299, 1e299),
    Real(1e-300, 3e-300),
    Real(1e6, 1e6 + 1),
    Real(1 / 3, 2 / 3),
    Real(1.23456789012e-5, 1000),
    Real(2e11, 7e14),
    Real(1e-6, 1e-2, scale="log"),
    Real(1e-30, 1e30, scale="log"),
    Integer(-3, 4),
    Integer(1, 10**6, scale="log"),
    Integer(0, 2**40),
    Choice(["steel", 2.5, True]),
    Choice(["only"]),
]


def space_of(*variables):
    return Space(Problem({f"x{n}": variable for n, variable in enumerate(variables)}, {"f": "minimize"}))


SPACE = space_of(*AWKWARD)


@given(st.floats(-0.5, 1.5), st.integers(0, 1000))
def test_any_point_decodes_to_a_design_that_survives_the_round_trip(coordinate, seed):
    points = np.random.default_rng(seed).random((8, len(AWKWARD)))
    points[0] = coordinate
    keys = SPACE.decode(points)
    for key in keys:
        assert SPACE.fault(SPACE.design(key)) is None
        for value, variable in zip(key, AWKWARD, strict=True):
            if isinstance(variable, Real):
                assert type(value) is float
                assert repr(value) == repr(round_real(value))
            elif isinstance(variable, Integer):
                assert type(value) is int
    assert SPACE.decode(SPACE.encode(keys)) == keys
    assert (SPACE.snap(points) == SPACE.encode(keys)).all()


def test_the_cube_s_corners_are_the_bounds():
    space = space_of(Real(1e-6, 1e-2, scale="log"), Real(1 / 3, 2 / 3), Integer(1, 9, scale="log"))
    assert space.decode(np.array([[0.0] * 3, [1.0] * 3])) == [
        (1e-6, 0.333333333334, 1),
        (1e-2, 0.666666666666, 9),
    ]


def test_a_log_scale_gives_each_decade_the_same_room():
    space = space_of(Real(1e-6, 1e-2, scale="log"), Integer(1, 20_000, scale="log"))
    assert space.decode(np.array([[0.5, 0.5]])) == [(1e-4, 100)]


def test_integers_and_choices_get_equal_shares():
    space = space_of(Integer(0, 3), Choice(["a", "cd"]))
    keys = space.decode(np.tile((np.arange(400)[:, None] + 0.5) / 400, 2))
    assert Counter(key[0] for key in keys) == dict.fromkeys(range(4), 100)
    assert Counter(key[1] for key in keys) == {"a": 200, "cd": 200}


def test_a_finite_space_numbers_each_design_once():
    space = space_of(Integer(-1, 1), Choice(["a", "b"]))
    assert sorted(map(space.nth, range(space.size))) == list(itertools.product([-1, 0, 1], "ab"))
    assert space_of(Integer(-1, 1), Real(0, 1)).size is None


def children(space, first, second, progress=0.0, **settings):
    parents = [np.tile(space.encode([key]), (3000, 1)) for key in (first, second)]
    evolution = Evolution(space, SearchSettings(**settings))
    return space.decode(evolution.children(*parents, progress, np.random.default_rng(1)))


def test_choices_are_inherited_and_never_blended():
    space = space_of(Choice(list("abcde")))
    counts = Counter(children(space, ("a",), ("e",), mutation_probability=0))
    assert set(counts) == {("a",), ("e",)}
    assert counts["a",] == pytest.approx(1500, rel=0.1)


def test_a_mutated_choice_is_any_other_alike():
    counts = Counter(children(space_of(Choice(list("abcde"))), ("b",), ("b",), 0.9, mutation_probability=1))
    assert [counts[letter,] for letter in "abcde"] == pytest.approx([750, 0, 750, 750, 750], rel=0.1)


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("value", [1, 2, 17, 30])
def test_a_mutated_integer_always_changes(scale, value):
    bred = children(space_of(Integer(1, 30, scale=scale)), (value,), (value,), 0.999, mutation_probability=1)
    assert (value,) not in bred
    assert sum(abs(child - value) == 1 for (child,) in bred) > 1200


def test_the_mutation_probability_is_per_variable():
    bred = np.array(children(space_of(*[Real(0, 1)] * 10), (0.5,) * 10, (0.5,) * 10))
    assert (bred != 0.5).mean() == pytest.approx(0.05, rel=0.1)
    assert (bred == 0.5).all(axis=1).mean() == pytest.approx(0.95**10, rel=0.05)


def test_without_crossover_a_child_is_its_stronger_parent():
    bred = children(space_of(Real(0, 1)), (0.2,), (0.6,), crossover_probability=0.25, mutation_probability=0)
    assert bred.count((0.2,)) == pytest.approx(2250, rel=0.05)


def test_clipping_reaches_a_bound_and_reflection_does_not():
    space = space_of(Real(0, 1))
    assert children(space, (0.0,), (0.4,), mutation_probability=0).count((0.0,)) == pytest.approx(
        750, rel=0.1
    )
    assert (0.0,) not in children(space, (0.0,), (0.4,), mutation_probability=0, bounds="reflect")


def test_the_mutation_scale_bounds_the_step():
    bred = np.array(
        children(space_of(Real(0, 1)), (0.5,), (0.5,), mutation_probability=1, mutation_scale=0.1)
    )
    assert (bred.min(), bred.max()) == pytest.approx((0.4, 0.6), abs=1e-3)
