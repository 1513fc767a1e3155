"""The incremental reader and the cache of runs, compared with `load`."""

import random

import pytest

import mpp_dist
from mpp_dist.errors import RunError
from mpp_dist.journal.history import History
from mpp_dist.journal.lock import locked
from mpp_dist.results.result import RunReader
from mpp_dist.service.runs import run_cache
from tests.run.fabricate import fabricate
from tests.service.test_api import PROBLEM, ROWS


@pytest.mark.slow
def test_it_agrees_with_load_wherever_the_journal_is_cut_or_rewritten(tmp_path):
    journals = [
        (fabricate(tmp_path / name, PROBLEM, ROWS, name=name) / "journal.jsonl").read_bytes() for name in "ab"
    ]
    draws, reader, seen = random.Random(1), RunReader(tmp_path), []
    for journal in [journals[0]] * 60 + journals * 20:
        cut = draws.randint(journal.index(b"\n"), len(journal))
        ends = (cut, journal.find(b"\n", cut - 1), journal.find(b"\n", cut - 1) + 1)
        (tmp_path / "journal.jsonl").write_bytes(journal[: draws.choice(ends)])
        seen.append((reader.read(), mpp_dist.load(tmp_path)))
    for incremental, loaded in seen:
        assert (incremental.summary(), incremental.evaluations) == (loaded.summary(), loaded.evaluations)
    (tmp_path / "journal.jsonl").write_bytes(journals[0].replace(b'"a"', b'"c"'))
    with pytest.raises(RunError, match="damaged at line 1"):
        reader.read()


@pytest.fixture
def applied(monkeypatch):
    records, apply = [], History.apply
    monkeypatch.setattr(History, "apply", lambda self, record: (records.append(record), apply(self, record)))
    return records


def test_polling_a_growing_run_reads_each_record_once(tmp_path, applied):
    directory = fabricate(tmp_path / "run", PROBLEM, ROWS)
    journal = directory / "journal.jsonl"
    whole, runs = journal.read_bytes(), run_cache.RunCache(tmp_path)
    with locked(directory):
        for size in range(whole.index(b"\n") + 1, len(whole), 97):
            journal.write_bytes(whole[:size])
            assert runs.summary(directory).status["state"] == "running"
        journal.write_bytes(whole)
    assert runs.summary(directory).status["state"] == "finished"
    assert runs.report(directory, {}) is runs.report(directory, {})
    assert len(applied) == whole.count(b"\n")


def test_the_list_stays_cheap_when_the_runs_do_not_fit_in_memory(tmp_path, applied, monkeypatch):
    monkeypatch.setattr(run_cache, "_HELD_EVALUATIONS", 1)
    directories = [fabricate(tmp_path / name, PROBLEM, ROWS) for name in "abc"]
    runs = run_cache.RunCache(tmp_path)
    first = [runs.summary(directory) for directory in directories]
    applied.clear()
    assert [runs.summary(directory) for directory in directories] == first
    assert applied == []
    assert runs.result(directories[0]).spent == 10
    assert applied != []
