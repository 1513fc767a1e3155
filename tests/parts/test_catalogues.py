"""Variables that choose a part from a catalogue."""

import itertools
import json

import numpy as np
import pandas
import pytest

from mpp_dist import Choice, Optimizer, Problem, StudyError
from mpp_dist.evaluation import Task
from mpp_dist.run.resuming import includes
from mpp_dist.search_settings import SearchSettings
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.templates import FileTemplate
from mpp_dist.surrogate import hyperparameters
from mpp_dist.surrogate.features import Features
from mpp_dist.surrogate.kernel import NOISE

CLEAN = (
    "name,area,inertia,steel\nIPE 80,764.5,801400,S235\nIPE 100,1032.5,1710000,S355\n007,1321,3178000,S235\n"
)
COLUMNS = {
    "area": (764.5, 1032.5, 1321.0),
    "inertia": (801400, 1710000, 3178000),
    "steel": ("S235", "S355", "S235"),
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "parts.csv").write_bytes(text.encode(encoding))
    return Choice(catalogue=tmp_path / "parts.csv", key="name")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").replace("IPE ", "IPE\xa0"),
        "\ufeffSections by name\n\n" + CLEAN + "\n,,,\nSource: the maker,,,\n",
        CLEAN.replace("name,area,inertia", " Name , area (mm²),inertia [mm4]"),
        CLEAN.replace("area", "area\uff08mm2\uff09"),
        CLEAN.replace("steel\n", "steel\n,mm2,mm4,\n"),
        CLEAN.replace("steel\n", "steel\n,-,-,\n"),
        CLEAN.replace("1710000", '"1,710,000"').replace("801400", "8.014E+05"),
        "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    ],
)
def test_a_catalogue_is_read_as_people_save_it(tmp_path, text):
    variable = read(tmp_path, text)
    assert variable.choices == ("IPE 80", "IPE 100", "007")
    assert repr(variable.columns) == repr(COLUMNS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace("name", "label"), "names the key 'name'"),
        ("name,area\n", "has no part"),
        ("name,area\na,tbd\nb,2\nc,3\n", "row 2, area: 'tbd' is not a number"),
        ("name\na\nb\n", "has no column but 'name'"),
        (CLEAN.replace("007", "IPE 80"), "rows 2 and 4 are both called 'IPE 80'"),
        (CLEAN.replace("007", ""), "row 4 has no name"),
        (CLEAN.replace("1032.5", "1O32.5"), "row 3, area: '1O32.5' is not a number"),
        (CLEAN.replace(".5", ".5 mm2"), "row 2, area: '764.5 mm2' is not a number"),
        (CLEAN.replace("inertia", "area"), "two columns called 'area'"),
        (CLEAN.replace("inertia", "area (in2)"), "gives the name 'area', as another does"),
        (CLEAN + "Average,1039,1896467,\n", "row 5 looks like a total"),
        ("name;area\nIPE80;80;764\nIPE100;100;1032\n", "one cell more in each row than in its header"),
        ("name,grade\na,304\nb,316\nc,316L\n", "'316L' is not a number.*put a letter before each"),
        (CLEAN + "Total,3118,5689400,\n", "row 5 looks like a total"),
        ('name,area\na,"1,234"\nb,"2,345"\n', "could have a decimal mark or a thousands separator"),
        ("name,area\n" + "".join(f"p{n},{n}\n" for n in range(10_001)), "the limit is 10,000 rows"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_catalogue_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(StudyError, match=message):
        read(tmp_path, text)


def test_codes_keep_their_zeros_flags_are_booleans_and_excels_errors_are_gaps(tmp_path):
    rows = ["name,code,hollow,hohl,paint", "a,0042,TRUE,WAHR,none", "b,1300,FALSE,FALSCH,#N/A", "c,7,-,,#FFF"]
    assert read(tmp_path, "\n".join(rows)).columns == {
        "code": ("0042", "1300", "7"),
        "hollow": (True, False, None),
        "hohl": (True, False, None),
        "paint": ("none", None, "#FFF"),
    }
    assert read(tmp_path, "name;t\na;05\nb;7,5\n").columns == {"t": (5.0, 7.5)}


def test_rows_from_python_give_the_same_variable_and_it_is_recorded_whole(tmp_path):
    variable = read(tmp_path, CLEAN)
    frame = pandas.read_csv(tmp_path / "parts.csv", dtype={"name": str})
    assert (
        Choice(catalogue=frame, key="name")
        == variable
        == Choice(**json.loads(json.dumps(variable.as_table())))
    )


def beam(section, **tables):
    variables = {"section": section, "span": {"min": 1, "max": 2}}
    return Problem(variables, {"mass": "minimize"}, **{"formulas": {"mass": "section_area * span"}} | tables)


def test_templates_and_formulas_get_the_properties(tmp_path):
    formulas = beam(read(tmp_path, CLEAN.replace("area", "Area"))).formula_set
    task = Task(1, {"section": "IPE 100", "span": 2.0})
    text = b"{{ section }} {{ section.area }} {{ section['Area'] }} {{ section_inertia }} {{ section.steel }}"
    text += b" {{ mass }}"
    assert FileTemplate("t", text, formulas).render(task, 1) == b"IPE 100 1032.5 1032.5 1710000 S355 2065.0"
    with pytest.raises(
        SimulationError, match="line 1: the catalogue has no column 'aera'; did you mean 'area'"
    ):
        FileTemplate("t", b"{% if span > 9 %}{{ section.aera }}{% endif %}", formulas)
    with pytest.raises(SimulationError, match="no column 'inerta'; did you mean 'inertia'"):
        FileTemplate("t", b"{% for part in [section] %}{{ part.inerta }}{% endfor %}", formulas).render(
            task, 1
        )


def test_a_trials_own_design_is_accepted_again_but_no_other_property(tmp_path):
    problem = beam(read(tmp_path, CLEAN))
    design = Optimizer(problem, budget=2, seed=1).ask().design
    assert problem.design(design) == {"section": design["section"], "span": design["span"]}
    with pytest.raises(StudyError, match="section_area: is not a variable"):
        problem.design(design | {"section_area": 5})


def test_a_formula_on_a_column_with_a_gap_is_refused_before_any_simulation(tmp_path):
    with pytest.raises(StudyError, match="section_area is no number for 'IPE 100'"):
        beam(read(tmp_path, CLEAN.replace("1032.5", "-")))


def test_a_gap_that_no_formula_meets_gets_a_notice(tmp_path):
    assert SearchSettings().notices(beam(read(tmp_path, CLEAN.replace("S355", "")))) == {}
    notices = SearchSettings().notices(beam(read(tmp_path, CLEAN.replace("801400", "#DIV/0!"))))
    assert "no number for section_inertia of IPE 80" in notices["catalogue has gaps"]


def test_a_resume_accepts_new_parts_but_no_changed_one(tmp_path):
    old = read(tmp_path, CLEAN)
    assert includes(read(tmp_path, CLEAN + "new,1,2,S355\n"), old)
    assert not includes(read(tmp_path, CLEAN.replace("764.5", "765")), old)
    assert includes(old, read(tmp_path, CLEAN.replace("764.5", "")))
    assert includes(read(tmp_path, CLEAN.replace(",steel", ",")), old)
    assert not includes(read(tmp_path, CLEAN.replace("764.5", "765").replace("area", "Area")), old)


def tubes(count, seed):
    rng = np.random.default_rng(seed)
    sizes = zip(rng.uniform(20, 200, count), rng.uniform(1, 9, count), strict=True)
    return [
        {
            "name": f"T{n}",
            "area": np.pi * (d - t) * t,
            "inertia": np.pi * (d**4 - (d - 2 * t) ** 4) / 64,
            "outer": d,
        }
        for n, (d, t) in enumerate(sizes)
    ]


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_no_method_proposes_a_part_that_breaks_an_exact_limit(method):
    section = {"catalogue": tubes(60, 1), "key": "name", "count": 15}
    formulas = {"mass": "sum(section_area) * span", "size": "max(section_outer)"}
    problem = beam(section, formulas=formulas, constraints={"size": {"max": 100}})
    optimizer = Optimizer(problem, budget=5, seed=1, method=method)
    while not optimizer.done:
        trial = optimizer.ask()
        assert max(trial.design["section_outer"]) <= 100
        optimizer.tell(trial.id, {})
    assert len(optimizer.evaluations) == 5 and all(each.feasible for each in optimizer.evaluations)


@pytest.mark.slow
def test_the_best_of_500_parts_is_found_in_25_simulations():
    rows = tubes(500, 2)

    def simulate(area, inertia, outer):
        return {"mass": 7.85e-3 * area, "stress": 2e6 * outer / inertia, "sag": 3e7 / inertia}

    limits = {"stress": {"max": 150}, "sag": {"max": 20}}
    problem = Problem({"tube": {"catalogue": rows, "key": "name"}}, {"mass": "minimize"}, limits)
    optimizer = Optimizer(problem, budget=25, seed=1)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(
            trial.id, simulate(*(trial.design[f"tube_{key}"] for key in ("area", "inertia", "outer")))
        )
    truth = [simulate(row["area"], row["inertia"], row["outer"]) for row in rows]
    assert optimizer.front[0].outputs["mass"] == pytest.approx(
        min(t["mass"] for t in truth if problem.is_feasible(t))
    )


def test_a_catalogues_repeated_values_do_not_end_the_tuning_of_a_model(monkeypatch):
    """A step to a covariance that rounding has spoilt is shortened, as if its misfit were poor."""
    features = Features(Problem({"tube": {"catalogue": tubes(20, 1), "key": "name"}}))
    encoded = features.encoded((np.arange(12)[:, None] + 0.5) / 20)
    calls, factorise = itertools.count(), hyperparameters.inverse_cholesky
    monkeypatch.setattr(
        hyperparameters, "inverse_cholesky", lambda matrix: factorise(-matrix if next(calls) == 1 else matrix)
    )
    found = hyperparameters.tune(features, encoded, encoded.codes[:, 0])
    assert next(calls) > 3 and found.weights[NOISE] < 1e-4
