"""Run directories as releases wrote them. A fixture is never changed; a new format adds one."""

import math
import shutil
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.file import FORMAT
from mpp_dist.journal.recorder import Recorder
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
