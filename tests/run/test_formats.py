"""Run directories as releases wrote them. A fixture is never changed; a new format adds one."""

import math
import random
import shutil
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.file import FORMAT
from mpp_dist.journal.recorder import Recorder
from mpp_dist.problem.tables.gradients import read_gradients
from mpp_dist.results.export import to_csv
from mpp_dist.results.points import by_point
from mpp_dist.run.proposals.search_loop import restore_search
from tests.support import mpp as command

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("method", ["guided", "paper"])
def test_a_released_run_opens_whole_and_resumes(tmp_path, version, method):
    folder = shutil.copytree(FIXTURES / f"format-{version}", tmp_path / "study")
    run = folder / method
    old = mpp.load(run)
    assert to_csv(old.problem, by_point(old.study, old.evaluations)) == (folder / f"{method}.csv").read_text()
    assert to_csv(old.problem, by_point(old.study, old.front)) == (run / "front.csv").read_text()
    assert old.state == "stopped"
    assert old.history.pending

    recorder = Recorder(run)
    checkpoint = read_checkpoint(run, recorder.journal.checksums)
    assert checkpoint is not None
    restored, replayed = (restore_search(recorder.history, start) for start in (checkpoint, None))
    assert restored.snapshot() == replayed.snapshot()

    command("resume", run)
    new = mpp.load(run)
    assert (new.state, math.ceil(new.spent)) == ("finished", old.budget)
    assert new.history.evaluations[: len(old.evaluations)] == old.history.evaluations
    assert all(new.history.tasks[task_id] == task for task_id, task in old.history.tasks.items())


def test_runs_with_levels_samples_and_gradients_open_whole():
    levels, samples, gradients = (
        mpp.load(FIXTURES / "format-3-trials" / name) for name in ("levels", "samples", "gradients")
    )
    found = [(each.fidelity, each.coarse, each.imported) for each in levels.evaluations]
    assert found == [("coarse", True, True), ("fine", False, False), ("coarse", True, False)]
    assert (levels.spent, [each.id for each in levels.front]) == (1.25, [2])
    assert restore_search(levels.history, None).ask().trial == mpp.Trial(4, {"x": 0.125}, "coarse")
    assert ([each.id for each in samples.history.copies_of(1)], len(samples.front)) == ([2, 3, 4], 1)
    assert gradients.evaluations[0].outputs["d_f"] == [None, *range(1, 256)]


def test_a_run_with_levels_in_stages_parts_and_pictures_opens_whole():
    run = mpp.load(FIXTURES / "format-3-trials" / "bracket")
    found = [(each.status, each.coarse) for each in run.evaluations]
    assert found == [("screened", True)] * 2 + [("ok", True)] * 3 + [("ok", False)]
    (best,) = run.front
    assert (best.id, best.design["section"], run.spent) == (6, "S1", 1.92)
    slopes = read_gradients(run.problem, best).found["stress_down"]
    assert slopes.diagonal(1) == pytest.approx([-2.04 / t**2 for t in best.design["t"]])
    for each in run.evaluations[-2:]:
        assert [f">{each.fidelity}<".encode() in drawn.data for drawn in run.pictures(each)] == [True, True]
    queued = restore_search(run.history, None).ask().trial
    assert (queued.id, queued.fidelity, queued.design["t"][0]) == (7, "coarse", 2.5)


def test_a_run_with_repeats_opens_whole_and_keeps_its_seeds():
    run = mpp.load(FIXTURES / "format-3-trials" / "repeats")
    assert [(each.id, each.repeats) for each in run.front] == [(1, (3, 4))]
    for each in run.evaluations:
        noise = random.Random(str(run.history.trial_of(each).seed)).gauss(0, 0.1)
        assert each.outputs["f"] == pytest.approx(each.design["x"] + noise)
    queued = restore_search(run.history, None).ask().trial
    assert (queued.id, queued.design) == (5, run.evaluations[1].design)
