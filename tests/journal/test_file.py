import errno
import json
import os

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import mpp_dist as mpp
from mpp_dist.journal import file as journal_module
from mpp_dist.journal.file import Journal
from mpp_dist.journal.recorder import Recorder
from mpp_dist.journal.records import outcome_record, step_record
from mpp_dist.run.proposals.search_loop import restore_search
from tests.run.inline import outcome_of, run_inline

BUDGET = 5


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A small finished run: its journal's bytes and its evaluations."""
    directory = tmp_path_factory.mktemp("journal") / "run"
    ended, _ = run_inline(directory, budget=BUDGET)
    return (directory / "journal.jsonl").read_bytes(), ended.result.evaluations


def with_journal(directory, data):
    directory.mkdir(exist_ok=True)
    (directory / "journal.jsonl").write_bytes(data)
    (directory / "journal.tally").unlink(missing_ok=True)
    return directory


def whole_lines(data, size):
    """A line that lacks only its line end is whole."""
    return data[: size + 1].count(b"\n")


@pytest.mark.slow
def test_cut_at_every_byte_it_resumes_takes_records_and_reopens(tmp_path, whole, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    data, evaluations = whole
    first = json.loads(data.partition(b"\n")[0])
    for size in range(len(data) + 1):
        assert len(list(Journal(with_journal(tmp_path, data[:size])).read())) == whole_lines(data, size)
        # The inside of a line is all alike, so only some cuts there are taken further.
        if size % 101 and b"\n" not in data[max(size - 10, 0) : size + 2] and size > 10:
            continue
        recorder = Recorder(tmp_path)
        history = recorder.history
        if not history.begun:
            recorder.record({key: value for key, value in first.items() if key != "crc"})
        search = restore_search(history, None)
        while not search.done:
            for trial in list(history.pending.values()):
                recorder.record(outcome_record(trial.id, outcome_of(trial.design)))
                search.tell(history.evaluations[-1])
            if step := search.ask():
                recorder.record(step_record(step.trial, step.notes, heard=history.spent))
        recorder.journal.sync()
        recorder.journal.close()
        assert mpp.load(tmp_path).evaluations == evaluations, size


@pytest.mark.slow
def test_a_run_resumes_from_around_every_line_end_and_repeats_nothing(tmp_path, whole):
    data, evaluations = whole
    ends = [index for index, byte in enumerate(data) if byte == ord("\n")]
    for size in [0, 1, *(end + offset for end in ends for offset in (-1, 0, 1, 2))]:
        directory = with_journal(tmp_path / str(size), data[:size])
        kept = {evaluation.id for evaluation in Recorder(directory).history.evaluations}
        _, simulated = run_inline(directory, budget=BUDGET)
        assert mpp.load(directory).evaluations == evaluations
        assert sorted([*kept, *simulated]) == [evaluation.id for evaluation in evaluations]


@pytest.mark.slow
def test_a_hole_of_zeros_after_a_power_cut_is_trimmed(tmp_path, whole):
    data, evaluations = whole
    run_inline(with_journal(tmp_path / "run", data[:-200] + bytes(4096)), budget=BUDGET)
    assert mpp.load(tmp_path / "run").evaluations == evaluations


@pytest.mark.parametrize(
    ("damage", "number"),
    [
        (lambda lines: [*lines[:4], lines[4].replace(b"1", b"2"), *lines[5:]], 5),
        (lambda lines: lines[:4] + lines[5:], 5),
        (lambda lines: lines[:4] + lines[3:], 5),
        (lambda lines: [*lines[:4], lines[4][:30], *lines[5:]], 5),
        (lambda lines: [*lines[:4], b"\n", *lines[4:]], 5),
        (lambda lines: [*lines[:4], lines[4].replace(b"1", b"2")], 5),
        (lambda lines: [b"someone else's file"], 1),
    ],
    ids=["changed", "missing", "repeated", "cut", "blank", "last but whole", "foreign"],
)
def test_damage_is_an_error_with_its_line_and_nothing_is_overwritten(tmp_path, whole, damage, number):
    damaged = b"".join(damage(whole[0].splitlines(keepends=True)))
    directory = with_journal(tmp_path / "run", damaged)
    for attempt in (mpp.load, lambda path: run_inline(path, budget=BUDGET)):
        with pytest.raises(mpp.RunError, match=f"damaged at line {number},"):
            attempt(directory)
    assert (directory / "journal.jsonl").read_bytes() == damaged


def test_a_copy_with_windows_line_ends_opens(tmp_path, whole):
    assert mpp.load(with_journal(tmp_path, whole[0].replace(b"\n", b"\r\n"))).evaluations == whole[1]


def test_a_later_format_asks_for_an_upgrade(tmp_path, whole):
    line, _ = journal_module.seal({"format": journal_module.FORMAT + 1, "type": "begin"})
    with pytest.raises(mpp.RunError, match=r"has format \d; upgrade"):
        mpp.load(with_journal(tmp_path, line))


def test_a_failed_write_leaves_whole_records_and_can_be_repeated(tmp_path, monkeypatch):
    journal, write = Journal(tmp_path), os.pwrite

    def full(descriptor, data, offset):
        write(descriptor, data[:20], offset)
        raise OSError(errno.ENOSPC, "full")

    journal.append({"n": 1})
    journal.sync()
    before = journal.path.read_bytes()
    journal.append({"n": 2})
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", full)
        with pytest.raises(OSError, match="full"):
            journal.sync()
    assert journal.path.read_bytes() == before
    journal.sync()
    journal.close()
    assert [record["n"] for record in Journal(tmp_path).read()] == [1, 2]


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(), st.text(st.characters(codec=None)))
@example(5e-324, 10**30, "\udcff")
def test_values_read_back_as_json_would_give_them(real, whole, text):
    line, _ = journal_module.seal({"values": [real, whole, text]})
    assert repr(journal_module.unseal(line)[0]) == repr(json.loads(line))
