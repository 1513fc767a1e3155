import itertools
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import Inventory, TrialFinished, TrialPostponed, WorkerJoined, WorkerLeft
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal.history import History
from mpp_dist.journal.records import begin_record
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.run.failure_limits import ConsecutiveFailures
from mpp_dist.run.proposer import Proposed
from mpp_dist.search import Step
from mpp_dist.study import Study
from tests.run.inline import PROBLEM

OK = Outcome("ok", {"f": 1.0, "g": 1.0})
FAILED = Outcome("failed", reason="no mesh", log="Traceback (most recent call last):\nnegative volume")


def trial(number):
    return Trial(number, {"x": number / 100, "n": 0})


def proposed(*numbers):
    return [Proposed(Step(trial(number), None), 0) for number in numbers]


def new_coordinator():
    study = Study(folder=Path(), budget=50, simulation={"max_consecutive_failures": 3}, **PROBLEM.as_table())
    history = History([begin_record(study, run="run", time=0)])
    return history, Coordinator(history, history.apply, remote=True)


def turn(coordinator, *events):
    for event in events:
        coordinator.handle(event, 0)
    return coordinator.decide(0, time=0)


def test_a_result_frees_its_slot_and_counts_once():
    history, coordinator = new_coordinator()
    assert turn(coordinator, WorkerJoined("a", 2, Inventory("disk"))).want == 2
    assert [each.trial.id for each in turn(coordinator, *proposed(1, 2)).submit] == [1, 2]
    instructions = turn(coordinator, TrialFinished(2, OK), TrialFinished(2, FAILED))
    assert (instructions.want, [e.status for e in instructions.tell], history.spent) == (3, ["ok"], 1)


def test_a_lost_worker_is_no_outcome():
    history, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 1, Inventory("disk")), *proposed(1))
    instructions = turn(coordinator, WorkerLeft("a", died=True), WorkerJoined("b", 1, Inventory("disk")))
    assert (instructions.submit, instructions.want, history.spent) == ([(trial(1), "b", None)], 1, 0)


def test_a_trial_that_keeps_taking_its_worker_down_fails():
    history, coordinator = new_coordinator()
    turn(coordinator, *proposed(1))
    for _ in range(4):
        assert turn(coordinator, WorkerJoined("a", 1, Inventory("disk"))).submit
        turn(coordinator, WorkerLeft("a", died=True))
    assert history.evaluations[0].reason.startswith("lost its worker 4 times")


def test_a_restarted_coordinator_collects_attaches_and_distrusts_other_designs():
    history, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 3, Inventory("disk")), *proposed(1, 2, 3))
    held = Inventory(
        "disk",
        running={2: (trial(2).design, "key")},
        finished={1: (trial(1).design, OK), 3: (trial(30).design, OK)},
    )
    instructions = turn(Coordinator(history, history.apply, remote=True), WorkerJoined("a", 3, held))
    assert [e.id for e in instructions.tell] == instructions.forget == [1]
    assert instructions.submit == [(trial(2), "a", "key"), (trial(3), "a", None)]


def test_a_pending_trial_ends_a_sequence_of_failures():
    _, coordinator = new_coordinator()
    turn(coordinator, *proposed(1, 2, 3, 4, 5), *(TrialFinished(number, FAILED) for number in (1, 2, 4, 5)))
    assert coordinator.error is None
    turn(coordinator, TrialFinished(3, FAILED))
    assert "3 simulations in a row failed. The last, trial 3: no mesh\n  | negative volume" in str(
        coordinator.error
    )


def test_a_resumed_run_counts_consecutive_failures_afresh():
    history, coordinator = new_coordinator()
    turn(coordinator, *proposed(1, 2, 3), TrialFinished(1, FAILED), TrialFinished(2, FAILED))
    resumed = Coordinator(history, history.apply, remote=True)
    turn(resumed, TrialFinished(3, FAILED))
    assert resumed.error is None


@given(st.lists(st.integers(0, 12), unique=True))
def test_consecutive_failures_match_a_plain_count(positions):
    failures, marks = ConsecutiveFailures(), [" "] * 13
    for position in positions:
        marks[position] = "x"
        left, right = "".join(marks[:position]), "".join(marks[position:])
        assert failures.fail(position) == len(left.split(" ")[-1] + right.split(" ")[0])


def test_an_outage_holds_its_slots_with_growing_waits_and_then_stops_the_run():
    history, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 2, Inventory("disk")), *proposed(1, 2))
    attempts, warnings = [], []
    for now in range(4000):
        instructions = coordinator.decide(now, time=now)
        assert instructions.want == 2
        warnings += instructions.warnings
        if now == 0 or instructions.submit:
            attempts.append(now)
            coordinator.handle(TrialPostponed(1, "a", "no licence"), now)
    waits = [later - earlier for earlier, later in itertools.pairwise(attempts)]
    assert waits[:8] == [2, 4, 8, 16, 32, 64, 128, 180]
    assert [warning.cause for warning in warnings] == ["outage"]
    # Trial 2 is still running, and may be what holds the licence.
    assert coordinator.error is None
    coordinator.handle(TrialPostponed(2, "a", "no licence"), 4000)
    assert "the outage has lasted 30 min: no licence" in str(coordinator.error)
    assert (history.spent, list(history.pending)) == (0, [1, 2])


def test_a_result_shows_that_an_outage_is_only_a_shortage():
    _, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 2, Inventory("disk")), *proposed(1, 2))
    coordinator.handle(TrialPostponed(1, "a", "no licence"), 0)
    coordinator.handle(TrialFinished(2, OK), 5000)
    assert [each.trial.id for each in coordinator.decide(5000, time=0).submit] == [1]
    coordinator.handle(TrialPostponed(1, "a", "no licence"), 5000)
    assert coordinator.error is None
