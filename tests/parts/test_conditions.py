"""Variables with a `when`, bounds and limits for each item of a list, and a variable's own grid levels."""

import numpy as np
import pytest

from mpp_dist import Constraint, Optimizer, Problem, StudyError
from mpp_dist.problem.grid import Grid
from mpp_dist.problem.space import Space

VARIABLES = {
    "plate_t": {"min": 3, "max": 15, "when": {"doubler": "plate"}},
    "doubler": {"choices": ["none", "plate"]},
    "ribs": {"min": 0, "max": 2, "type": "integer"},
    "rib_h": {"min": 1, "max": 9, "when": {"ribs": [1, 2]}},
}


def designs(problem, simulate, **options):
    optimizer = Optimizer(problem, seed=1, **options)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial.id, simulate(trial.design))
    return optimizer.evaluations


def physical(design):
    return (
        design["doubler"] == "plate" and design["plate_t"],
        design["ribs"],
        design["ribs"] and design["rib_h"],
    )


def panel(design):
    plate, ribs, height = physical(design)
    return {"mass": 1 + plate + ribs * height, "sag": 1 / (1 + plate**2 + ribs * height**2)}


@pytest.mark.parametrize(("method", "budget"), [("guided", 20), ("paper", 200), ("sample", 60), ("grid", 66)])
def test_no_method_simulates_one_physical_design_twice(method, budget):
    problem = Problem(VARIABLES, {"mass": "minimize", "sag": "minimize"})
    made = [each.design for each in designs(problem, panel, method=method, budget=budget)]
    assert len(set(map(physical, made))) == len(made) == budget
    assert {each["plate_t"] for each in made if each["doubler"] == "none"} == {3}


def test_a_finite_space_with_conditions_is_used_up():
    variables = {"on": {"choices": [False, True]}, "size": {"choices": [5, 6, 7], "when": {"on": True}}}
    made = designs(Problem(variables, {"mass": "minimize"}), lambda d: {"mass": d["size"]}, budget=20)
    assert sorted(tuple(e.design.values()) for e in made) == [(False, 5), (True, 5), (True, 6), (True, 7)]


def test_an_idle_variable_needs_no_value_and_loses_one_that_it_is_given():
    problem = Problem(VARIABLES)
    settled = {"plate_t": 3, "doubler": "none", "ribs": 0, "rib_h": 1}
    assert list(problem.design({"doubler": "none", "ribs": 0, "rib_h": 5}).items()) == list(settled.items())
    with pytest.raises(StudyError, match="plate_t: is missing"):
        problem.design({"doubler": "plate", "ribs": 0})


def test_a_variable_is_idle_while_the_one_that_it_names_is():
    shape = {"choices": ["round", "square"], "when": {"doubler": "plate"}}
    problem = Problem(
        VARIABLES | {"radius": {"min": 1, "max": 9, "when": {"shape": "round"}}, "shape": shape}
    )
    given = {"plate_t": 4, "ribs": 0, "shape": "round", "radius": 5}
    assert [problem.design(given | {"doubler": each})["radius"] for each in ("none", "plate")] == [1, 5]


def test_a_changed_copy_of_a_list_has_changed_items():
    limit = Constraint(max=[1, 2], probability=0.9)
    assert [each.probability for each in limit.items] == [0.9, 0.9]
    assert [each.probability for each in limit.model_copy(update={"probability": None}).items] == [None, None]


