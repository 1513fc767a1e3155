"""Files on which a reader can easily give a wrong number in silence. `cases.toml` explains its entries."""

import tomllib
from pathlib import Path

import pytest

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.study.outputs import OutputSource
from tests.simulation.support import SAMPLES

FOLDER = SAMPLES / "reader-cases"
CASES = tomllib.loads((FOLDER / "cases.toml").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(map(str, case["entry"].values())))
def test_a_hard_file_gives_the_right_number_or_says_why_not(case):
    reader = Reader(**OutputSource(**case["entry"]).model_dump(exclude_none=True))
    try:
        reading = read_output("f", reader, FOLDER)
    except SimulationError:
        if "or" in case:
            return
        raise
    if case.get("or") == "warning" and reading.warnings:
        assert any("set block" in detail or "set over" in detail for _, detail in reading.warnings)
    else:
        assert (reading.value, reading.warnings) == (pytest.approx(case["right"], rel=1e-5), ())


@pytest.mark.parametrize(
    ("study", "output", "file", "value"),
    [
        ("xfoil", "lift", "xfoil_naca2412_polar.txt", 1.0875),
        ("xfoil", "drag", "xfoil_naca2412_polar.txt", 0.01234),
        ("xfoil", "moment", "xfoil_naca2412_polar.txt", -0.0445),
        ("calculix", "deflection", "ccx_3digit_exponent.dat", 1.008838e-111),
        ("openfoam", "recovery", "openfoam_surfaceFieldValue.dat", -2 * 6.11005953e-01),
    ],
)
def test_a_ready_study_reads_its_solver_without_a_warning(study, output, file, value):
    text = (Path(__file__).parents[3] / "workers" / study / "study.toml").read_text()
    entry = {**tomllib.loads(text)["outputs"][output], "file": file}
    entry.pop("plausible", None)
    reading = read_output("f", Reader(**entry), SAMPLES)
    assert (reading.value, reading.warnings) == (pytest.approx(value, rel=1e-12, abs=0), ())


def test_an_entry_may_only_make_an_output_optional():
    assert not OutputSource(optional=True).is_read
