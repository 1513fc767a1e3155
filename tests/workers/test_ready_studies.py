"""The studies in workers/, on the real solvers."""

import json
import re
import shutil
import subprocess
from decimal import Decimal
from itertools import pairwise

import pytest
from scipy.integrate import quad

import mpp_dist
from mpp_dist.simulation.check import simulate_once
from mpp_dist.simulation.packaging.packing import pack
from mpp_dist.study import load_study
from tests.support import ROOT, mpp, need

pytestmark = [pytest.mark.slow, pytest.mark.systems]

PROGRAMS = {
    "calculix": ["ccx"],
    "openfoam": ["blockMesh", "simpleFoam"],
    "su2": ["SU2_CFD", "python3"],
    "xfoil": ["xfoil", "cc"],
}
BEAM = {"root_height": 100.0, "tip_height": 30.0, "width": 20.0}
DIFFUSER = {"wall_length": 10.0, "area_ratio": 1.5, "bell": 0.5}
NACA_2412 = {"camber": 0.02, "camber_position": 0.4, "thickness": 0.12, "alpha": 4.0}


def copy(name, tmp_path):
    need(*PROGRAMS[name])
    return shutil.copytree(ROOT / "workers" / name, tmp_path / name, ignore=shutil.ignore_patterns("runs"))


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def simulate(folder, design, study="study.toml"):
    return simulate_once(pack(load_study(folder / study), ship=False), design, folder / "runs" / "one")[0]


def run(folder, budget, study="study.toml"):
    done = mpp("run", folder / study, "--dir", folder / "runs" / "short", "--budget", budget)
    result = mpp_dist.load(folder / "runs" / "short")
    assert result.warnings == [] and "warning" not in done.stderr
    assert len(result.evaluations) == budget
    assert all(evaluation.status == "ok" for evaluation in result.front)
    return result


@pytest.mark.parametrize("design", [BEAM, {"root_height": 40.0, "tip_height": 80.0, "width": 40.0}])
def test_the_cantilever_agrees_with_beam_theory(tmp_path, design):
    root, tip, width = design.values()

    def height(x):
        return root + (tip - root) * x / 1000

    bending = quad(lambda x: 2000 * (1000 - x) ** 2 / (210_000 * width * height(x) ** 3 / 12), 0, 1000)[0]
    shear = quad(lambda x: 1.2 * 2000 / (210_000 / 2.6 * width * height(x)), 0, 1000)[0]
    outputs = simulate(copy("calculix", tmp_path), design).outputs
    assert outputs["mass"] == pytest.approx(7850e-9 * width * 1000 * (root + tip) / 2, rel=1e-6)
    assert outputs["deflection"] == pytest.approx(bending + shear, rel=0.005)
    stress = max(6 * 2000 * (1000 - x) / (width * height(x) ** 2) for x in range(1001))
    assert outputs["stress"] == pytest.approx(stress, rel=0.04)


def test_a_calculix_front_design_solved_again_gives_the_recorded_outputs(tmp_path):
    folder = copy("calculix", tmp_path)
    result = run(folder, 14)
    assert len(result.front) >= 2
    chosen = result.front[len(result.front) // 2]
    kept = result.directory / "work" / str(chosen.id)
    assert json.loads((kept / "design.json").read_text()) == chosen.design
    shutil.copy(kept / "beam.inp", tmp_path)
    subprocess.run(["ccx", "-i", "beam"], cwd=tmp_path, check=True, stdout=subprocess.DEVNULL)
    rows = [
        line.split() for line in (tmp_path / "beam.dat").read_text().splitlines() if re.match(r" +\d", line)
    ]
    assert chosen.outputs == {
        "mass": next(float(1000 * Decimal(row[0])) for row in rows if len(row) == 1),
        "deflection": max(-float(row[3]) for row in rows if len(row) == 4),
        "stress": max(abs(float(row[2])) for row in rows if len(row) == 8),
    }
    assert simulate(folder, chosen.design).outputs == chosen.outputs


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("*CLOAD", "*CLAOD", "forbidden text '*WARNING' was printed"),
        ("*BOUNDARY\nROOT, 1\nAXIS, 3\n15, 2\n19, 2\n", "", "implausible output 'deflection'"),
        (
            "{{ -load / 3 }}",
            "NaN",
            "bad number for output 'deflection': 'NaN' is not finite (beam.dat, line 4)",
        ),
        ("*NODE PRINT, NSET=TIP\nU\n", "", "missing table for output 'deflection'"),
        ("*EL PRINT, ELSET=BEAM, TOTALS=ONLY\nEMAS\n", "", "no match for output 'mass'"),
        (None, None, "forbidden text '*ERROR' was printed"),
    ],
)
def test_calculix_exiting_with_0_after_a_fault(tmp_path, old, new, reason):
    deck = copy("calculix", tmp_path) / "case/beam.inp.j2"
    edit(deck, old, new) if old else deck.unlink()
    assert simulate(deck.parents[1], BEAM).reason.startswith(reason)