def test_two_lists_go_item_by_item():
    variables = {
        "on": {"choices": [0, 1], "count": 2},
        "t": {"min": 1, "max": 9, "count": 2, "when": {"on": 1}},
    }
    assert Problem(variables).design({"on": [0, 1], "t": [5, 6]})["t"] == [1, 6]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"x": {"min": 0, "max": 1, "when": {"dubler": "plate"}}},
            "x.when.dubler: .* did you mean 'doubler'",
        ),
        ({"x": {"min": 0, "max": 1, "when": {"doubler": "plat"}}}, "did you mean 'plate'"),
        ({"x": {"min": 0, "max": 1, "when": {"plate_t": 3}}}, "is a real variable"),
        ({"x": {"min": 0, "max": 1, "when": "plate"}}, "expected a table like"),
        ({"x": {"choices": [1, 2], "when": {"x": 1}}}, "x depends on x"),
        ({"x": {"min": [0, 1], "max": 2, "count": 3}}, "x.min: expected one number, or a list of 3"),
        ({"x": {"min": [0, 3], "max": 2}}, r"x: item 2: min \(3\) is above max"),
        ({"x": {"min": [0, "a"], "max": 2}}, "x.min: item 2: expected a number"),
        ({"x": {"min": 0, "max": 1, "by_item": {"min": [0]}}}, "x.by_item: unknown key"),
        (
            {
                "x": {"choices": [1, 2], "when": {"doubler": "plate"}},
                "y": {"min": 0, "max": 1, "when": {"x": 2, "doubler": "none"}},
            },
            "y.when: never holds",
        ),
        ({"x": {"min": [], "max": 2}}, "x.min: expected one number"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(StudyError, match=message):
        Problem(VARIABLES | changes)


def test_each_item_has_its_own_bounds_and_limits():
    problem = Problem(
        {"bump": {"min": [0, -1, -3], "max": 1, "count": 3}},
        {"total": "minimize"},
        {"shift": {"min": [0.5, -0.5, -2]}, "twice": {"max": [1.8, 1, 0]}},
        formulas={"twice": "2 * bump"},
    )
    assert Problem(**problem.as_table()) == problem
    made = designs(problem, lambda d: {"total": sum(d["bump"]), "shift": d["bump"]}, budget=20)
    for each in made:
        a, b, c = each.design["bump"]
        assert 0 <= a <= 0.9 and -1 <= b <= 0.5 and -3 <= c <= 0
        assert each.feasible == (a >= 0.5 and b >= -0.5 and c >= -2)
    assert problem.front(made)[0].outputs["total"] == pytest.approx(-2, abs=0.05)


def test_a_variable_has_its_own_levels_in_a_grid():
    variables = {
        "angle": {"min": 0, "max": 60, "levels": 7},
        "blades": {"min": 2, "max": 10, "type": "integer", "levels": 3},
        "gap": {"min": 0, "max": 1},
    }
    made = [e.design for e in designs(Problem(variables), lambda d: {}, method="grid", levels=2, budget=42)]
    assert len(made) == 42
    values = [sorted({each[name] for each in made}) for name in variables]
    assert values == [[0, 10, 20, 30, 40, 50, 60], [2, 6, 10], [0, 1]]


@pytest.mark.parametrize("levels", range(2, 20))
@pytest.mark.parametrize(
    ("variable", "ends"),
    [
        ({"min": 1, "max": 20, "type": "integer"}, [1, 20]),
        ({"min": 0.1, "max": 5, "step": 0.25}, [0.1, 4.85]),
    ],
)
def test_levels_on_a_log_scale_are_as_many_different_values(variable, ends, levels):
    problem = Problem({"n": variable | {"scale": "log", "levels": levels}})
    made = designs(problem, lambda d: {}, method="grid", budget=levels)
    values = [each.design["n"] for each in made]
    assert len(set(values)) == levels and [values[0], values[-1]] == ends and values == sorted(values)
    # This refuses the budget unless it knows each imported design for a point of the grid.
    Grid(problem, 5).check(1, None, imported=[each.design for each in made[1:]])


def test_a_variables_effect_is_taken_where_its_whole_chain_of_conditions_holds():
    shape = {"choices": ["round", "square"], "when": {"doubler": "plate"}}
    space = Space(
        Problem({"side": {"min": 1, "max": 9, "when": {"shape": "square"}}, "shape": shape} | VARIABLES)
    )
    points = space.where_it_matters(np.random.default_rng(0).random((50, len(space.names))), 0)
    assert not space.idle(points)[:, 0].any()
