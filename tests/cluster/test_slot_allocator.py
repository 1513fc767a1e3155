import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.events import (
    Inventory,
    RunningTask,
    ShareChanged,
    TaskDropped,
    TasksRunning,
    WorkerJoined,
    WorkerLeft,
)
from mpp_dist.cluster.slot_allocator import SlotAllocator, StageNeeds
from mpp_dist.evaluation import Task


def trial(number):
    return Task(number, {"x": number})


def worker(address, slots=1, disk="shared", time_left=None, running=()):
    held = {number: (trial(number).design, f"key-{number}") for number in running}
    return WorkerJoined(address, slots, Inventory(disk, running=held), time_left)


def allocator_with(*workers, trials=(), **options):
    allocator = SlotAllocator(patience=60, **options)
    for each in workers:
        allocator.join(each, 0)
    for number in trials:
        allocator.add(trial(number))
    return allocator


def note_duration(allocator, seconds):
    allocator.add(trial(0))
    allocator.finish(0, seconds)


def placed(allocator, now=0):
    return {each.task.id: each.address for each in allocator.place(now)[0]}


def test_it_asks_for_as_many_trials_as_there_are_free_slots():
    allocator = allocator_with(worker("a", 3), worker("b", 2), trials=[1, 2])
    assert allocator.place(0)[1] == 3
    allocator.finish(1)
    assert allocator.place(0) == ([], 4)


def test_the_slots_setting_caps_a_larger_cluster():
    allocator = allocator_with(worker("a", 8), trials=[1, 2, 3], max_slots=2)
    assert (len(placed(allocator)), allocator.place(0), allocator.slots) == (2, ([], 0), 2)


def test_the_slots_setting_holds_when_a_runs_share_moves_away_from_its_trial():
    allocator = allocator_with(worker("a", 4), worker("b"), trials=[1], max_slots=1)
    assert placed(allocator) == {1: "a"}
    allocator.handle(ShareChanged({"b": 1}, alone=False), 0)
    assert allocator.place(0) == ([], 0)
    allocator.finish(1)
    assert allocator.place(0) == ([], 1)


@pytest.mark.parametrize(
    ("slots", "max_slots", "seconds", "asked"),
    [(64, None, 1, 67), (64, 64, 0.001, 72), (64, None, 5, 64), (7, None, 0.001, 7), (64, 32, 0.001, 32)],
)
def test_only_many_slots_with_quick_simulations_get_trials_ahead(slots, max_slots, seconds, asked):
    allocator = allocator_with(worker("a", slots), max_slots=max_slots)
    note_duration(allocator, seconds)
    assert allocator.place(0)[1] == asked


def test_a_lost_trial_goes_to_a_worker_that_sees_its_disk():
    allocator = allocator_with(worker("a", disk="one"), trials=[1])
    placed(allocator)
    allocator.join(worker("b", disk="two", slots=4), 0)
    allocator.join(worker("c", disk="one"), 0)
    assert allocator.leave("a", died=True) == []
    assert placed(allocator) == {1: "c"}


def test_a_lost_trial_waits_for_its_disk_but_holds_no_slot():
    allocator = allocator_with(worker("a", disk="one"), trials=[1])
    placed(allocator)
    allocator.join(worker("b", disk="two"), 0)
    allocator.leave("a", died=True)
    allocator.wait(59)
    assert (allocator.place(1000), allocator.awaiting_disks, allocator.disks) == (([], 1), 1, {"one", "two"})
    allocator.wait(1)
    assert placed(allocator, 1000) == {1: "b"}


def test_after_a_long_outage_the_first_worker_back_leaves_the_others_trials():
    allocator = allocator_with(worker("a", disk="one"), trials=[1])
    placed(allocator)
    allocator.leave("a", died=False)
    allocator.wait(500)
    assert placed(allocator, 500) == {}
    allocator.join(worker("b", disk="two"), 501)
    assert placed(allocator, 502) == {}
    assert allocator.join(worker("a", disk="one", running=[1]), 503) == [(trial(1), "a", "key-1")]


def test_workers_that_share_a_disk_each_get_to_claim_their_trials():
    allocator = SlotAllocator(patience=60, expected=3)
    for number in (1, 2):
        allocator.add(trial(number), disks=["shared"])
    allocator.join(worker("a", 2), 0)
    assert allocator.place(0) == ([], 2)
    assert allocator.join(worker("b", running=[2]), 1) == [(trial(2), "b", "key-2")]
    assert placed(allocator, 1) == {1: "a"}


def test_after_a_restart_each_disk_is_asked_before_a_rerun():
    allocator = SlotAllocator(patience=60)
    allocator.add(trial(1), disks=["one", "two"])
    allocator.add(trial(2), disks=["one", "two"])
    assert allocator.join(worker("a", 2, disk="one"), 0) == []
    assert placed(allocator) == {}
    assert allocator.join(worker("b", disk="two", running=[2]), 1) == [(trial(2), "b", "key-2")]
    assert placed(allocator, 1) == {1: "a"}


