import numpy as np
import pytest

from tests.search.guided.solving import cube, designs, share, solve_large, valley

pytestmark = pytest.mark.filterwarnings("error")

BARS = 24
LOADS = np.linspace(2, 9, BARS)


@pytest.mark.parametrize(
    ("area", "lightest"),
    [
        ({"min": 1, "max": 20}, LOADS.sum()),
        ({"min": 1, "max": 20, "type": "integer"}, np.ceil(LOADS).sum()),
        ({"choices": [16, 2, 4, 20, 6, 10, 8, 12]}, 2 * np.ceil(LOADS / 2).sum()),
    ],
    ids=["real", "integer", "catalogue"],
)
def test_every_bar_is_sized_to_its_own_limit(area, lightest):
    variables = {f"x{n}": area for n in range(BARS)}
    optimizer = solve_large(variables, lambda x: [sum(x), *(LOADS / x)], 45, 1, [{"max": 1.0001}] * BARS)
    assert designs(optimizer).sum() < 1.04 * lightest


def test_a_shape_in_forty_pieces_is_found_with_fewer_simulations_than_twice_that():
    shape = 0.2 + 0.5 * np.linspace(0, 1, 40) ** 2

    def simulate(x):
        return [np.mean((x - shape) ** 2) + np.mean(np.diff(x) ** 2), x[0], x[-1]]

    # One run's error lies anywhere from 0.01 to 0.06.
    runs = [solve_large(cube(40), simulate, 70, 1, [{"max": 0.9}] * 2, repeat=n) for n in range(3)]
    assert np.mean([np.abs(designs(optimizer)[0] - shape) for optimizer in runs]) < 0.045


def test_the_search_goes_on_when_valid_rules_out_every_even_design():
    def valid(design):
        return np.abs(np.diff(list(design.values()))).mean() > 0.15

    optimizer = solve_large(cube(14), lambda x: [sum(x), *x[:8]], 30, 1, [{"max": 1}] * 8, valid=valid)
    assert designs(optimizer).sum() < 3


def test_pending_trials_spread_along_the_front():
    optimizer = solve_large(cube(14), lambda x: [*valley(x), *x[1:8]], 90, limits=[{"min": 0.2}] * 7, slots=8)
    assert share(optimizer) > 0.75


def test_a_failing_region_that_holds_the_best_designs_is_skirted():
    def simulate(x):
        return None if x[0] < 0.3 else [sum(x), *x[1:9]]

    optimizer = solve_large(cube(14), simulate, 70, 1, [{"min": 0.2}] * 8)
    assert sum(evaluation.status != "ok" for evaluation in optimizer.evaluations[35:]) < 0.4 * 35
    assert designs(optimizer).sum() < 0.3 + 8 * 0.2 + 0.4


def test_an_equality_a_constant_and_valid_are_kept_with_three_objectives():
    def simulate(x):
        return [x[0], x[1], 2 - x[0] - x[1] + np.var(x[2:]), x[2] + x[3] ** 2, 0, *x[4:8]]

    limits = [{"equals": 0.6, "tolerance": 0.01}, {"max": 1}, *[{"max": 0.9}] * 4]
    optimizer = solve_large(cube(14), simulate, 60, 3, limits, valid=lambda design: design["x9"] < 0.7)
    assert len(optimizer.front) >= 8


def test_unordered_choices_alone():
    variables = {f"x{n}": {"choices": ["oak", "ash", "elm"]} for n in range(14)}
    optimizer = solve_large(variables, lambda x: [-x.count("ash"), *[0] * 8], 70, 1, [{"max": 1}] * 8)
    assert optimizer.front[0].outputs["f0"] <= -12
