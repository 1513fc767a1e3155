"""What a staged study's file may say, and how each mistake in it is refused before anything runs."""

import json
import re
from datetime import UTC, datetime

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from mpp_dist.study import Study
from tests.stages.study_files import POINTS, in_mesh, in_solve, in_table, packed, stage, written
from tests.support import mpp

GEO, DECK = "case/plate.geo.j2", "case/plate.inp.j2"
READ = "{ regex = 'x(.)' }"
MASS, STRESS = "outputs.mass = { regex = 'mass = (.+)' }", "outputs.stress = { regex = 'stress = (.+)' }"
DAKOTA = in_solve('format = "dakota"'), (STRESS, "outputs.stress = {}")


def points(count):
    return "for_each = { " + ", ".join(f"p{n} = {{ load = {n} }}" for n in range(count)) + " }"


def stop(line):
    return "", f"\n[stop]\n{line}\n"


REFUSED = [
    # The order of the stages.
    ([in_mesh('needs = "solve"')], "cycle: mesh needs solve needs mesh; remove one"),
    ([in_mesh('needs = "mesh"')], "cycle: mesh needs mesh"),
    ([('["mesh"]', '["mseh"]')], "stages.solve.needs: 'mseh' is not a stage; did you mean 'mesh'?"),
    ([("[stages.mesh]", "[stage.mesh]")], "stage: unknown key; did you mean 'stages'?"),
    ([("[stages.mesh]", "[[stages]]"), ("[stages.solve]", "[[stages]]")], "such as [stages.mesh]"),
    ([('command = "sh mesh.sh"', "")], "stages.mesh: nothing to run"),
    ([in_mesh('valid = "a.py:b"')], "stages.mesh.valid: applies to the whole run; move it"),
    ([('"1m"', '"soon"')], ": simulation.timeout: expected"),
    ([in_solve("nodes = 2\ncores = 3")], "give multiples of 2"),
    ([("", '[cluster]\nscratch = "/tmp"')], "cluster.scratch: stages pass their files on"),
    # Names.
    ([stage('"../up"')], "a stage's name is a letter, and then"),
    ([stage('"a.b"')], "a stage's name is a letter, and then"),
    ([stage("2nd")], "a stage's name is a letter, and then"),
    ([stage("Mesh")], "mesh and Mesh differ only in case"),
    ([stage("simulation")], "stages.simulation: is the name of the stages' defaults"),
    ([("takeoff =", '"take off" =')], "a point's name has up to 40 letters"),
    ([("takeoff =", '".." =')], "a point's name has up to 40 letters"),
    ([("takeoff =", "Cruise =")], "Cruise and cruise differ only in case"),
    ([in_solve(f"outputs.mass = {READ}")], "solve.outputs.mass: is also an output of stage mesh; rename"),
    ([in_mesh(f"outputs.t = {READ}")], "mesh.outputs.t: is also a variable"),
    ([in_mesh(f"outputs.slender = {READ}")], "mesh.outputs.slender: is also a formula"),
    ([in_mesh(f"outputs.stress_takeoff = {READ}")], "stress_takeoff, which is also an output of stage mesh"),
    ([("", f"outputs.stress_cruise = {READ}")], "is also the value of stress at one point"),
    ([in_table("variables", "stress_takeoff = { min = 0, max = 1 }")], "which is also a variable"),
    ([in_table("formulas", 'stress_takeoff = "h"')], "which is also a formula"),
    ([("", "[outputs]\nmass = { plausible = { min = 0 } }")], "move it to [stages.NAME.outputs.mass]"),
    # Points.
    ([("{ load = 1200 }", "{ laod = 1200 }")], "only one of takeoff and cruise has 'laod'"),
    ([(POINTS, "for_each = [2000, 1200]")], "such as { takeoff = { load = 2000 }"),
    ([(POINTS, "for_each = { load = [2000, 1200] }")], "such as { takeoff = { load = 2000 }"),
    ([("2000", "nan")], "takeoff.load is nan; give a number"),
    ([(POINTS, "for_each.a = { t = 1 }")], "'t' is also a variable; rename it, or remove it"),
    ([(POINTS, "for_each.a = { mass = 1 }")], "'mass' is also an output of an earlier stage"),
    ([('worst = "minimize"', 'stress = "minimize"')], "name one, such as stress_takeoff, or a formula"),
    ([('worst = "minimize"', 'stress_crusie = "minimize"')], "did you mean 'stress_cruise'?"),
    ([("max(stress)", "2 * stress_crusie")], "formulas.worst: 'stress_crusie' is neither a declared"),
    ([("max(stress)", "2 * stress")], "formulas.worst: it gives a list of 2, not one number; take its"),
    ([("max(stress)", "stress[2]")], "formulas.worst:"),
    ([("max = 500", "max = 500, count = 2")], "remove count, since a limit holds at each point"),
    ([in_table("constraints", "stress_cruise = { max = 900 }")], "constraints.stress limits it too"),
    ([("'stress = (.+)'", "'(.+)', optional = true")], "outputs.stress.optional: an objective or"),
    # Limits.
    ([stage(f"s{n}") for n in range(19)], "has 21 stages; the limit is 20"),
    ([(POINTS, points(101))], "has 101 points; the limit is 100"),
    ([(POINTS, points(100)), stage("more", points(100))], "a design has 201 tasks"),
    # Screens.
    ([('["mass"]', '["stress"]')], "mesh.screen: 'stress' is not known until stage solve; screen there"),
    ([('["mass"]', '["stress_cruise"]')], "'stress_cruise' is not known until stage solve"),
    ([('["mass"]', '["worst"]'), in_table("constraints", "worst = { max = 1 }")], "until stage solve"),
    ([('["mass"]', '["stress"]'), (STRESS, "")], "'stress' is not known until stage solve"),
    ([stage("aside", 'screen = "mass"')], "or add that stage to `needs`"),
    ([('["mass"]', '["mas"]')], "'mas' is not a constraint; did you mean 'mass'?"),
    ([("mass = { max = 40 }", "")], "'mass' has no limit to test; give it one under [constraints]"),
    # What a stage reads.
    ([('["h"]', '["hh"]')], "stages.mesh.uses: 'hh' is not a variable; did you mean 'h'?"),
    ([('["h"]', '["slender"]')], "'slender' is a formula; list its variables instead: h and t"),
    ([("sh mesh.sh", "echo {{ t }}")], "stages.mesh.command, line 1: stage mesh reads 't', which is outside"),
    ([in_mesh('restart = "echo {{ t }}"')], "stages.mesh.restart, line 1: stage mesh reads 't'"),
    ([(GEO, "", "{{ t }}")], "plate.geo.j2, line 1: stage mesh reads 't', which is outside its `uses`"),
    ([(GEO, "", "{{ slender }}")], "reads 't' through the formula 'slender'"),
    ([(GEO, "", "{{ design['t'] }}")], "stage mesh reads 't'"),
    ([(GEO, "", "{{ design.get('t', 1) }}")], "stage mesh reads 't'"),
    ([(GEO, "", "{{ t | default(1) }}")], "stage mesh reads 't'"),
    ([(GEO, "", "{{ pi }}"), in_table("variables", "pi = { min = 0, max = 1 }")], "mesh reads 'pi'"),
    ([("sh mesh.sh", "echo {{ load }}")], "'load' is a value of stage solve's points"),
    ([("sh mesh.sh", "echo {{ stress }}")], "an output of stage solve, which comes after stage mesh"),
    ([('needs = ["mesh"]', "")], "'mass' is an output of stage mesh, so add that to stages.solve.needs"),
    ([(DECK, "load", "laod")], "'laod' is not a variable; did you mean 'load'?"),
    ([(DECK, "load", "area")], "declare it there with outputs.area = {}"),
    ([("sh mesh.sh", "./mesher")], "stages.mesh.command: the program './mesher' is not in the case"),
    ([in_mesh('case = "nowhere"')], "stages.mesh.case:"),
    ([('command = "sh mesh.sh"', 'function = "no.py:mesh"')], "stages.mesh.function:"),
    ([*DAKOTA, ("2000", "[1, 2]")], "stages.solve.for_each: a Dakota driver needs lists of one length"),
    ([*DAKOTA, ("2000", '""')], "stages.solve.format: Dakota's files can't hold ''"),
    ([DAKOTA[0], (STRESS, ""), stage("post")], "declare it in the stage that does"),
    # [stop]
    *(
        ([stop(f"deadline = {text}")], "such as 2027-01-08T08:00:00")
        for text in (
            *("2027-01-08", '"2027-01-08"', "08:00:00", '"08:00"', '"8h"', "1799395200", "true"),
            *('"tomorrow 8:00"', '"01/08/2027 08:00"', '"2027-01-08 08:00 CET"', "0001-01-01T00:00:00"),
        )
    ),
    ([stop("deadline = 2027-01-08T08:00")], "hint: write a date and a time with its seconds"),
    ([stop("stalled = 30")], "such as { simulations = 30, gain = 0.01 }"),
    ([stop("stalled = { simulations = 30, gain = 5 }")], "such as 0.01 for 1%"),
    ([stop("core_hours = 0")], "stop.core_hours: expected greater than 0"),
    ([("budget = 12", "budget = 12\ncore_hours = 5")], "it belongs under [stop]"),
]


