"""What the progress lines claim."""

import threading

from mpp_dist.run.housekeeping import Cleanup
from mpp_dist.run.progress import Display
from tests.run.inline import run_inline


def test_a_resumed_run_shows_no_front_size_until_it_knows_one(tmp_path, monkeypatch):
    run_inline(tmp_path / "run", budget=30)
    lines, shown, work = [], threading.Event(), Cleanup._work

    class Lines(Display):
        def update(self, progress):
            lines.append(progress.details())
            shown.set()

    monkeypatch.setattr(Cleanup, "_work", lambda cleanup: shown.wait(30) and work(cleanup))
    run_inline(tmp_path / "run", budget=40, display=Lines())
    rows = (tmp_path / "run" / "front.csv").read_text().splitlines()[1:]
    assert "front" not in lines[0]
    assert lines[-1].endswith(f"front {len(rows)}")
