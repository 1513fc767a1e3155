"""How uncertain inputs, a level's values and a trial's seed reach the simulation and its tasks' keys."""

import json

import numpy as np
import pytest

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from mpp_dist.simulation.pipeline import Pipeline
from tests.inputs.support import LEVELS, TWO_POINTS, simulated, study_of
from tests.stages.study_files import in_mesh, in_solve, in_table, packed, written

DESIGN = {"x": 1.0, "y": 2.0}
LOAD = {"load": {"mean": 100, "scatter": "10%"}}
WITH_LEVELS = ("", "\n[fidelities]\ncoarse = { cost = 0.1, size = 8 }\nfine = { size = 2 }\n")
WITH_NOISE = ("", '\n[noise]\nstress = "unknown"\n')
WITH_WIND = ("", "\n[uncertain]\nwind = { mean = 5, scatter = 1 }\n")
SOLVES = {"takeoff", "cruise"}
ALL = {"mesh", *SOLVES}
ECHO = "import os\ndef simulate(given): return {'f': 1, 'given': given, 'env': os.environ.get('MPP_SEED')}"


def test_a_function_gets_its_level_and_is_never_served_another_levels_outcome(bench):
    bench.write("model.py", ECHO)
    study = study_of(bench, fidelities=LEVELS, simulation={"function": "model.py:simulate"})
    coarse, fine, last = simulated(
        bench, study, *(Trial(1, DESIGN, each) for each in ("coarse", "fine", None))
    )
    assert coarse.outputs["given"] == DESIGN | {"mesh_size": 8, "fidelity": "coarse"}
    assert fine.outputs["given"] == last.outputs["given"] == DESIGN | {"mesh_size": 2, "fidelity": "fine"}
    assert coarse.outputs["env"] is None


def test_a_levels_values_may_come_from_numpy(bench):
    given = {"n": np.int64(3), "tol": np.float32(0.5), "cells": (4, np.int64(2)), "on": np.array([True])}
    study = study_of(bench, fidelities={"coarse": {"cost": 0.1, **given}, "fine": given})
    written = '{"cost": 1.0, "n": 3, "tol": 0.5, "cells": [4, 2], "on": [true]}'
    assert json.dumps(study.as_table()["fidelities"]["fine"]) == written


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        *((key, 1, "is a variable, an output, a name in a formula") for key in ("a", "g_2", "d_a")),
        ("cores", 8, "would not change the slot"),
        ("n", [[1]], "expected a number, a text, a boolean or a list of them"),
        ("n", [float("nan")], "expected a finite number"),
    ],
)
def test_a_levels_value_that_would_not_arrive_as_it_is_meant_is_refused(bench, key, value, message):
    tables = {"formulas": {"f": "2 * a"}, "constraints": {"g": {"max": 1, "count": 2}}}
    levels = {"coarse": {"cost": 0.1, key: value}, "fine": {key: value}}
    with pytest.raises(StudyError, match=f"fidelities.coarse.{key}: {message}"):
        study_of(bench, fidelities=levels, gradients={"a": "d_a"}, **tables)


def test_a_function_has_the_seed_only_in_its_environment(bench):
    bench.write("model.py", ECHO)
    study = study_of(bench, noise={"f": 1}, uncertain=LOAD, simulation={"function": "model.py:simulate"})
    first, second = simulated(
        bench, study, Trial(1, DESIGN | {"load": 93.0}, seed=11), Trial(2, DESIGN, seed=12)
    )
    assert (first.outputs["given"], first.outputs["env"]) == (DESIGN | {"load": 93.0}, "11")
    assert (second.outputs["given"], second.outputs["env"]) == (DESIGN | {"load": 100.0}, "12")


@pytest.mark.parametrize(("variable", "seed"), [("y", 11), ("seed", 2)])
def test_templates_get_the_seed_unless_a_variable_has_its_name(bench, variable, seed):
    command = """echo '{"f": {{ force }}, "mark": {{ seed }}, "env": '$MPP_SEED} > results.json"""
    study = study_of(
        bench,
        variables={name: {"min": 0, "max": 10} for name in ("x", variable)},
        noise={"f": 1},
        uncertain=LOAD,
        formulas={"force": "2 * load + x"},
        simulation={"command": command},
    )
    (result,) = simulated(bench, study, Trial(1, {"x": 1.0, variable: 2.0, "load": 93.0}, seed=11))
    assert [result.outputs[name] for name in ("f", "mark", "env")] == [187, seed, 11]


