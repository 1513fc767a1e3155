"""Which edits of a study make a finished task run again."""

import functools

import numpy as np
import pytest

import mpp_dist
from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.simulation.packaging.sources import closure_fingerprint
from mpp_dist.simulation.pipeline import Pipeline
from tests.stages.study_files import in_mesh, in_solve, in_table, packed, stage, written

SOLVES = {"takeoff", "cruise"}
ALL = {"mesh", *SOLVES}
BESIDE = ("sh mesh.sh", "sh mesh.sh $MPP_STUDY_DIR/part.step"), ("part.step", "", "old")
DRIVER = in_solve('format = "dakota"\noutputs.a = {}\noutputs.b = {}')
OWN_CASES = in_solve('case = "solve"'), ("solve/solve.sh", "", "true"), ("solve/steel.inp", "", "old")
OWN_CASES += (("case/plate.inp.j2", "load / mass / t", "1"),)


def keys(folder, *edits):
    study = written(folder, *edits)
    pipeline = Pipeline(study, pack_study(study, ship=True).stage_fingerprints)
    _, results = pipeline.run(
        Trial(1, {"h": 2.0, "t": 1.5}),
        lambda task: Outcome("ok", dict.fromkeys(study.pipeline[task.stage].gives, 1.0)),
    )
    return {result.point or result.stage: result.key for result in results}


EDITS = {
    "nothing, but in another folder": ([], [], set()),
    "one load case": ([], [("1200", "1300")], {"cruise"}),
    "one more load case": ([], [("takeoff =", "gust = { load = 1 }, takeoff =")], set()),
    "the deck": ([], [("case/plate.inp.j2", "", "\n")], SOLVES),
    "the solver's script": ([], [("case/solve.sh", "", "\n")], SOLVES),
    "the solver's command": ([], [("sh solve.sh", "sh solve.sh -v")], SOLVES),
    "the solver's input": ([in_solve('stdin = "in"'), ("case/in", "", "a")], [("case/in", "", "b")], SOLVES),
    "the solver's reader": ([], [("'stress = (.+)'", "'stress = (.+)', factor = 2")], SOLVES),
    "the solver's own case": (OWN_CASES, [("solve/steel.inp", "old", "new")], SOLVES),
    "the deck, if the case is spelt otherwise": (
        [in_solve('case = "./case/"')],
        [("case/plate.inp.j2", "", "\n")],
        SOLVES,
    ),
    "the order of a driver's responses": ([DRIVER], [("a = {}\noutputs.b", "b = {}\noutputs.a")], SOLVES),
    "limits and resources": (
        [],
        [("500", "600"), ("40", "41"), ('"1m"', '"2m"'), in_mesh("cost = 3\ncores = 2\nretries = 1")],
        set(),
    ),
    "a later stage": ([], [stage("post", 'needs = "solve"')], set()),
    "the geometry": ([], [("case/plate.geo.j2", "", "\n")], ALL),
    "the mesher's script": ([], [("case/mesh.sh", "", "\n")], ALL),
    "a file that either may read": ([], [("case/steel.inp", "", "new")], ALL),
    "a script that the mesher's names": (
        [("case/mesh.sh", "", "; . ./solve.sh")],
        [("case/solve.sh", "", "\n")],
        ALL,
    ),
    "a module that the mesher's imports": (
        [("sh solve.sh", "python solve.py"), ("case/solve.py", "", "1"), ("case/m.py", "", "import solve")],
        [("case/solve.py", "1", "2")],
        ALL,
    ),
    "a file beside the study": (BESIDE, [("part.step", "old", "new")], ALL),
    "a log beside the study": (
        [("sh mesh.sh", "sh mesh.sh >> $MPP_STUDY_DIR/log")],
        [("log", "", "more")],
        set(),
    ),
    "a formula in the geometry": (
        [in_table("formulas", 'half = "h / 2"'), ("case/plate.geo.j2", "h", "half")],
        [("h / 2", "h / 3")],
        ALL,
    ),
    "the environment": ([], [in_table("simulation", "env.ORDER = 2")], ALL),
    "the cores that a mesh is split for": (
        [("case/plate.geo.j2", "", "{{ cores }}")],
        [in_mesh("cores = 2")],
        ALL,
    ),
}


