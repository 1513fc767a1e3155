"""Long lists lie beside the journal, and come back exactly as they were."""

import json
import shutil
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.file import JOURNAL, DamagedJournalError, lines_with_lists
from mpp_dist.journal.long_lists import LISTS
from mpp_dist.journal.recorder import Recorder, repair
from mpp_dist.study import Study


def outputs_of(trial_id, count):
    return {"t": list(range(count)), "v": [0, *[trial_id + 0.1] * (count - 1)], "short": [1.5, None]}


def record_run(directory, count=300, *, has_curves=True):
    curves = {"m": {"x": "t", "y": "v", "measured": {"x": range(1, count), "y": [0.1] * (count - 1)}}}
    tables = {"variables": {"a": {"min": 0, "max": 9}}, "objectives": {"m": "minimize"}, "budget": 3}
    study = Study(folder=Path("/study"), **tables, **{"curves": curves} if has_curves else {})
    recorder = Recorder(directory)
    recorder.record(records.begin_record(study, run="run", time=0))
    for n in (1, 2, 3):
        recorder.record(records.step_record(Trial(n, {"a": float(n)}), None, heard=n - 1))
        recorder.record(records.outcome_record(n, Outcome("ok", outputs_of(n, count))))
    recorder.journal.sync()
    return recorder


def misfits(directory):
    return pytest.approx([each.outputs["m"] for each in mpp.load(directory).evaluations])


def file_of(directory, trial_id):
    line = json.loads((directory / JOURNAL).read_text().splitlines()[2 * trial_id])
    return directory / LISTS / f"{line['lists'][1][-1]}.json.gz"


def test_ten_thousand_points_leave_the_journal_short_and_a_shared_x_is_stored_once(tmp_path):
    record_run(tmp_path, 10_001)
    assert (tmp_path / JOURNAL).stat().st_size < 4000
    assert len(list((tmp_path / LISTS).iterdir())) == 2 + 1 + 3
    for each in mpp.load(tmp_path).evaluations:
        # A task's key is a hash of JSON, in which 0 is not 0.0.
        assert json.dumps(each.outcome.outputs) == json.dumps(outputs_of(each.id, 10_001))
        assert each.outputs["m"] == pytest.approx(each.id)


def test_a_study_without_curves_keeps_format_2_and_its_lists_in_its_lines(tmp_path):
    record_run(tmp_path, has_curves=False)
    assert not (tmp_path / LISTS).exists()
    assert {json.loads(line)["format"] for line in (tmp_path / JOURNAL).read_text().splitlines()} == {2}


def test_a_recorded_run_with_curves_still_opens():
    assert misfits(Path(__file__).parents[1] / "run/fixtures/format-3-curves") == [1, 2, 3]


@pytest.mark.parametrize("fault", ["missing", "damaged", "another's"])
def test_a_lost_file_is_named_and_repair_keeps_the_other_results(tmp_path, fault):
    record_run(tmp_path)
    file = file_of(tmp_path, 2)
    file.write_bytes(file_of(tmp_path, 1).read_bytes() if fault == "another's" else file.read_bytes()[:-9])
    if fault == "missing":
        file.unlink()
    with pytest.raises(
        DamagedJournalError, match=rf"line 5 the file {LISTS}/{file.name}, which .*mpp repair"
    ):
        mpp.load(tmp_path)
    assert list(repair(tmp_path)[0].pending) == [2]
    assert misfits(tmp_path) == [1, 3]
    recorder = Recorder(tmp_path)
    recorder.record(records.outcome_record(2, Outcome("ok", outputs_of(2, 300))))
    recorder.journal.sync()
    assert sorted(each.id for each in mpp.load(tmp_path).evaluations) == [1, 2, 3]


def test_the_writer_puts_back_what_was_removed_during_the_run(tmp_path):
    recorder = record_run(tmp_path)
    shutil.rmtree(tmp_path / LISTS)
    recorder.journal.close()
    assert misfits(tmp_path) == [1, 2, 3]


def test_no_line_is_written_before_its_lists(tmp_path):
    (tmp_path / LISTS).touch()
    with pytest.raises(FileExistsError):
        record_run(tmp_path)
    assert not (tmp_path / JOURNAL).exists()


def test_a_journal_with_its_lists_inside_needs_no_other_file(tmp_path):
    record_run(tmp_path)
    (copy := tmp_path / "copy").mkdir()
    (copy / JOURNAL).write_bytes(b"".join(lines_with_lists(tmp_path)))
    assert misfits(copy) == [1, 2, 3]
