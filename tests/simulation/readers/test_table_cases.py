"""Files on which a reader can easily give a wrong number in silence. `cases.toml` explains its entries."""

import tomllib

import pytest

from mpp_dist.simulation.collect import read_output
from mpp_dist.simulation.job import SimulationError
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