def test_unconverged_openfoam_runs_never_reach_the_front(tmp_path):
    folder = copy("openfoam", tmp_path)
    control = (folder / "case/system/controlDict").rename(folder / "case/system/controlDict.j2")
    edit(control, "endTime 1000", "endTime {{ 1000 if trial_id % 3 else 5 }}")
    result = run(folder, 7)
    starved = [evaluation for evaluation in result.evaluations if evaluation.id % 3 == 0]
    assert {e.reason for e in starved} == {"required text 'SIMPLE solution converged' was not printed"}
    assert result.front and all(evaluation.id % 3 for evaluation in result.front)
    for evaluation in result.front:
        design, outputs = evaluation.design, evaluation.outputs
        assert outputs["length"] == pytest.approx(design["wall_length"], rel=1e-7)
        assert outputs["recovery"] < 1 - design["area_ratio"] ** -2  # Bernoulli's limit, without friction.


def test_openfoam_under_mpi_agrees_with_serial(tmp_path):
    need("mpirun")
    folder = copy("openfoam", tmp_path)
    evaluation = run(folder, 2, "study-mpi.toml").front[0]
    assert (folder / "runs/short/work" / str(evaluation.id) / "processor1").is_dir()
    assert simulate(folder, evaluation.design).outputs == pytest.approx(evaluation.outputs, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new"), [("name inlet;", "name inlte;"), ("surfaceFieldValue;", "surfaceValue;")]
)
def test_a_misspelt_openfoam_function_is_a_failure(tmp_path, old, new):
    folder = copy("openfoam", tmp_path)
    edit(folder / "case/system/controlDict", old, new)
    assert simulate(folder, DIFFUSER).reason.startswith("forbidden text 'FOAM ")


def test_check_says_that_openfoam_cannot_take_a_space_and_its_cure_works(tmp_path):
    folder = copy("openfoam", tmp_path / "my studies")
    assert "can't take a path that has a space" in mpp("check", folder / "study.toml", expect=1).stderr
    with (folder / "study.toml").open("a") as file:
        file.write(f'[cluster]\nscratch = "{tmp_path / "plain"}"\n')
    assert "recovery" in mpp("check", folder / "study.toml").stdout


@pytest.mark.parametrize(("name", "design"), [("calculix", BEAM), ("xfoil", NACA_2412)])
def test_other_solvers_take_spaces_and_accents(tmp_path, name, design):
    assert simulate(copy(name, tmp_path / "mes études"), design).status == "ok"


def test_our_section_is_xfoils_own_naca_2412(tmp_path):
    folder = copy("xfoil", tmp_path)
    ours = simulate(folder, NACA_2412).outputs
    edit(folder / "case/session.txt.j2", "LOAD section.dat\nPANE", "NACA 2412")
    theirs = simulate(folder, NACA_2412).outputs
    assert (theirs["lift"], theirs["drag"]) == pytest.approx((0.7146, 0.00693), rel=2e-3)
    # XFOIL adds the thickness vertically. NACA's definition, like ours, adds it normal to the mean line.
    assert ours == pytest.approx(theirs, rel=0.03)


def test_a_missing_xfoil_row_never_reaches_the_front(tmp_path):
    folder = copy("xfoil", tmp_path)
    edit(folder / "case/session.txt.j2", "ITER 150", "ITER {{ 150 if trial_id % 3 else 1 }}")
    result = run(folder, 12)
    starved = [evaluation for evaluation in result.evaluations if evaluation.id % 3 == 0]
    (reason,) = {evaluation.reason for evaluation in starved}
    assert reason.startswith("missing row for output 'lift': polar.txt has no row of numbers; ")
    assert reason.endswith("the solver said: VISCAL: Convergence failed")
    assert len(result.front) >= 2 and all(evaluation.id % 3 for evaluation in result.front)
    assert all(a.outputs["drag"] >= b.outputs["drag"] for a, b in pairwise(result.front))


def test_our_mesh_gives_the_known_forces_on_a_naca_0012(tmp_path):
    """Published Euler solutions at Mach 0.8 and 1.25° have a lift near 0.35 and a drag near 0.0225."""
    folder = copy("su2", tmp_path / "mes études")
    edit(folder / "case/airfoil.cfg", "MACH_NUMBER= 0.76\nAOA= 2.0", "MACH_NUMBER= 0.8\nAOA= 1.25")
    outputs = simulate(folder, {"bump": [0.0] * 20}).outputs
    assert (outputs["lift"], outputs["drag"]) == pytest.approx((0.35, 0.0225), rel=0.05)
    area = 1.2 * (0.2969 * 2 / 3 - 0.126 / 2 - 0.3516 / 3 + 0.2843 / 4 - 0.1036 / 5)
    assert outputs["area"] == pytest.approx(area, rel=1e-3)


def test_unconverged_su2_runs_never_reach_the_front(tmp_path):
    folder = copy("su2", tmp_path)
    settings = (folder / "case/airfoil.cfg").rename(folder / "case/airfoil.cfg.j2")
    edit(settings, "ITER= 500", "ITER= {{ 500 if trial_id % 3 else 20 }}")
    result = run(folder, 4)
    reasons = [evaluation.reason for evaluation in result.evaluations]
    assert reasons == [None, None, "required text 'All convergence criteria satisfied' was not printed", None]
    assert result.front and all(len(evaluation.design["bump"]) == 20 for evaluation in result.front)


def test_a_diverged_su2_run_and_a_section_turned_inside_out_fail(tmp_path):
    folder = copy("su2", tmp_path)
    assert "the section's sides cross" in simulate(folder, {"bump": [-0.02] * 20}).reason
    edit(folder / "case/airfoil.cfg", "EULER_IMPLICIT", "EULER_EXPLICIT")
    assert "diverged" in simulate(folder, {"bump": [0.0] * 20}).reason
