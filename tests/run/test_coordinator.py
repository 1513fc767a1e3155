import itertools
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import Finished, Holdings, Joined, Left, Postponed
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal.history import History, begin_record
from mpp_dist.run.coordinator import Coordinator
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


def test_an_outage_holds_its_slots_with_growing_waits_and_then_stops_the_run():
    history, coordinator = begun()
    turn(coordinator, Joined("a", 2, Holdings("disk")), *proposed(1, 2))
    attempts, warnings = [], []
    for now in range(4000):
        orders = coordinator.decide(now, time=now)
        assert orders.want == 2
        warnings += orders.warnings
        if now == 0 or orders.submit:
            attempts.append(now)
            coordinator.handle(Postponed(1, "a", "no licence"), now)
    waits = [later - earlier for earlier, later in itertools.pairwise(attempts)]
    assert waits[:8] == [2, 4, 8, 16, 32, 64, 128, 180]
    assert [warning.cause for warning in warnings] == ["outage"]
    # Trial 2 is still running, and may be what holds the licence.
    assert coordinator.error is None
    coordinator.handle(Postponed(2, "a", "no licence"), 4000)
    assert "the outage has lasted 30 min: no licence" in str(coordinator.error)
    assert (history.spent, list(history.pending)) == (0, [1, 2])


def test_a_result_shows_that_an_outage_is_only_a_shortage():
    _, coordinator = begun()
    turn(coordinator, Joined("a", 2, Holdings("disk")), *proposed(1, 2))
    coordinator.handle(Postponed(1, "a", "no licence"), 0)
    coordinator.handle(Finished(2, OK), 5000)
    assert [each.trial.id for each in coordinator.decide(5000, time=0).submit] == [1]
    coordinator.handle(Postponed(1, "a", "no licence"), 5000)
    assert coordinator.error is None
