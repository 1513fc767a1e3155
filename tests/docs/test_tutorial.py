"""The tutorial works as written, and does what its text says."""

import csv
import json

import pytest

import mpp_dist as mpp
from tests.docs.pages import blocks
from tests.docs.tutorial import SCRIPT, run_tutorial
from tests.support import ROOT


@pytest.mark.slow
def test_the_tutorial_runs_as_written(tmp_path):
    assert run_tutorial(tmp_path) == 0
    directory = tmp_path / "first/runs/truss"
    records = map(json.loads, (directory / "journal.jsonl").read_text().splitlines())
    endings = [record["code"] for record in records if record["type"] == "end"]
    assert endings == ["finished", "requested", "finished"]
    result = mpp.load(directory)
    assert 50 <= result.spent == result.budget < 300
    assert (result.warnings, result.summary()["failed"]) == ([], 0)
    assert (directory / "report.html").exists()
    with (tmp_path / "front.csv").open() as file:
        assert [int(row["id"]) for row in csv.DictReader(file)] == [each.id for each in result.front]


def test_the_readmes_commands_are_among_the_tutorials():
    block = next(block for block in blocks(ROOT / "README.md", "sh") if "mpp init" in block)
    commands = {line.partition("#")[0].strip() for line in block.splitlines()}
    assert commands - set(SCRIPT.splitlines()) == set()
