"""What a journal's records add up to."""

import pytest

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.history import History
from mpp_dist.journal.recorder import Recorder
from mpp_dist.study import Study


def begin(folder, limit):
    study = Study(
        folder=folder,
        budget=5,
        variables={"x": {"min": 0, "max": 1}},
        objectives={"f": "maximize"},
        constraints={"g": {"max": limit}},
    )
    return records.begin_record(study, run="a", time=0.0)


STEP = records.step_record(Trial(1, {"x": 0.5}), None, heard=0)
OUTCOME = records.outcome_record(1, Outcome("ok", {"f": 3.0, "g": 2.0}))


def test_outcomes_are_raw_and_feasibility_is_derived(tmp_path):
    assert OUTCOME == {"type": "outcome", "id": 1, "status": "ok", "outputs": {"f": 3.0, "g": 2.0}}
    judged = [History([begin(tmp_path, limit), STEP, OUTCOME]).evaluations[0] for limit in (1, 3)]
    assert [evaluation.feasible for evaluation in judged] == [False, True]


@pytest.mark.parametrize(
    "bad",
    [OUTCOME | {"id": 7}, OUTCOME | {"outputs": {"f": float("nan"), "g": 0.0}}, {"type": "unheard of"}],
    ids=["unknown trial", "no JSON", "unknown type"],
)
def test_a_record_that_cannot_be_applied_is_never_written(tmp_path, bad):
    recorder = Recorder(tmp_path)
    recorder.record(begin(tmp_path, 1))
    recorder.record(STEP)
    with pytest.raises((KeyError, ValueError, RuntimeError)):
        recorder.record(bad)
    recorder.record(OUTCOME)
    recorder.journal.sync()
    recorder.journal.close()
    assert Recorder(tmp_path).history.evaluations == recorder.history.evaluations != []


@pytest.mark.parametrize(
    ("state", "reason", "code"),
    [
        ("finished", "the budget is spent", "finished"),
        ("failed", "stopped on request", "failed"),
        ("stopped", "stopped on request", "requested"),
        ("stopped", "stopped by Ctrl-C", "interrupted"),
        ("stopped", "stopped by SIGTERM", "terminated"),
        ("stopped", "stopped by SIGHUP", "terminated"),
        ("stopped", "not started yet", "not_started"),
    ],
)
def test_an_end_has_a_code_whatever_its_words_and_format_1_gets_one(tmp_path, state, reason, code):
    in_format_1 = {"type": "end", "time": 1.0, "state": state, "reason": reason}
    for end in (in_format_1, records.end_record(code, "in other words", time=1.0)):
        history = History([begin(tmp_path, 1), end])
        assert (history.ending, history.end_code) == (state, code)
