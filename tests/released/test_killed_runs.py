"""A run that was killed under a release resumes today, and no finished simulation is lost or repeated."""

import subprocess
from collections import Counter

import pytest

import mpp_dist
from tests.released.code import RELEASES, environment_of
from tests.support import MPP, marked, mpp, survivors, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.systems]

MODEL = """\
import pathlib, time

def simulate(design):
    folder = pathlib.Path({folder!r})
    if (folder / "hang").exists() and len((folder / "finished").read_text().splitlines()) >= 17:
        (folder / "hanging").touch()
        time.sleep(300)
    with open(folder / "finished", "a") as file:
        print(design["x"], design["y"], file=file)
    return {{"a": design["x"] + design["y"], "b": (1 - design["x"]) ** 2 + design["y"]}}
"""
STUDY = """\
budget = 36
seed = 1
variables = {{ x = {{ min = 0, max = 1 }}, y = {{ min = 0, max = 1 }} }}
objectives = {{ a = "minimize", b = "minimize" }}
simulation = {{ function = "model.py:simulate", timeout = "10m" }}
cluster = {{ slots = 3 }}
[search]
{search}
"""
SEARCHES = [
    f'method = "{m}"\nschedule = "{s}"' for m in ("guided", "paper") for s in ("async", "generational")
]
SURVEYS = ['method = "sample"', 'method = "grid"\nlevels = 6']


@pytest.mark.parametrize(
    ("release", "search"),
    [(release, search) for release in RELEASES for search in SEARCHES + SURVEYS * (release != "8831a86")],
)
def test_a_killed_run_resumes(tmp_path, release, search):
    (folder := tmp_path / "study").mkdir()
    (folder / "model.py").write_text(MODEL.format(folder=str(tmp_path)))
    (folder / "study.toml").write_text(STUDY.format(search=search))
    for name in ("hang", "finished"):
        (tmp_path / name).touch()
    run, environment = tmp_path / "run", marked(tmp_path) | environment_of(release)
    with subprocess.Popen([*MPP, "run", folder / "study.toml", "--dir", run], env=environment) as released:
        try:
            wait_for(lambda: (tmp_path / "hanging").exists() or released.poll(), "a hanging simulation")
            wait_for(
                lambda: mpp_dist.load(run).spent == len(finished(tmp_path)), "the finished ones' records"
            )
        finally:
            released.kill()
    wait_for(lambda: not survivors(tmp_path), "the release's processes to end")
    (tmp_path / "hang").unlink()
    before = mpp_dist.load(run)
    assert before.spent >= 17 and before.history.pending

    mpp("resume", run)
    after = mpp_dist.load(run)
    assert (after.state, after.spent, after.warnings) == ("finished", 36, [])
    assert all(evaluation in after.evaluations for evaluation in before.evaluations)
    assert list(Counter(finished(tmp_path)).values()) == [1] * 36


def finished(folder):
    return (folder / "finished").read_text().splitlines()
