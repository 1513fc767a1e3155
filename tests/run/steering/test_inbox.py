"""A command is carried out once or never, and its sender is told which."""

import os
import threading

import pytest

import mpp_dist as mpp
from mpp_dist.journal.lock import locked
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.steering import api
from mpp_dist.run.steering.commands import AddDesigns, Refused, SetBudget, carry_out
from mpp_dist.run.steering.inbox import Inbox
from tests.run.fabricate import fabricate
from tests.run.inline import PROBLEM, simulate
from tests.support import wait_for

MINE = {"x": 0.125, "n": 1}


@pytest.fixture
def run(tmp_path):
    designs = [{"x": 0.5, "n": 0}, {"x": 0.75, "n": 2}]
    return fabricate(tmp_path / "run", PROBLEM, [(design, simulate(design)) for design in designs])


def files(run):
    return sorted(path.suffix for path in (run / "inbox").iterdir())


def test_a_command_that_nobody_takes_is_withdrawn_and_never_takes_effect(run):
    with locked(run), pytest.raises(mpp.RunError, match=r"(?s)no answer in 0.1 s.*will never take effect"):
        api.add(run, MINE, timeout=0.1)
    assert files(run) == []
    assert api.set_budget(run, 9).budget == 9
    assert not mpp.load(run).history.added


@pytest.mark.parametrize("dies", ["before its record", "after its record"])
def test_a_command_whose_writer_dies_takes_effect_once(run, dies):
    inbox, outcome = Inbox(run), []

    def send():
        try:
            outcome.append(api.add(run, MINE, timeout=1))
        except mpp.RunError as error:
            outcome.append(str(error))

    with locked(run):
        (sender := threading.Thread(target=send)).start()
        ((command_id, command),) = wait_for(lambda: list(inbox.take()), "the command")
        if dies == "after its record":
            recorder = Recorder(run)
            carry_out(command_id, command, recorder.history, recorder.record, running=True, time=0)
            recorder.journal.sync()
            recorder.journal.close()
        sender.join()
    if dies == "after its record":
        assert (outcome[0].count, outcome[0].budget) == (1, 3)
    else:
        assert "can still take effect" in outcome[0]
    api.add(run, {"x": 0.25, "n": 1})
    history = mpp.load(run).history
    assert (history.added.designs, history.study.budget) == ([MINE, {"x": 0.25, "n": 1}], 4)
    assert inbox.collect(command_id).budget == 3
    assert files(run) == []


def test_a_refusal_is_final_even_if_its_writer_dies_before_tidying_up(run):
    inbox = Inbox(run)
    command_id = inbox.post(AddDesigns([MINE]))
    list(inbox.take())
    taken = (run / f"inbox/{command_id}.taken").read_bytes()
    inbox.reply(command_id, Refused("`valid` refuses it"))
    (run / f"inbox/{command_id}.taken").write_bytes(taken)
    assert list(inbox.take()) == []
    assert inbox.collect(command_id) == Refused("`valid` refuses it")
    assert files(run) == []


def test_an_unreadable_command_is_refused_and_other_files_are_left_alone(run):
    inbox = Inbox(run)
    command_id, old = inbox.post(SetBudget(5)), inbox.post(SetBudget(6))
    (run / f"inbox/{command_id}.sent").write_text('{"kind": "of a later version"}')
    (run / "inbox/mine.sent").write_text("a user's file")
    assert api.set_budget(run, 7).budget == 7
    assert "same version" in inbox.collect(command_id).why
    for name in (f"{old}.reply", "mine.sent"):
        os.utime(run / "inbox" / name, (0, 0))
    api.set_budget(run, 8)
    assert [path.name for path in (run / "inbox").iterdir()] == ["mine.sent"]


def test_senders_at_the_same_time_each_get_their_own_receipt(run):
    receipts = []
    designs = [{"x": number / 100, "n": 3} for number in range(6)]
    senders = [threading.Thread(target=lambda d=d: receipts.append(api.add(run, d))) for d in designs]
    for sender in senders:
        sender.start()
    for sender in senders:
        sender.join()
    assert sorted(receipt.budget for receipt in receipts) == [3, 4, 5, 6, 7, 8]
    assert sorted(mpp.load(run).history.added.designs, key=lambda design: design["x"]) == designs


def test_a_journal_that_cannot_be_written_is_reported_and_nothing_is_acknowledged(run, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(mpp.RunError, match=r"(?s)No space.*can still take"):
        patch.setattr(os, "pwrite", full)
        api.add(run, MINE)
    assert mpp.load(run).budget == 2
    assert api.add(run, MINE).count == 0
    assert mpp.load(run).budget == 3
