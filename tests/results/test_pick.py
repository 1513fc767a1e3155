import sys
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.errors import RunError, StudyError
from mpp_dist.evaluation import Evaluation, Outcome
from mpp_dist.problem import Problem
from mpp_dist.results.pick import compromise, nearest
from mpp_dist.results.result import load
from tests.run.fabricate import fabricate

PROBLEM = Problem(
    {"h/w<1": {"min": 0, "max": 9, "unit": "mm"}, "material": {"choices": ["steel", "<b>oak</b>", "0012"]}},
    {"mass": "minimize", "stiffness": "maximize"},
    {"stress": {"max": 250}},
)
# The front is 1 to 5, and concave: a weighted sum would only ever choose one of its ends.
TABLE = [
    ("steel", 0, 0, 240),
    ("steel", 4, 100, 230),
    ("steel", 6, 400, 220),
    ("0012", 8, 650, 210),
    ("steel", 10, 1000, 205),
    ("<b>oak</b>", 7, 300, 100),
    ("steel", 1, 2000, 300),
]


def run(directory, table=TABLE, name="made"):
    rows = [
        (
            {"h/w<1": float(id), "material": material},
            {"mass": mass, "stiffness": stiffness, "stress": stress, "mesh": f"m{id}", "converged": id != 3},
        )
        for id, (material, mass, stiffness, stress) in enumerate(table, 1)
    ]
    failed = ({"h/w<1": 0.0, "material": "steel"}, Outcome("failed", reason="no mesh"))
    return fabricate(directory, PROBLEM, [*rows, failed], name=name)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return load(run(tmp_path_factory.mktemp("run")))


def test_the_compromise_is_the_middle_of_a_concave_front_and_weights_move_it(result):
    assert result.pick().id == 3
    assert result.pick(weights={"mass": 2}).id == 2
    assert result.pick(weights={"stiffness": 2}).id == 4
    assert result.pick(weights={"mass": 0}).id == 5


def test_each_objective_has_its_best_feasible_design(result):
    assert [result.best(name).id for name in ("mass", "stiffness")] == [1, 5]
    assert result.best("stiffness", where="mass <= 8").id == 4


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("stress<200", 6),
        (["mass>0", "mass < 5"], 2),
        ("material=<b>oak</b>", 6),
        ("material == '0012'", 4),
        ("material=0012", 4),
        (["material!=steel", "stress>=210"], 4),
        ("h/w<1<=1", 1),
        ("mesh=m2", 2),
        ("converged=false", 3),
    ],
)
def test_conditions_act_as_further_constraints(result, where, expected):
    assert result.pick(where=where).id == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"mas": 1}}, "'mas' is not an objective; did you mean 'mass'"),
        ({"weights": {"mass": -1}}, "weight of mass is -1"),
        ({"weights": {"mass": float("nan")}}, "weight of mass is nan"),
        ({"weights": {"mass": "2"}}, "weight of mass is '2'"),
        ({"weights": {"mass": 0, "stiffness": 0}}, "every weight is zero"),
        ({"where": "stres<1"}, "did you mean 'stress'"),
        ({"where": "stress"}, "is not one condition"),
        ({"where": "1<stress<2"}, "is not one condition"),
        ({"where": "stress<200 MPa"}, "'200 MPa' is not a number"),
        ({"where": "stress<2 and mass<3"}, "write one condition"),
        ({"where": "material=stele"}, "did you mean 'steel'"),
    ],
)
def test_a_bad_weight_or_condition_is_explained(result, options, message):
    with pytest.raises(StudyError, match=message):
        result.pick(**options)


def test_with_no_design_to_pick_it_says_what_is_in_reach(result, tmp_path):
    with pytest.raises(RunError, match=r"has stress<50 \(they reach from 100 to 240\)"):
        result.pick(where="stress<50")
    with pytest.raises(RunError, match="nearest is 2, where stress is 260, 10 past its limit"):
        load(run(tmp_path / "a", [("steel", 1, 1, 300), ("steel", 1, 1, 260)])).pick()
    with pytest.raises(RunError, match="every simulation failed"):
        load(run(tmp_path / "b", [])).pick()


def test_pascals_do_not_drown_hertz_when_nothing_is_feasible():
    problem = Problem(
        {"x": {"min": 0, "max": 1}}, {"pa": "minimize"}, {"pa": {"max": 1e8}, "hz": {"min": 40}}
    )
    outputs = [{"pa": 1e8, "hz": 20}, {"pa": 1.01e8, "hz": 40}]
    evaluations = [Evaluation(id, {}, row, "ok", False) for id, row in enumerate(outputs, 1)]
    assert [e.id for e in nearest(problem, evaluations, 2)] == [2, 1]


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)), min_size=1), st.integers(-20, 20))
def test_the_compromise_does_not_depend_on_units(points, power):
    def chosen(factor):
        outputs = [
            {"mass": mass * factor + 64 * factor, "stiffness": stiffness} for mass, stiffness in points
        ]
        front = PROBLEM.front(Evaluation(id, {}, row, "ok", True) for id, row in enumerate(outputs, 1))
        return compromise(PROBLEM, front).id

    assert chosen(2.0**power) == chosen(1.0)


def test_to_pandas_has_the_columns_of_the_export_with_their_types(result, tmp_path):
    frame = result.to_pandas()
    assert list(frame.columns[:6]) == ["id", "status", "feasible", "h/w<1", "material", "mass"]
    assert frame[frame.feasible].mass.sum() == 35
    assert frame.mass.isna().tolist() == [False] * 7 + [True]
    assert result.to_pandas(front=True).id.tolist() == [1, 2, 3, 4, 5]
    assert load(run(tmp_path, [])).to_pandas().mass.dtype == float


def test_to_pandas_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_pandas()


def parsed(html):
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.handle_data = texts.append
    parser.feed(html)
    return tags, texts


def test_the_notebook_view_draws_the_front_and_keeps_markup_as_text(tmp_path):
    table = [*TABLE[:5], ("<b>oak</b>", -1, -1, 0)]
    tags, texts = parsed(load(run(tmp_path, table, name="<script>x</script>"))._repr_html_())
    assert (tags.count("circle"), tags.count("b"), tags.count("script")) == (6 + 1, 1, 0)
    assert {"<script>x</script>", "<b>oak</b>", "compromise", "maximize stiffness", "h/w<1 (mm)"} <= set(
        texts
    )


def test_the_notebook_view_of_a_run_without_a_front_says_why(tmp_path):
    assert "every simulation failed" in load(run(tmp_path, []))._repr_html_()
