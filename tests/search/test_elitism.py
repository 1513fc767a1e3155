import math
import random

from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.search.paper.dominance import Prey, Scales
from mpp_dist.search.paper.elitism import best, elite, protected_ids, thin

RAW = Scales((0.0, 0.0), (1.0, 1.0), (1.0,))


def population(*rows):
    return [Prey(number, (), tuple(row[:2]), tuple(row[2:])) for number, row in enumerate(rows)]


def ids(members):
    return sorted(member.id for member in members)


def plain_thin(members, size):
    """Thin by the same rule, but work out every crowding distance afresh after each removal."""
    axes = range(len(members[0].costs))
    spans = [max(m.costs[axis] for m in members) - min(m.costs[axis] for m in members) for axis in axes]
    members = list(members)
    while len(members) > size:
        crowding = dict.fromkeys(members, 0.0)
        for axis in axes:
            order = sorted(members, key=lambda member, axis=axis: member.costs[axis])
            values = [-math.inf, *(member.costs[axis] for member in order), math.inf]
            for place, member in enumerate(order):
                crowding[member] += (values[place + 2] - values[place]) / spans[axis]
        members.remove(min(reversed(members), key=crowding.get))
    return members


@given(st.integers(0, 10**6), st.integers(2, 30), st.integers(1, 30), st.integers(2, 4))
def test_thinning_agrees_with_the_plain_rule(seed, count, size, objectives):
    chance = random.Random(seed)
    members = [
        Prey(n, (), tuple(chance.random() * 10**axis for axis in range(objectives))) for n in range(count)
    ]
    assert thin(members, size) == plain_thin(members, size)


def test_crowded_prey_go_one_at_a_time():
    line = population(*[(x, 10 - x) for x in (0, 3, 5, 5.1, 7.5, 10)])
    assert [member.costs[0] for member in thin(line, 5)] == [0, 3, 5.1, 7.5, 10]
    assert [member.costs[0] for member in thin(line, 4)] == [0, 3, 7.5, 10]


def test_thinning_copes_with_constant_and_huge_objectives():
    members = [Prey(n, (), (1.0, x, -x)) for n, x in enumerate([-1.7e308, 0.0, 1e300, 1.7e308])]
    assert ids(thin(members, 2)) == [0, 3]


def test_the_archive_holds_distinct_non_dominated_prey():
    assert ids(elite(population((1, 3), (2, 2), (2, 2), (3, 3), (0, 0, 0.1)), 40, RAW)) == [0, 1]


def test_with_nothing_feasible_the_archive_holds_the_least_violation():
    assert ids(elite(population((1, 3, 2), (9, 9, 1), (0, 0, 3)), 40, RAW)) == [1]


def test_only_a_leader_with_a_hypercube_of_its_own_is_protected():
    members = population((1, 90), (10, 10), (10.05, 9.95), (20, 5), (30, 4), (50, 50))
    assert protected_ids(members, [*members[:5], members[3]], RAW, 0.01) == {0, 4}


def test_the_best_are_taken_front_by_front_and_then_by_violation():
    members = population((0, 0, 2), (4, 4), (1, 2), (0, 0, 1), (2, 1), (3, 3))
    assert [ids(best(members, count, RAW)) for count in (2, 3, 5, 9)] == [
        [2, 4],
        [2, 4, 5],
        [1, 2, 3, 4, 5],
        [0, 1, 2, 3, 4, 5],
    ]
