"""A release refuses a run that it would misread, as by taking a coarse result for a fine one."""

import pytest

from tests.released.code import RELEASES, run_python
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.systems]

LOAD = """
import sys, mpp_dist
for run in sys.argv[1:]:
    try:
        print(mpp_dist.load(run))
    except mpp_dist.RunError as error:
        print(error)
"""


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_asks_for_an_upgrade(release):
    runs = sorted((ROOT / "tests/run/fixtures/format-3-trials").iterdir())
    said = run_python(release, "-c", LOAD, *runs).splitlines()
    assert ["has format 3; upgrade mpp-dist" in line for line in said] == [True] * len(runs), said
