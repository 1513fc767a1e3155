"""A benchmark's result is a record of the commit that it measured."""

import datetime

from benchmarks.guided import records


def test_a_result_outlives_its_commit_and_names_every_commit_that_added_to_it(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RESULTS", tmp_path)
    monkeypatch.setattr(records, "current_commit", lambda: "aaaaaaa")
    assert records.load_or_measure("scores", lambda: {"truss": 1}) == {"truss": 1}

    monkeypatch.setattr(records, "current_commit", lambda: "bbbbbbb")
    assert records.load_or_measure("scores", lambda: {"truss": 2}) == {"truss": 1}
    today = datetime.date.today()
    assert records.measured_at("scores") == f"commit aaaaaaa ({today})"

    records.save("scores", {"truss": 1, "beam": 3})
    assert records.measured_at("scores") == f"commit aaaaaaa ({today}) and commit bbbbbbb ({today})"
