"""A sample with formulas, a baseline and no objective, from the command line."""

import csv
import json

import pytest

from tests.support import mpp

STUDY = """
budget = 12
[variables]
share = { min = 0, max = 1, step = 0.05, count = 3 }
[formulas]
total = "sum(share)"
lead = "share[0] - share[1]"
twice = "2 * peak"
[constraints]
total = { equals = 1 }
lead = { min = 0.1 }
[baseline]
share = [0.3, 0.2, 0.5]
[search]
method = "sample"
[simulation]
command = "echo a b; echo {{ lead }} 10; echo 0 10"
timeout = 60
[outputs]
peak = { formula = "a * b", row = "max" }
[cluster]
slots = 2
"""


@pytest.mark.slow
def test_a_sample_is_checked_run_and_exported(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    checked = mpp("check", tmp_path).stdout
    assert "Baseline" in checked and "echo 0.1 10" in checked and "= 2 * peak" in checked
    assert (
        "lead is -0.1, below its min"
        in mpp("check", tmp_path, "--set=share_1=0.2", "--set=share_2=0.3", expect=2).stderr
    )
    ended = mpp("run", tmp_path, "--dir", tmp_path / "run")
    assert "12 of 12 simulations, 0 failed" in ended.stdout and "warning" not in ended.stderr
    assert json.loads(mpp("status", tmp_path / "run", "--json").stdout)["feasible"] == 12
    rows = list(csv.DictReader(mpp("export", tmp_path / "run").stdout.splitlines()))
    shares = [[round(20 * float(row[f"share_{item}"]), 9) for item in (1, 2, 3)] for row in rows]
    assert (len(shares), shares[0]) == (12, [6, 4, 10])
    assert all(a + b + c == 20 and a - b >= 2 for a, b, c in shares)
    assert [float(row["twice"]) for row in rows] == pytest.approx([a - b for a, b, _ in shares])
