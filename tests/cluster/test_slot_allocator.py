import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import Holdings, Joined
from mpp_dist.cluster.slot_allocator import Roster
from mpp_dist.evaluation import Trial


def trial(number):
    return Trial(number, {"x": number})


def worker(address, slots=1, disk="shared", time_left=None, running=()):
    held = {number: (trial(number).design, f"key-{number}") for number in running}
    return Joined(address, slots, Holdings(disk, running=held), time_left)


def roster_of(*workers, trials=(), **options):
    roster = Roster(patience=60, **options)
    for each in workers:
        roster.join(each, 0)
    for number in trials:
        roster.add(trial(number))
    return roster


def placed(roster, now=0):
    return {each.trial.id: each.address for each in roster.place(now)[0]}


def test_it_asks_for_as_many_trials_as_there_are_free_slots():
    roster = roster_of(worker("a", 3), worker("b", 2), trials=[1, 2])
    assert roster.place(0)[1] == 3
    roster.finish(1)
    assert roster.place(0) == ([], 4)


def test_the_slots_setting_caps_a_larger_cluster():
    roster = roster_of(worker("a", 8), trials=[1, 2, 3], most=2)
    assert (len(placed(roster)), roster.place(0), roster.slots) == (2, ([], 0), 2)


@pytest.mark.parametrize(
    ("slots", "most", "seconds", "asked"),
    [(64, None, 1, 67), (64, 64, 0.001, 72), (64, None, 5, 64), (7, None, 0.001, 7), (64, 32, 0.001, 32)],
)
def test_only_many_slots_with_quick_simulations_get_trials_ahead(slots, most, seconds, asked):
    roster = roster_of(worker("a", slots), most=most)
    roster.finish(0, seconds)
    assert roster.place(0)[1] == asked


def test_a_lost_trial_goes_to_a_worker_that_sees_its_disk():
    roster = roster_of(worker("a", disk="one"), trials=[1])
    placed(roster)
    roster.join(worker("b", disk="two", slots=4), 0)
    roster.join(worker("c", disk="one"), 0)
    assert roster.leave("a", died=True) == []
    assert placed(roster) == {1: "c"}


def test_a_lost_trial_waits_for_its_disk_but_holds_no_slot():
    roster = roster_of(worker("a", disk="one"), trials=[1])
    placed(roster)
    roster.join(worker("b", disk="two"), 0)
    roster.leave("a", died=True)
    roster.wait(59)
    assert (roster.place(1000), roster.awaiting_disks, roster.disks) == (([], 1), 1, {"one", "two"})
    roster.wait(1)
    assert placed(roster, 1000) == {1: "b"}


def test_after_a_long_outage_the_first_worker_back_leaves_the_others_trials():
    roster = roster_of(worker("a", disk="one"), trials=[1])
    placed(roster)
    roster.leave("a", died=False)
    roster.wait(500)
    assert placed(roster, 500) == {}
    roster.join(worker("b", disk="two"), 501)
    assert placed(roster, 502) == {}
    assert roster.join(worker("a", disk="one", running=[1]), 503) == [(trial(1), "a", "key-1")]


def test_workers_that_share_a_disk_each_get_to_claim_their_trials():
    roster = Roster(patience=60, expected=3)
    for number in (1, 2):
        roster.add(trial(number), disks=["shared"])
    roster.join(worker("a", 2), 0)
    assert roster.place(0) == ([], 2)
    assert roster.join(worker("b", running=[2]), 1) == [(trial(2), "b", "key-2")]
    assert placed(roster, 1) == {1: "a"}


def test_after_a_restart_each_disk_is_asked_before_a_rerun():
    roster = Roster(patience=60)
    roster.add(trial(1), disks=["one", "two"])
    roster.add(trial(2), disks=["one", "two"])
    assert roster.join(worker("a", 2, disk="one"), 0) == []
    assert placed(roster) == {}
    assert roster.join(worker("b", disk="two", running=[2]), 1) == [(trial(2), "b", "key-2")]
    assert placed(roster, 1) == {1: "a"}


def test_only_the_trial_that_kills_workers_fails():
    roster = roster_of(trials=[1, 2, 3])
    failed, finished = [], []
    for life in range(10):
        address = f"worker-{life}"
        roster.join(worker(address, 3), 0)
        while (running := placed(roster)) and 2 not in running:
            finished += running
            for number in running:
                roster.finish(number)
        failed += roster.leave(address, died=True)
    assert (failed, sorted(finished)) == ([trial(2)], [1, 3])


def test_a_lost_scheduler_is_no_trials_fault():
    roster = roster_of(trials=[1])
    for _ in range(10):
        roster.join(worker("a"), 0)
        assert placed(roster) == {1: "a"}
        assert roster.leave("a", died=False) == []


def test_a_worker_takes_nothing_that_its_wall_time_would_cut():
    roster = roster_of(worker("a", time_left=1000))
    roster.finish(0, seconds=100)
    assert (roster.place(870)[1], roster.spent_workers(870)) == (1, [])
    assert (roster.place(890)[1], roster.spent_workers(890)) == (0, ["a"])


def test_a_new_job_is_used_even_if_simulations_may_outlast_it():
    roster = roster_of(worker("a", time_left=100), trials=[1])
    roster.finish(0, seconds=95)
    assert placed(roster, 5) == {1: "a"}


@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.integers(1, 6))
def test_runs_share_the_slots_evenly(sizes, runs):
    used = []
    for rank in range(runs):
        roster = roster_of(*(worker(str(i), size) for i, size in enumerate(sizes)), trials=range(30))
        roster.share(rank, runs)
        used.append(list(placed(roster).values()))
    counts = list(map(len, used))
    assert min(counts) >= 1
    assert max(counts) - min(counts) <= 1
    if runs <= sum(sizes):
        assert [sum(each.count(str(i)) for each in used) for i in range(len(sizes))] == sizes


@given(
    st.lists(st.tuples(st.sampled_from(["join", "leave", "add", "finish"]), st.integers(0, 3)), max_size=60)
)
def test_no_trial_is_lost_or_placed_twice_and_no_worker_overfilled(script):
    roster, present, running, open_ids = Roster(patience=3), set(), {}, set()
    for now, (action, pick) in enumerate(script):
        address = str(pick)
        if action == "join" and address not in present:
            present.add(address)
            roster.join(worker(address, 2, disk=str(pick % 2)), now)
        elif action == "leave" and address in present:
            present.remove(address)
            open_ids -= {each.id for each in roster.leave(address, died=True)}
            running = {number: at for number, at in running.items() if at != address}
        elif action == "add":
            open_ids.add(now)
            roster.add(trial(now))
        elif action == "finish" and running:
            number = sorted(running)[pick % len(running)]
            roster.finish(number)
            open_ids.remove(number)
            del running[number]
        roster.wait(1)
        new = placed(roster, now)
        assert not new.keys() & running.keys()
        running |= new
        assert set(running.values()) <= present
        assert all(list(running.values()).count(each) <= 2 for each in present)
    roster.join(worker("last", 2, disk="new"), 1000)
    roster.wait(10)
    while running := running | placed(roster, 1000):
        number, _ = running.popitem()
        roster.finish(number)
        open_ids.remove(number)
    assert not open_ids
