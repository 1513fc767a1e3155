"""Studies with curves, from the check to a resume, a warm start and the service."""

import shutil

import pytest

import mpp_dist
from mpp_dist.study import load_study
from mpp_dist.warm_start import read_study_start
from tests.support import mpp, need

pytestmark = pytest.mark.slow

MODEL = """
def simulate(design):
    t = [i / 100 for i in range(301 if design["a"] < 2.5 else 151)]
    return {"t": t, "v": [design["a"] * design.get("load", 1) * each for each in t], "mass": design["a"]}
"""
STUDY = """
name = "fit"
budget = 3
variables.a = { min = 1, max = 3, step = 1 }
objectives.m = "minimize"
constraints.mass = { max = 9 }
search.method = "grid"
cluster.slots = 1
simulation.function = "model.py:simulate"
[curves.m]
x = "t"
y = "v"
measured = { file = "test.csv", x = "t", y = "V" }
"""


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "study").mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    (folder / "test.csv").write_text("t,V\n2,4\n1,\n")
    return folder


def misfits(result, name="m"):
    return pytest.approx({each.design["a"]: each.outputs.get(name) for each in result.evaluations})


def test_new_measurements_and_new_curves_need_no_simulation(folder):
    mpp("run", folder)
    run = folder / "runs/fit"
    assert misfits(first := mpp_dist.load(run)) == {1: 2, 2: 0, 3: None}
    assert "301 values, 0 to 3" in mpp("show", run, first.front[0].id).stdout

    (folder / "test.csv").write_text("t,V\n1,3\n")
    other = '[curves.n]\nx = "t"\ny = "v"\nmeasured = { x = [0.5], y = [0], sigma = 0.5 }\n'
    (folder / "study.toml").write_text(STUDY + other)
    said = mpp("resume", run).stderr
    assert "judged again: curves.m.measured: now 1 point" in said and "simulation has changed" not in said

    (folder / "next.toml").write_text(STUDY + '[start]\nfrom = "runs/fit"\n')
    start = read_study_start(load_study(folder / "next.toml"))
    assert misfits(start) == {1: 2, 2: 1, 3: 0} and not start.designs and not start.warnings
    (folder / "all.csv").write_text("a,m,mass\n1,2,1\n2,1,2\n3,0,3\n")
    (folder / "next.toml").write_text(STUDY + '[start]\nfrom = "all.csv"\n')
    start = read_study_start(load_study(folder / "next.toml"))
    assert len(start.designs) == 3 and "start table has no curves" in start.warnings

    (folder / "test.csv").unlink()
    result = mpp_dist.load(run)
    assert misfits(result) == {1: 2, 2: 1, 3: 0} and misfits(result, "n") == {1: 1, 2: 2, 3: 3}
    assert [each.finished for each in result.evaluations] == [each.finished for each in first.evaluations]


def test_check_reads_results_json_and_shows_each_curve(folder):
    (folder / "solve.sh").write_text("""echo '{"t": [0, 4], "v": [0, 1.0D+01], "mass": 1}' > results.json""")
    study = STUDY.replace('function = "model.py:simulate"', 'command = "sh $MPP_STUDY_DIR/solve.sh"')
    study = study.replace("objectives.m", 'formulas.f = "2 * m"\nobjectives.f')
    (folder / "study.toml").write_text(study + '[curves.shape]\nx = "t"\ny = "w"\n')
    done = mpp("check", folder)
    rows = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert "m t 2 values, 0 to 4 1 value, 2, and 1 gap 1" in rows
    assert "curve can't be drawn" in done.stderr and "no output 'w'" in done.stderr


def test_a_misfit_screens_a_stage_and_each_point_has_its_curve(folder):
    stages = """
    [stages.first]
    function = "first.py:simulate"
    screen = ["m"]
    outputs = { t = {}, v = {}, mass = {} }
    [stages.loads]
    needs = ["first"]
    function = "loads.py:simulate"
    for_each = { low = { load = 1 }, high = { load = 3 } }
    outputs = { s = {}, u = {}, peak = {} }
    [curves.high]
    x = "s_high"
    y = "u_high"
    measured = { x = [1], y = [0] }
    [curves.across]
    x = "force"
    y = "peak"
    measured = { x = [2], y = [0] }
    """
    (folder / "first.py").write_text(MODEL.replace("else 151", "else 201"))
    (folder / "loads.py").write_text(
        "def simulate(d):\n    peak = d['a'] * d['load']\n"
        "    return {'s': [0, 1], 'u': [0, peak], 'peak': peak, 'force': d['load']}\n"
    )
    study = STUDY.replace("constraints.mass = { max = 9 }", "constraints.m = { max = 1 }")
    (folder / "study.toml").write_text(study.replace("objectives.m", "objectives.high") + stages)
    mpp("run", folder)
    result = mpp_dist.load(folder / "runs/fit")
    assert sorted(each.status for each in result.evaluations) == ["ok", "screened", "screened"]
    assert misfits(result) == {1: 2, 2: 0, 3: 2}
    assert [result.front[0].outputs[name] for name in ("high", "across")] == pytest.approx([6, 4])

    (folder / "next.toml").write_text((folder / "study.toml").read_text() + '[start]\nfrom = "runs/fit"\n')
    start = read_study_start(load_study(folder / "next.toml"))
    assert misfits(start, "across") == {1: None, 2: 4, 3: None} and not start.warnings


@pytest.mark.parametrize("method", ["paper", "sample"])
def test_other_methods_take_curves(method):
    curves = {"m": {"x": "t", "y": "v", "measured": {"x": [1], "y": [2]}}}
    problem = mpp_dist.Problem({"a": {"min": 0, "max": 3}}, {"m": "minimize"}, curves=curves)
    optimizer = mpp_dist.Optimizer(problem, budget=60, method=method, seed=1)
    while trial := optimizer.ask():
        optimizer.tell(trial.id, {"t": [0, 1], "v": [0, trial.design["a"]]})
    assert misfits(optimizer) == {e.design["a"]: abs(e.design["a"] - 2) for e in optimizer.evaluations}
    assert len(optimizer.evaluations) == 60


@pytest.mark.systems
def test_the_ready_calibration_has_the_misfit_that_it_states_at_its_true_values(tmp_path):
    need("ngspice")
    mpp("init", "ngspice", tmp_path)
    true = "r_coil = 5.6\nl_coil = 0.62\nr_eddy = 18\nr_loss = 38\nl_spring = 32\nc_mass = 410\n"
    with (tmp_path / "study.toml").open("a") as study:
        study.write(f"[baseline]\n{true}")
    mpp("run", tmp_path, "--budget", 4, "--slots", 1)
    result = mpp_dist.load(shutil.copytree(tmp_path / "runs/ngspice", tmp_path / "copy"))
    assert [each.status for each in result.evaluations] == ["ok"] * 4 and result.warnings == []
    assert result.front[0].outputs["misfit"] == pytest.approx(0.86, abs=0.005)
