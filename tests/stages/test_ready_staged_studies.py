"""The studies in workers/ that have stages or operating points, on the real solvers."""

import math

import pytest

import mpp_dist
from mpp_dist.evaluation import Trial
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.simulation.pipeline import Pipeline
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import load_study
from tests.support import mpp, need

pytestmark = [pytest.mark.slow, pytest.mark.systems]

LOADS = {"cruise": (55, 110), "gust": (150, 110), "landing": (-120, 0)}


@pytest.fixture
def panel(tmp_path):
    need("gmsh", "ccx")
    mpp("init", "panel", tmp_path / "mes études")
    return tmp_path / "mes études"


def simulate(file, design, scratch):
    study = load_study(file)
    bundle = pack_study(study, ship=False)

    def run(task):
        simulator = Simulator(bundle.packages[task.stage], Store(scratch), worker="test")
        try:
            return simulator.explain(task)[0]
        finally:
            simulator.close()

    outcome, _ = Pipeline(study, bundle.stage_fingerprints).run(Trial(1, design), run)
    assert outcome.status == "ok" and not outcome.warnings, outcome
    return outcome.outputs


def test_a_small_window_has_the_stresses_of_inglis(panel):
    """In an infinite plate, the stress at the end of axis a is (1 + 2a/b) × that across it − that along."""
    a, b = 20.0, 25.0
    design = {"window_width": 2 * a, "window_height": 2 * b, "thickness": 0.5}
    outputs = simulate(panel / "study.toml", design, panel / "runs")
    assert outputs["area"] == pytest.approx(800**2 - math.pi * a * b, rel=1e-5)
    for point, (axial, hoop) in LOADS.items():
        peak = max(abs(hoop * (1 + 2 * a / b) - axial), abs(axial * (1 + 2 * b / a) - hoop)) / 0.5
        assert outputs[f"stress_{point}"] == pytest.approx(peak, rel=0.02)


def test_the_sharpest_window_has_the_stresses_of_a_finer_mesh(panel):
    design = {"window_width": 140.0, "window_height": 320.0, "thickness": 2.0}
    coarse = simulate(panel / "study.toml", design, panel / "runs/coarse")
    geometry = panel / "mesh/panel.geo.j2"
    geometry.write_text(geometry.read_text().replace("fineness = 1;", "fineness = 2;"))
    fine = simulate(panel / "study.toml", design, panel / "runs/fine")
    assert coarse["stress"] != fine["stress"]
    assert coarse["stress"] == pytest.approx(fine["stress"], rel=0.03)


def test_the_panel_runs_to_a_front_and_heavy_designs_are_not_solved(panel):
    # A light design, a strong one and one that is too heavy, so that the search's luck plays no part.
    designs = "window_width,window_height,thickness\n260,210,1.6\n320,300,3.1\n320,300,3.9\n"
    (panel / "designs.csv").write_text(designs)
    with (panel / "study.toml").open("a") as file:
        file.write('[start]\nfrom = "designs.csv"\n')
    done = mpp("run", panel / "study.toml", "--budget", 4)
    result = mpp_dist.load(panel / "runs/panel")
    assert result.warnings == [] and "warning" not in done.stderr
    assert len(result.front) >= 2 and any(each.status == "screened" for each in result.evaluations)
    for each in result.evaluations:
        width, height, thickness = each.design.values()
        mass = 2.78e-6 * thickness * (800**2 - math.pi * width * height / 4)
        assert each.outputs["mass"] == pytest.approx(mass, rel=1e-3)
        assert (each.status, "stress" in each.outputs) == (("screened", False) if mass > 5 else ("ok", True))
    for each in result.front:
        assert each.outputs["worst_stress"] == max(each.outputs[f"stress_{point}"] for point in LOADS) <= 280


def test_xfoil_runs_to_a_front_whose_cruise_is_that_of_the_plain_study(tmp_path):
    need("xfoil", "cc")
    mpp("init", "xfoil", tmp_path)
    mpp("run", tmp_path / "study-points.toml", "--budget", 5)
    result = mpp_dist.load(tmp_path / "runs/xfoil-points")
    assert result.warnings == [] and len(result.evaluations) == 5
    best = result.front[0]
    assert best.outputs["lift_climb"] > best.outputs["lift_cruise"] > best.outputs["lift_dash"]
    assert min(best.outputs["moment"]) >= -0.1
    plain = simulate(tmp_path / "study.toml", best.design | {"alpha": 2.0}, tmp_path / "runs/plain")
    assert plain == {name: best.outputs[f"{name}_cruise"] for name in ("lift", "drag", "moment")}
