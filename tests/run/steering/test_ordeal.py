"""Every command, mixed with kills of the coordinator and of the commands. `ordeal.py` is the driver."""

import subprocess
import sys
from collections import Counter

import pytest

import mpp_dist as mpp
from mpp_dist.journal.file import Journal
from mpp_dist.journal.history import History
from mpp_dist.run.proposals.search_loop import restore_search
from tests.run.steering.ordeal import BUDGET, read_witness
from tests.support import ROOT

_TYPES = {"add": "add", "budget": "budget", "reread": "reread", "trial": "outcome", "drain": "drain"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_each_acknowledged_command_takes_effect_once_and_replay_gives_the_live_state(tmp_path, seed):
    subprocess.run(
        [sys.executable, "-m", "tests.run.steering.ordeal", tmp_path, str(seed)], cwd=ROOT, check=True
    )
    print(check(tmp_path))


def check(folder):
    """Hold the journal against the witness's log, and return what the ordeal was made of."""
    seen = read_witness(folder)
    assert [event["text"] for event in seen["error"]] == []
    records, result = list(Journal(folder / "run").read()), mpp.load(folder / "run")
    assert (result.state, result.spent) == ("finished", result.budget)
    assert len({str(each.design) for each in result.evaluations}) == result.spent

    acknowledged = check_commands(seen, records, result)
    check_budget(records, result)
    for submit in seen["submit"]:
        earlier = [
            record["type"] for record in records[: submit["line"]] if record["type"] in ("begin", "drain")
        ]
        assert earlier[-1] == "begin", f"trial {submit['id']} started during a drain"
    compared = check_replay(seen["live"], records)
    kills = Counter(event["role"] for event in seen["kill"])
    assert kills["coordinator"] and kills["command"] and compared
    assert acknowledged.keys() == _TYPES.keys()
    unheard = sum("unheard" in record for record in records)
    return {"acknowledged": dict(acknowledged), "kills": dict(kills), "states": compared, "unheard": unheard}


def check_commands(seen, records, result):
    journalled = {record["command"]: record for record in records if "command" in record}
    assert len(journalled) == sum("command" in record for record in records), "a command was journalled twice"
    receipts = {event["number"]: event for event in seen["receipt"]}
    refused = {event["number"] for event in seen["refused"]}
    versions = [*result.evaluations, *(each for some in result.history.earlier.values() for each in some)]
    acknowledged = Counter()
    for sent in seen["send"]:
        number, kind, mark = sent["number"], sent["kind"], sent["mark"]
        ids = [event["id"] for event in seen["post"] if event["number"] == number]
        types = [journalled[each]["type"] for each in ids if each in journalled]
        effects = {
            "add": sum(each.design == mark for each in result.evaluations),
            "budget": sum(record.get("asked") == mark for record in journalled.values()),
            "reread": sum(each.outputs.get("mark") == mark for each in versions),
            "trial": sum(each.id == mark and "mpp stop" in (each.reason or "") for each in versions),
        }.get(kind, len(types))
        if number in refused:
            assert (kind, types) == ("trial", []), sent
        elif number not in receipts or (kind == "drain" and not receipts[number]["running"]):
            assert effects <= 1, sent
        elif kind != "stop":
            # A drain whose execution dies before it has answered is sent anew to the next one.
            assert types[-1:] == [_TYPES[kind]] and (effects == 1 or kind == "drain"), sent
            acknowledged[kind] += 1
    return acknowledged


def check_budget(records, result):
    """No resume may undo a command, and each added design counts once, under its receipt's number."""
    budget, designs = BUDGET, {each.id: each.design for each in result.evaluations}
    for record in records:
        if record["type"] == "add":
            budget += len(record["designs"])
            numbered = enumerate(record["designs"], record["first_id"]) if "first_id" in record else ()
            assert all(designs[trial_id] == design for trial_id, design in numbered)
        elif record["type"] == "budget":
            assert record["budget"] >= record["asked"]
            budget = record["budget"]
        elif record["type"] == "begin":
            assert record["study"]["budget"] == budget
    assert result.budget == budget


def check_replay(states, records):
    """Compare states that the live search reported with a replay up to the same input. Return how many."""
    history, read, compared = History(), 0, 0
    for live in states:
        history.replay(records[read : live["line"]])
        read = live["line"]
        if live["inputs"] > history.void_inputs or not history.void_inputs:
            then = history.copy()
            del then.inputs[live["inputs"] :], then.evaluations[live["results"] :]
            assert restore_search(then, None).snapshot() == live["state"], live["line"]
            compared += 1
    return compared
