"""A journal that another program replaces, cuts or changes, during a run and between runs."""

import os
import shutil

import pytest

import mpp_dist as mpp
from mpp_dist.cli.run import repair as repair_command
from mpp_dist.journal import recorder
from mpp_dist.results.export import to_csv
from tests.run.inline import outcome_of, run_inline
from tests.run.test_formats import FIXTURES

BUDGET = 14


def replace_by_a_copy(path):
    shutil.copy(path, path.with_name("copy")).replace(path)


def keep_lines(path, keep):
    path.write_bytes(b"".join(keep(path.read_bytes().splitlines(keepends=True))))


def change_a_byte(path, line=4):
    keep_lines(path, lambda lines: [*lines[:line], lines[line].replace(b"type", b"tupe"), *lines[line + 1 :]])


LOSSES = {
    "emptied": lambda path: os.truncate(path, 0),
    "deleted": lambda path: path.unlink(),
    "cut at a line": lambda path: keep_lines(path, lambda lines: lines[: len(lines) // 2]),
    "cut in a line": lambda path: os.truncate(path, path.stat().st_size * 2 // 3),
}
CHANGES = LOSSES | {"copied": replace_by_a_copy, "changed": change_a_byte}


@pytest.mark.parametrize("change", CHANGES)
def test_a_running_run_puts_its_journal_back_before_it_drops_an_outcome(tmp_path, change):
    run, results_in_file = tmp_path / "run", []
    journal = run / "journal.jsonl"

    def outcome(design):
        results_in_file.append(journal.read_bytes().count(b'"type":"outcome"'))
        if len(results_in_file) == 5:
            CHANGES[change](journal)
        return outcome_of(design)

    result = run_inline(run, budget=BUDGET, slots=1, outcome=outcome)[0].result
    assert results_in_file == list(range(BUDGET))
    assert mpp.load(run).evaluations == result.evaluations
    assert any(text.startswith("journal restored") for text in result.warnings) == (change != "copied")
    assert (run / "damaged/journal.jsonl").exists() == (change == "changed")
    assert run_inline(run, budget=BUDGET)[1] == []


@pytest.mark.parametrize("check", ["sync", "close"])
def test_a_writer_with_nothing_to_write_puts_the_journal_back_too(tmp_path, check):
    run_inline(tmp_path / "run", budget=2)
    writer = recorder.Recorder(tmp_path / "run")
    writer.record({"type": "drain"})
    writer.journal.sync()
    whole = writer.journal.path.read_bytes()
    writer.journal.path.unlink()
    getattr(writer.journal, check)()
    assert writer.journal.path.read_bytes() == whole


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run_inline(tmp_path_factory.mktemp("damage") / "run", budget=BUDGET, slots=1)[0].result


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished.directory, tmp_path / "run")


@pytest.mark.parametrize("witness", ["journal.tally", "checkpoint.json", "front.csv"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_journal_that_lost_results_is_refused_until_it_is_repaired(finished, run, loss, witness):
    for name in {"journal.tally", "checkpoint.json", "front.csv"} - {witness}:
        (run / name).unlink(missing_ok=True)
    LOSSES[loss](run / "journal.jsonl")
    before = {path: path.read_bytes() for path in run.glob("*.*") if path.is_file()}
    with pytest.raises(mpp.RunError, match=f"Nothing was changed.*`mpp repair {run}`"):
        run_inline(run, budget=BUDGET)
    assert {path: path.read_bytes() for path in before} == before

    left, kept = recorder.repair(run)
    assert (left.spent > 0) == loss.startswith("cut") and left.evaluations == finished.evaluations[
        : left.spent
    ]
    assert all(path.read_bytes() == before[run / path.name] for path in kept.iterdir())
    ended, simulated = run_inline(run, budget=BUDGET)
    assert (len(simulated), ended.result.evaluations) == (BUDGET - left.spent, finished.evaluations)


@pytest.mark.parametrize(("kind", "lost"), [("begin", 0), ("step", 1), ("outcome", 1)])
def test_a_repair_keeps_what_follows_a_damaged_line(finished, run, kind, lost):
    lines = (run / "journal.jsonl").read_text().splitlines()
    change_a_byte(
        run / "journal.jsonl", next(n for n, line in enumerate(lines) if f'"type":"{kind}"' in line)
    )
    assert recorder.repair(run)[0].spent == BUDGET - lost
    ended, simulated = run_inline(run, budget=BUDGET)
    assert (len(simulated), ended.result.spent, ended.error) == (lost, BUDGET, None)
    assert all(each in ended.result.evaluations for each in finished.evaluations[1:])
    assert ended.result.warnings[0].startswith("journal repaired")


def test_a_lost_command_and_another_runs_journal_are_refused(run, tmp_path):
    mpp.add(run, {"x": 0.125, "n": 1})
    keep_lines(run / "journal.jsonl", lambda lines: lines[:-1])
    with pytest.raises(mpp.RunError, match="has 0 of the 1 command"):
        run_inline(run, budget=BUDGET)
    recorder.repair(run)
    other = run_inline(tmp_path / "other", budget=2 * BUDGET, seed=2)[0].result.directory
    shutil.copy(other / "journal.jsonl", run)
    with pytest.raises(mpp.RunError, match="is not the journal that the run last wrote"):
        run_inline(run, budget=BUDGET)


def test_a_released_run_is_repaired_with_its_front(tmp_path):
    run = shutil.copytree(FIXTURES / "format-2", tmp_path / "study") / "paper"
    front = (run / "front.csv").read_bytes()
    LOSSES["cut at a line"](run / "journal.jsonl")
    with pytest.raises(mpp.RunError, match="the run had recorded"):
        mpp.set_budget(run, 99)
    repair_command(run)
    left = mpp.load(run)
    assert (run / "front.csv").read_text() == to_csv(left.problem, left.front)
    assert (run / "damaged/front.csv").read_bytes() == front
    assert mpp.set_budget(run, 99).budget == 99
