import itertools
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import Inventory, TaskFinished, TaskPostponed, WorkerJoined, WorkerLeft
from mpp_dist.evaluation import Outcome, Task, Trial
from mpp_dist.journal.history import History
from mpp_dist.journal.records import begin_record
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.run.failure_limits import ConsecutiveFailures
from mpp_dist.run.proposals.messages import Proposed, Restored, SearchLost
from mpp_dist.search import Step
from mpp_dist.study import Study
from tests.run.inline import PROBLEM

OK = Outcome("ok", {"f": 1.0, "g": 1.0})
FAILED = Outcome("failed", reason="no mesh", log="Traceback (most recent call last):\nnegative volume")


def trial(number):
    return Trial(number, {"x": number / 100, "n": 0})


def task(number):
    return Task(number, trial(number).design)


def proposed(*numbers):
    return [Proposed(Step(trial(number), None), 0, 0) for number in numbers]


def new_coordinator():
    study = Study(folder=Path(), budget=50, simulation={"max_consecutive_failures": 3}, **PROBLEM.as_table())
    history = History([begin_record(study, run="run", time=0)])
    return history, Coordinator(history, history.apply, remote=True)


def turn(coordinator, *events):
    for event in events:
        inputs = len(coordinator._history.inputs)
        coordinator.handle(Proposed(event.step, 0, inputs) if isinstance(event, Proposed) else event, 0)
    return coordinator.decide(0, time=0)


def test_a_result_frees_its_slot_and_counts_once():
    history, coordinator = new_coordinator()
    assert turn(coordinator, WorkerJoined("a", 2, Inventory("disk"))).want == 2
    assert [each.task.id for each in turn(coordinator, *proposed(1, 2)).submit] == [1, 2]
    instructions = turn(coordinator, TaskFinished(2, OK), TaskFinished(2, FAILED))
    assert (instructions.want, [e.status for e in instructions.tell], history.spent) == (3, ["ok"], 1)


def test_a_lost_worker_is_no_outcome():
    history, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 1, Inventory("disk")), *proposed(1))
    instructions = turn(coordinator, WorkerLeft("a", died=True), WorkerJoined("b", 1, Inventory("disk")))
    assert (instructions.submit, instructions.want, history.spent) == ([(task(1), "b", None)], 1, 0)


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
    assert instructions.submit == [(task(2), "a", "key"), (task(3), "a", None)]


def test_a_search_that_keeps_being_lost_stops_the_run_only_after_the_running_simulations():
    history, coordinator = new_coordinator()
    lost = SearchLost("ended with signal 9, Killed")
    turn(coordinator, WorkerJoined("a", 3, Inventory("disk")))
    first = turn(coordinator, lost)
    assert (first.restart_search, len(first.warnings)) == (True, 1)
    assert not turn(coordinator).restart_search
    for number in (1, 2):
        assert [turn(coordinator, *events).restart_search for events in ([lost], proposed(number))] == [
            True,
            False,
        ]
    later = [turn(coordinator, lost) for _ in range(3)]
    assert [(each.restart_search, each.warnings) for each in later] == [(True, []), (True, []), (False, [])]
    for number in (1, 2):
        assert coordinator.error is None
        assert turn(coordinator, TaskFinished(number, OK)).restart_search
        assert not turn(coordinator, lost).restart_search
    assert "lost 5 times in a row. The last time, it ended with signal 9" in str(coordinator.error)
    assert history.spent == 2


def test_the_cluster_starts_once_and_before_the_search_unless_the_space_may_be_used_up():
    _, coordinator = new_coordinator()
    assert [turn(coordinator, *events).start_cluster for events in ([], [Restored(False)])] == [
        True,
        False,
    ]
    table = PROBLEM.as_table() | {"variables": {"n": {"choices": [1, 2]}}}
    history = History([begin_record(Study(folder=Path(), budget=50, **table), run="run", time=0)])
    events = [
        event
        for n in (1, 2)
        for event in (Proposed(Step(Trial(n, {"n": n}), None), 0, 0), TaskFinished(n, FAILED))
    ]
    turn(Coordinator(history, history.apply, remote=True), *events)
    for done in (True, False):
        resumed = Coordinator(history, history.apply, remote=True)
        assert not turn(resumed).start_cluster
        assert turn(resumed, Restored(done)).start_cluster != done


def test_a_pending_trial_ends_a_sequence_of_failures():
    _, coordinator = new_coordinator()
    turn(coordinator, *proposed(1, 2, 3, 4, 5), *(TaskFinished(number, FAILED) for number in (1, 2, 4, 5)))
    assert coordinator.error is None
    turn(coordinator, TaskFinished(3, FAILED))
    assert "3 simulations in a row failed. The last, trial 3: no mesh\n  | negative volume" in str(
        coordinator.error
    )


def test_a_resumed_run_counts_consecutive_failures_afresh():
    history, coordinator = new_coordinator()
    turn(coordinator, *proposed(1, 2, 3), TaskFinished(1, FAILED), TaskFinished(2, FAILED))
    resumed = Coordinator(history, history.apply, remote=True)
    turn(resumed, TaskFinished(3, FAILED))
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
            coordinator.handle(TaskPostponed(1, "a", "no licence"), now)
    waits = [later - earlier for earlier, later in itertools.pairwise(attempts)]
    assert waits[:8] == [2, 4, 8, 16, 32, 64, 128, 180]
    assert [warning.cause for warning in warnings] == ["outage"]
    # Trial 2 is still running, and may be what holds the licence.
    assert coordinator.error is None
    coordinator.handle(TaskPostponed(2, "a", "no licence"), 4000)
    assert "the outage has lasted 30 min: no licence" in str(coordinator.error)
    assert (history.spent, list(history.pending)) == (0, [1, 2])


def test_a_result_shows_that_an_outage_is_only_a_shortage():
    _, coordinator = new_coordinator()
    turn(coordinator, WorkerJoined("a", 2, Inventory("disk")), *proposed(1, 2))
    coordinator.handle(TaskPostponed(1, "a", "no licence"), 0)
    coordinator.handle(TaskFinished(2, OK), 5000)
    assert [each.task.id for each in coordinator.decide(5000, time=0).submit] == [1]
    coordinator.handle(TaskPostponed(1, "a", "no licence"), 5000)
    assert coordinator.error is None