@pytest.mark.parametrize(("before", "edits", "repeated"), EDITS.values(), ids=EDITS)
def test_an_edit_repeats_just_the_tasks_that_it_may_change(tmp_path, before, edits, repeated):
    old, new = keys(tmp_path / "old", *before), keys(tmp_path / "new", *before, *edits)
    assert old.keys() == ALL
    assert {name for name in old if old[name] != new[name]} == repeated


def test_a_stage_is_not_given_a_file_that_its_fingerprint_lacks(tmp_path):
    mesh = packed(tmp_path).packages["mesh"]
    assert (mesh.job.case.copied, mesh.job.case.templates) == (("mesh.sh",), ("plate.geo.j2",))
    assert list(mesh.fingerprints) == ["case/mesh.sh", "case/plate.geo.j2"]


SCRIPT = """
import math
import numpy as np
SIZE, TABLE, KINDS = 1.0, np.arange(3), {"a", "b", "c"}
class Part:
    def __init__(self): self.depth = 4
    def area(self): return 5 * self.depth
PART = Part()
def helper(x): return helper(x - 1) if x else math.sin(6)
def solve(design): return 7
def mesh(design, order=8):
    return [helper(SIZE) + TABLE[0] + PART.area() for kind in KINDS]
"""


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("import math", "\n\nimport math  # Every line moves.", True),
        ("return 7", "return 70", True),
        *(
            (old, new, False)
            for old, new in [("1.0", "2.0"), ("(3)", "(4)"), ('"c"', '"d"'), ("= 4", "= 3"), ("5 *", "4 *")]
        ),
        *((old, new, False) for old, new in [("sin", "cos"), ("=8", "=9"), ("+ T", "- T")]),
    ],
)
def test_a_scripts_function_changes_with_what_it_refers_to(old, new, is_same):
    def fingerprint(source):
        exec(source, script := {"__name__": "__main__"})
        return closure_fingerprint(script["mesh"])

    assert old in SCRIPT
    assert (fingerprint(SCRIPT) == fingerprint(SCRIPT.replace(old, new))) == is_same


def test_a_callable_changes_with_the_values_that_are_bound_to_it():
    def sized(size):
        return lambda design: size

    for make in (sized, lambda size: functools.partial(np.add, size)):
        assert closure_fingerprint(make(1)) == closure_fingerprint(make(1)) != closure_fingerprint(make(2))


PROBLEM = {
    "variables": {"h": {"min": 1, "max": 10}},
    "objectives": {"mass": "minimize", "worst": "minimize"},
    "constraints": {"mass": {"max": 6}, "stress_a": {"max": 2000}},
    "formulas": {"worst": "max(stress)"},
}


@pytest.mark.slow
def test_optimize_takes_callables_as_stages_and_stop_rules(tmp_path):
    def solve(design):
        return {"stress": design["load"] / design["mass"]}

    stages = {
        "mesh": {"function": lambda design: {"mass": design["h"]}, "screen": ["mass"], "cost": 0.1},
        "solve": {"needs": ["mesh"], "for_each": {"a": {"load": 2000}, "b": {"load": 1000}}},
    }
    options = {"budget": 4, "directory": tmp_path, "seed": 1, "method": "sample", "slots": 1}
    problem = mpp_dist.Problem(**PROBLEM)
    result = mpp_dist.optimize(solve, problem, stages=stages, stop={"core_hours": 5}, **options)
    assert result.study.stop.core_hours == 5
    assert {each.status for each in result.evaluations} == {"ok", "screened"}
    for each in result.evaluations:
        h = each.design["h"]
        assert each.outputs.get("stress") == (None if h > 6 else [2000 / h, 1000 / h])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "stages.mesh: nothing to run; give it a function or a command"),
        ({"function": dict, "command": "true"}, "stages.mesh.command: can't stand with function"),
        ({"function": dict, "parser": dict}, "stages.mesh.parser: expected a valid string"),
    ],
)
def test_optimize_drops_no_callable_silently(tmp_path, table, message):
    with pytest.raises(StudyError, match=message):
        mpp_dist.optimize(
            None, mpp_dist.Problem(**PROBLEM), budget=1, directory=tmp_path, stages={"mesh": table}
        )