def run_again(folder, edits, **changes):
    """Return the tasks that a second trial of one design can't take from the first."""
    study = written(folder, *edits)
    pipeline = Pipeline(study, pack_study(study, ship=True).stage_fingerprints)
    design = {"h": 2.0, "t": 1.5}

    def keys(trial):
        def simulate(task):
            return Outcome("ok", dict.fromkeys(study.pipeline[task.stage].gives, 1.0))

        return {each.key: each.point or each.stage for each in pipeline.run(trial, simulate)[1]}

    first, second = keys(Trial(1, design)), keys(Trial(2, design | changes.pop("inputs", {}), **changes))
    return {second[key] for key in second.keys() - first.keys()}


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ([], SOLVES),
        ([("case/plate.geo.j2", "", "{{ size }}")], ALL),
        ([("case/plate.geo.j2", "", "{{ fidelity }}")], ALL),
        ([("case/plate.geo.j2", "", "{{ design.get('size', 1) }}")], ALL),
        ([("case/mesh.sh", "", " design.json")], ALL),
        ([("case/plate.geo.j2", "{{ h }}", "1")], ALL),
        ([('["h"]', '["h", "size"]')], ALL),
        ([('uses = ["h"]', "")], ALL),
        ([('command = "sh mesh.sh"', 'function = "m.py:mesh"'), ("m.py", "", "def mesh(given): pass")], ALL),
    ],
)
def test_levels_share_only_a_task_that_has_no_use_for_them(tmp_path, edits, expected):
    assert run_again(tmp_path, [WITH_LEVELS, *edits], fidelity="coarse") == expected
    assert run_again(tmp_path, [WITH_LEVELS, *edits], fidelity="fine") == set()


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ([], SOLVES),
        ([in_solve('uses = ["t"]')], SOLVES),
        ([('["h"]', '["h", "seed"]'), ("case/plate.geo.j2", "", "{{ seed }}")], ALL),
        ([('uses = ["h"]', "")], ALL),
        ([in_table("noise", "mass = 0.1")], ALL),
        ([in_solve('uses = ["t"]'), ('stress = "unknown"', 'worst = "unknown"')], SOLVES),
    ],
)
def test_a_repeat_runs_all_that_may_be_random(tmp_path, edits, expected):
    assert run_again(tmp_path, [WITH_NOISE, *edits]) == expected


def test_an_uncertain_input_reaches_the_stages_that_use_it(tmp_path):
    assert run_again(tmp_path, [WITH_WIND], inputs={"wind": 6.0}) == SOLVES
    assert run_again(tmp_path, [WITH_WIND, ('["h"]', '["h", "wind"]')], inputs={"wind": 6.0}) == ALL


@pytest.mark.parametrize("points", [None, TWO_POINTS])
def test_a_shared_task_may_not_give_a_noisy_output_unannounced(bench, points):
    solve = {"command": "true", "needs": ["mesh"], "for_each": points}
    stages = {"mesh": {"command": "true", "uses": ["x"]}, "solve": solve}
    study = study_of(bench, constraints={"g": {"max": 1}}, noise={"g": 1}, stages=stages)
    pipeline = Pipeline(study, dict.fromkeys(stages, ""))
    outcome, _ = pipeline.run(Trial(1, DESIGN), lambda _: Outcome("ok", {"g": 1.0}))
    assert "'g' is noisy, so a repeat must run this stage again; add seed to its uses" in outcome.reason


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ([("case/plate.inp.j2", "", "{{ seed }}")], r"only if the study has \[noise\]"),
        ([("case/plate.inp.j2", "", "{{ fidelity }}")], r"only if the study has \[fidelities\]"),
        ([WITH_NOISE, ("sh mesh.sh", "sh mesh.sh {{ seed }}")], "reads 'seed', which is outside its `uses`"),
        ([WITH_NOISE, ("sh mesh.sh", "sh mesh.sh $MPP_SEED")], "reads 'seed', which is outside its `uses`"),
        ([WITH_NOISE, in_mesh('env.SEED = "$MPP_SEED"')], "use MPP_SEED in the command"),
        ([WITH_WIND, ("sh mesh.sh", "sh mesh.sh {{ wind }}")], "reads 'wind', which is outside its `uses`"),
        ([('["h"]', '["h", "seed"]')], "'seed' is not a variable"),
        ([WITH_WIND, ("wind =", "load =")], r"'load' is also given by \[uncertain\]"),
        ([WITH_LEVELS, *[("size", "load")] * 2], r"'load' is also given by \[fidelities\]"),
        ([WITH_LEVELS, in_mesh("outputs.size = {}")], r"is also given by \[fidelities\]"),
    ],
)
def test_a_name_that_a_task_would_lack_or_have_twice_is_refused(tmp_path, edits, message):
    with pytest.raises(StudyError, match=message):
        packed(tmp_path, *edits)


@pytest.mark.parametrize(("edit", "names"), [(WITH_LEVELS, "size of [fidelities]"), (WITH_WIND, "wind")])
def test_a_value_that_no_template_names_gets_a_warning(tmp_path, edit, names):
    study = written(tmp_path, edit)
    warnings = study_warnings(pack_study(study, ship=True), study.problem)
    assert warnings["unused variable"].startswith(f"no template names {names},")