def test_only_the_trial_that_kills_workers_fails():
    allocator = allocator_with(trials=[1, 2, 3])
    failed, finished = [], []
    for life in range(10):
        address = f"worker-{life}"
        allocator.join(worker(address, 3), 0)
        while (running := placed(allocator)) and 2 not in running:
            finished += running
            for number in running:
                allocator.finish(number)
        failed += allocator.leave(address, died=True)
    assert (failed, sorted(finished)) == ([trial(2)], [1, 3])


def test_a_lost_scheduler_is_no_trials_fault():
    allocator = allocator_with(trials=[1])
    for _ in range(10):
        allocator.join(worker("a"), 0)
        assert placed(allocator) == {1: "a"}
        assert allocator.leave("a", died=False) == []


def test_a_worker_takes_nothing_that_its_wall_time_would_cut():
    allocator = allocator_with(worker("a", time_left=1000))
    note_duration(allocator, 100)
    assert (allocator.place(870)[1], allocator.expiring_workers(870)) == (1, [])
    assert (allocator.place(890)[1], allocator.expiring_workers(890)) == (0, ["a"])


def test_a_new_job_is_used_even_if_simulations_may_outlast_it():
    allocator = allocator_with(worker("a", time_left=100), trials=[1])
    note_duration(allocator, 95)
    assert placed(allocator, 5) == {1: "a"}


@given(
    st.lists(st.tuples(st.sampled_from(["join", "leave", "add", "finish"]), st.integers(0, 3)), max_size=60)
)
def test_no_trial_is_lost_or_placed_twice_and_no_worker_overfilled(script):
    allocator, present, running, open_ids = SlotAllocator(patience=3), set(), {}, set()
    for now, (action, pick) in enumerate(script):
        address = str(pick)
        if action == "join" and address not in present:
            present.add(address)
            allocator.join(worker(address, 2, disk=str(pick % 2)), now)
        elif action == "leave" and address in present:
            present.remove(address)
            open_ids -= {each.id for each in allocator.leave(address, died=True)}
            running = {number: at for number, at in running.items() if at != address}
        elif action == "add":
            open_ids.add(now)
            allocator.add(trial(now))
        elif action == "finish" and running:
            number = sorted(running)[pick % len(running)]
            allocator.finish(number)
            open_ids.remove(number)
            del running[number]
        allocator.wait(1)
        new = placed(allocator, now)
        assert not new.keys() & running.keys()
        running |= new
        assert set(running.values()) <= present
        assert all(list(running.values()).count(each) <= 2 for each in present)
    allocator.join(worker("last", 2, disk="new"), 1000)
    allocator.wait(10)
    while running := running | placed(allocator, 1000):
        number, _ = running.popitem()
        allocator.finish(number)
        open_ids.remove(number)
    assert not open_ids


def lives_until_failure(end, *, time_left=None, progress=False):
    """Return after how many workers a trial fails, or None. Each runs it for 100 s and then gets `end`."""
    allocator = allocator_with(trials=[1])
    for life in range(100):
        allocator.join(worker("a", time_left=time_left), 1000 * life)
        assert placed(allocator, 1000 * life) == {1: "a"}
        running = RunningTask("a", ("host",), 0, 0, life + 1, "", life * progress)
        allocator.handle(TasksRunning("a", {1: running}), 1000 * life)
        if allocator.handle(end, 1000 * life + 100):
            return life + 1
    return None


def test_interruptions_fail_only_a_trial_that_gets_nowhere():
    told, crashed = WorkerLeft("a", died=True, orderly=True), WorkerLeft("a", died=True)
    for wall_time in (told, crashed):
        assert lives_until_failure(wall_time, time_left=100) == 4
        assert lives_until_failure(wall_time, time_left=100, progress=True) is None
    assert lives_until_failure(told, time_left=900) == 20
    assert lives_until_failure(told, progress=True) is None
    assert lives_until_failure(crashed) == 4
    assert lives_until_failure(crashed, progress=True) == 20


def test_a_trial_that_started_late_in_a_workers_life_is_not_blamed_for_its_end():
    allocator = allocator_with(trials=[1])
    for life in range(10):
        allocator.join(WorkerJoined("a", 1, Inventory("shared"), time_left=30, wall_time=100), 100 * life)
        assert placed(allocator, 100 * life) == {1: "a"}
        assert allocator.handle(WorkerLeft("a", died=True, orderly=True), 100 * life + 30) == []


def test_with_restart_a_job_takes_long_simulations_until_near_its_end():
    allocator = allocator_with(worker("a", time_left=100), stages={"": StageNeeds(restarts=True)})
    note_duration(allocator, 300)
    assert [allocator.place(now)[1] for now in (89, 91)] == [1, 0]


def test_a_trial_that_a_paused_worker_never_started_goes_elsewhere_at_once():
    allocator = allocator_with(worker("a", disk="one"), trials=[1])
    placed(allocator)
    allocator.join(worker("b", disk="two"), 0)
    allocator.handle(ShareChanged({"a": 0}, alone=True), 0)
    allocator.handle(TaskDropped(1, "a", started=False), 0)
    assert (placed(allocator), allocator.slots, allocator.demand(9)[:2]) == ({1: "b"}, 1, (9, {"b": 1}))
