from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import Finished, Holdings, Joined, Left
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.run.history import History, begin_record
from mpp_dist.run.proposer import Proposed
from mpp_dist.run.streak import Streaks
from mpp_dist.search import Step
from mpp_dist.study import Study
from tests.run.inline import PROBLEM

OK = Outcome("ok", {"f": 1.0, "g": 1.0})
FAILED = Outcome("failed", reason="no mesh", log="Traceback (most recent call last):\nnegative volume")


def trial(number):
    return Trial(number, {"x": number / 100, "n": 0})


def proposed(*numbers):
    return [Proposed(Step(trial(number), None), 0) for number in numbers]


def begun():
    study = Study(folder=Path(), budget=50, simulation={"max_consecutive_failures": 3}, **PROBLEM.as_table())
    history = History([begin_record(study, run="run", time=0)])
    return history, Coordinator(history, history.apply, remote=True)


def turn(coordinator, *events):
    for event in events:
        coordinator.handle(event, 0)
    return coordinator.decide(0, time=0)


def test_a_result_frees_its_slot_and_counts_once():
    history, coordinator = begun()
    assert turn(coordinator, Joined("a", 2, Holdings("disk"))).want == 2
    assert [each.trial.id for each in turn(coordinator, *proposed(1, 2)).submit] == [1, 2]
    orders = turn(coordinator, Finished(2, OK), Finished(2, FAILED))
    assert (orders.want, [e.status for e in orders.tell], history.spent) == (3, ["ok"], 1)


def test_a_lost_worker_is_no_outcome():
    history, coordinator = begun()
    turn(coordinator, Joined("a", 1, Holdings("disk")), *proposed(1))
    orders = turn(coordinator, Left("a", died=True), Joined("b", 1, Holdings("disk")))
    assert (orders.submit, orders.want, history.spent) == ([(trial(1), "b", None)], 1, 0)


def test_a_trial_that_keeps_taking_its_worker_down_fails():
    history, coordinator = begun()
    turn(coordinator, *proposed(1))
    for _ in range(4):
        assert turn(coordinator, Joined("a", 1, Holdings("disk"))).submit
        turn(coordinator, Left("a", died=True))
    assert history.evaluations[0].reason.startswith("lost its worker 4 times")


def test_a_restarted_coordinator_collects_attaches_and_distrusts_other_designs():
    history, coordinator = begun()
    turn(coordinator, Joined("a", 3, Holdings("disk")), *proposed(1, 2, 3))
    held = Holdings(
        "disk",
        running={2: (trial(2).design, "key")},
        finished={1: (trial(1).design, OK), 3: (trial(30).design, OK)},
    )
    orders = turn(Coordinator(history, history.apply, remote=True), Joined("a", 3, held))
    assert [e.id for e in orders.tell] == orders.forget == [1]
    assert orders.submit == [(trial(2), "a", "key"), (trial(3), "a", None)]


def test_a_pending_trial_breaks_a_row_of_failures():
    _, coordinator = begun()
    turn(coordinator, *proposed(1, 2, 3, 4, 5), *(Finished(number, FAILED) for number in (1, 2, 4, 5)))
    assert coordinator.error is None
    turn(coordinator, Finished(3, FAILED))
    assert "3 simulations in a row failed. The last, trial 3: no mesh\n  | negative volume" in str(
        coordinator.error
    )


def test_a_resumed_run_gets_a_new_row():
    history, coordinator = begun()
    turn(coordinator, *proposed(1, 2, 3), Finished(1, FAILED), Finished(2, FAILED))
    resumed = Coordinator(history, history.apply, remote=True)
    turn(resumed, Finished(3, FAILED))
    assert resumed.error is None


@given(st.lists(st.integers(0, 12), unique=True))
def test_rows_are_those_of_the_definition(positions):
    streaks, marks = Streaks(), [" "] * 13
    for position in positions:
        marks[position] = "x"
        left, right = "".join(marks[:position]), "".join(marks[position:])
        assert streaks.fail(position) == len(left.split(" ")[-1] + right.split(" ")[0])
