import pytest

from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.recorder import Recorder, repair
from mpp_dist.run.proposals.search_loop import restore_search
from tests.run.inline import run_inline

pytestmark = pytest.mark.slow

SEARCHES = [
    {"method": "paper", "prey": 10},
    {"method": "paper", "prey": 10, "schedule": "async", "sections": 2},
    {"method": "guided"},
    {"method": "guided", "schedule": "generational"},
]


def state(directory, *, checkpointed):
    recorder = Recorder(directory)
    checkpoint = read_checkpoint(directory, recorder.journal.checksums) if checkpointed else None
    assert (checkpoint is not None) == checkpointed
    return restore_search(recorder.history, checkpoint).snapshot()


@pytest.mark.parametrize("search", SEARCHES, ids=str)
def test_a_checkpoint_plus_the_tail_equals_a_full_replay(tmp_path, search, monkeypatch):
    saved = []
    monkeypatch.setattr("mpp_dist.run.proposals.search_loop._CHECKPOINT_EVERY", 0)
    monkeypatch.setattr(
        "mpp_dist.run.housekeeping.DerivedFiles.save_checkpoint",
        lambda _, checkpoint, __: saved.append(checkpoint),
    )
    run = tmp_path / "run"
    run_inline(run, budget=45, search=search, slots=4)
    run_inline(run, budget=70, search=search, slots=5, retry_failed=True)
    history = Recorder(run).history
    replayed = restore_search(history, None).snapshot()
    assert len({checkpoint.inputs for checkpoint in saved}) >= 4
    assert saved[-1].state == replayed, "the live search and its replay differ"
    for checkpoint in saved:
        assert restore_search(history, checkpoint).snapshot() == replayed


@pytest.mark.parametrize("damage", ["missing", "cut", "changed", "of another run", "ahead of the journal"])
def test_a_bad_checkpoint_and_front_are_rebuilt(tmp_path, damage):
    run = tmp_path / "run"
    expected = run_inline(run, budget=40)[0].result.evaluations
    file, front = run / "checkpoint.json", (run / "front.csv").read_bytes()
    if damage == "missing":
        file.unlink()
    elif damage == "cut":
        file.write_bytes(file.read_bytes()[:100])
    elif damage == "changed":
        file.write_bytes(file.read_bytes().replace(b'"heard":40', b'"heard":30'))
    elif damage == "of another run":
        run_inline(tmp_path / "other", budget=20, seed=2)
        file.write_bytes((tmp_path / "other/checkpoint.json").read_bytes())
    else:
        lines = (run / "journal.jsonl").read_bytes().splitlines(keepends=True)
        (run / "journal.jsonl").write_bytes(b"".join(lines[:30]))
        repair(run)
        assert b'"heard":40' in file.read_bytes()
    (run / "front.csv").unlink()
    assert read_checkpoint(run, Recorder(run).journal.checksums) is None

    assert run_inline(run, budget=40)[0].result.evaluations == expected
    assert state(run, checkpointed=True) == state(run, checkpointed=False)
    assert (run / "front.csv").read_bytes() == front