@pytest.mark.parametrize(("edits", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_mistake_is_refused_with_its_cure(tmp_path, edits, message):
    with pytest.raises(StudyError) as refusal:
        packed(tmp_path, *edits)
    assert message in str(refusal.value)


def test_too_many_stages_are_refused_before_any_is_read(tmp_path):
    with pytest.raises(StudyError, match=r"^stages: has 50,000 stages; [^\n]*$"):
        Study(folder=tmp_path, budget=1, stages={f"s{n}": {"cost": "wrong"} for n in range(50_000)})


ACCEPTED = {
    "as it is": [],
    "a screen at each point": [in_solve('screen = "stress"')],
    "a screen at one point": [in_solve('screen = "stress_cruise"')],
    "a limit for each point": [("stress = { max", "stress_cruise = { max = 9 }\nstress_takeoff = { max")],
    "a list at each point": [
        ("max(stress)", "h"),
        ("500", "500, count = 3"),
        (STRESS, "outputs.stress = {}"),
    ],
    "undeclared outputs": [(STRESS, "")],
    "points with numbers for names": [("takeoff", "1"), ("cruise", "2"), ("max(stress)", "stress_1")],
    "points for every stage": [in_table("simulation", "for_each.a = { x = 1 }"), in_mesh("for_each = {}")],
    "a program that an earlier stage builds": [("sh solve.sh", "./solver")],
    "a stage of no variable": [stage("build", "uses = []")],
    "a function": [('command = "sh mesh.sh"', 'function = "m.py:mesh"'), ("m.py", "", "def mesh(d): ...")],
    "a Dakota driver": DAKOTA,
    "the limits": [(POINTS, points(100)), stage("more", points(82)), *(stage(f"s{n}") for n in range(17))],
    "units": [("", '[units]\nstress = "MPa"')],
    "stop rules": [stop("deadline = 2027-01-08T08:00:00+01:00\ncore_hours = 5\nstalled.simulations = 9")],
}


@pytest.mark.parametrize("edits", ACCEPTED.values(), ids=ACCEPTED)
def test_an_accepted_study_comes_back_from_the_journal_as_it_was(tmp_path, edits):
    study = written(tmp_path, *edits)
    again = Study(folder=tmp_path, **json.loads(json.dumps(study.as_table())))
    assert again.as_table() == study.as_table()
    assert list(again.pipeline.items()) == list(study.pipeline.items())
    assert pack_study(again, ship=True) == pack_study(study, ship=True)


def test_a_limit_and_a_unit_hold_at_each_point(tmp_path):
    study = written(tmp_path, in_solve('screen = "stress"'), ("", '[units]\nstress = "MPa"'))
    assert study.pipeline["solve"].screen == ("stress_takeoff", "stress_cruise")
    for name in study.pipeline["solve"].screen:
        assert (study.problem.constraints[name].max, study.problem.unit(name)) == (500, "MPa")


def test_a_stage_with_a_command_of_its_own_does_not_restart_with_anothers(tmp_path):
    defaults = in_table("simulation", 'command = "sh solve.sh"\nrestart = "sh solve.sh again"\nenv.A = 1')
    study = written(tmp_path, ('command = "sh solve.sh"', "env.B = 2"), defaults)
    for stages in (study.pipeline, study.replace(budget=3).pipeline):
        assert [each.simulation.restart for each in stages.values()] == [None, "sh solve.sh again"]
        assert stages["solve"].simulation.env == {"A": "1", "B": "2"}


def test_a_dakota_driver_gets_its_variables_and_then_its_points_values(tmp_path):
    lists = ("2000", "[1, 2]"), ("1200", "[3, 4]"), (DECK, "load", "load[0]"), ("500", "500, count = 2")
    bundle = packed(tmp_path, *DAKOTA, *lists, ("max(stress)", "h"), in_mesh('format = "dakota"'))
    mesh, solve = (package.job.dakota for package in bundle.packages.values())
    assert (mesh.variables, mesh.responses) == (("h",), ())
    assert (solve.variables, solve.responses) == (("h", "t", "load_1", "load_2"), ("stress_1", "stress_2"))


@pytest.mark.slow
def test_a_function_and_a_dakota_driver_that_an_earlier_stage_built_work_together(tmp_path):
    driver = """#!/bin/sh\nawk '$2 == "load" { print $1 / 4, "stress" }' "$1" > "$2"\n"""
    written(
        tmp_path,
        *DAKOTA,
        ("sh mesh.sh", "sh mesh.sh && cp source driver && chmod +x driver"),
        ("case/source", "", driver),
        ("sh solve.sh", "./driver"),
        ("", '[stages.post]\nneeds = "solve"\nfunction = "post.py:total"'),
        ("post.py", "", "def total(design): return {'total': sum(design['stress']) + design['mass']}"),
    )
    assert re.search(r"total +805\.5 ", mpp("check", tmp_path / "study.toml").stdout)


def test_points_leave_the_order_of_a_dakota_drivers_responses_as_it_is(tmp_path):
    def responses(objective, **simulation):
        study = Study(
            folder=tmp_path,
            budget=1,
            variables={"x": {"min": 0, "max": 1}},
            objectives={objective: "minimize"},
            constraints={"balance": {"equals": 0}, "stress": {"max": 1}},
            formulas={"twice": "2 * sag"},
            outputs={"stress": {"plausible": {"min": 0}}},
            simulation={"command": "true", "format": "dakota", **simulation},
        )
        (package,) = pack_study(study, ship=True).packages.values()
        return package.job.dakota.responses

    with_points = responses("drag_a", for_each={"a": {"load": 1}, "b": {"load": 2}})
    assert with_points == responses("drag") == ("drag", "stress", "balance", "sag")


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        *((text, None) for text in ("2027-01-08T08:00:00", "2027-01-08 08:00:00", '"2027-01-08 08:00"')),
        *((text, UTC) for text in ("2027-01-08T08:00:00Z", '"2027-01-08T09:00+01:00"')),
    ],
)
def test_deadlines_as_people_type_them(tmp_path, text, zone):
    study = written(tmp_path, stop(f"deadline = {text}"))
    assert study.stop.deadline == study.replace().stop.deadline == datetime(2027, 1, 8, 8, tzinfo=zone)


@pytest.mark.parametrize(
    ("edits", "cause", "detail"),
    [
        ([('timeout = "1m"', ""), in_mesh("timeout = 5")], "no timeout", "set stages.solve.timeout to"),
        ([(DECK, "load", "1")], "unused variable", "no template names load of stages.solve.for_each"),
        (
            [in_table("variables", "w = { min = 0, max = 1 }"), in_solve('uses = "t"')],
            "unused variable",
            "w in",
        ),
        ([("case/loads.inp", "", "{{ load }}")], "unrendered marks", "rename it to loads.inp.j2"),
    ],
)
def test_a_warning_names_the_stages_key(tmp_path, edits, cause, detail):
    study = written(tmp_path / "sound")
    assert study_warnings(pack_study(study, ship=True), study.problem) == {}
    study = written(tmp_path / "doubtful", *edits)
    found = study_warnings(pack_study(study, ship=True), study.problem)
    assert list(found) == [cause] and detail in found[cause]
