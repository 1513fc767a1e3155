"""Several runs on one cluster."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.cluster.sharing import Claim, Usage, divide
from tests.cluster.rig import Gate
from tests.support import wait_for

MANY = 1000


def claim(sizes, cores=1, slots=MANY, gpus=0, busy=()):
    workers = {
        str(at): Usage(*(size if gpus or isinstance(size, tuple) else (size, 0)))
        for at, size in enumerate(sizes)
    }
    return Claim(
        cores, gpus, slots, {at: each._replace(busy=dict(busy).get(at, 0)) for at, each in workers.items()}
    )


def totals(**claims):
    return {run: sum(share.values()) for run, share in divide(claims).items()}


def test_beside_a_run_of_one_slot_another_gets_all_the_rest():
    assert totals(a=claim([8, 8], slots=1), b=claim([8, 8])) == {"a": 1, "b": 15}


def test_wide_and_narrow_runs_get_equal_numbers_of_cores():
    sizes = [8, 8, 8, 8]
    assert totals(narrow=claim(sizes), wide=claim(sizes, cores=8)) == {"narrow": 16, "wide": 2}


def test_runs_that_do_not_fit_side_by_side_take_turns_with_the_whole_worker():
    assert totals(narrow=claim([8]), wide=claim([8], cores=8)) == {"narrow": 8, "wide": 1}


def test_a_run_keeps_its_share_where_its_trials_are():
    division = divide({"a": claim([4, 4]), "b": claim([4, 4], slots=4, busy={"0": 4})})
    assert division == {"a": {"1": 4}, "b": {"0": 4}}


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_run_that_joins_one_worker_at_a_time_queues_no_trial_behind_another_runs(names):
    first, joining = names
    running = claim([4, 1], slots=1, busy={"0": 1})
    assert divide({first: running, joining: claim([4])})[joining] == {"0": 3}
    assert divide({first: running, joining: claim([4, 1], busy={"0": 3})})[joining] == {"0": 3, "1": 1}


def test_a_run_that_joins_a_full_cluster_queues_one_trial_and_then_takes_the_slots_that_fall_free():
    assert totals(a=claim([4, 4], busy={"0": 4, "1": 4}), b=claim([4, 4])) == {"a": 4, "b": 1}
    assert divide({"a": claim([4, 4], busy={"0": 4, "1": 1}), "b": claim([4, 4])})["b"] == {"1": 3}


def test_a_run_without_gpus_leaves_room_beside_them():
    sizes = [(4, 2), (4, 0)]
    assert divide({"a": claim(sizes), "b": claim(sizes, gpus=1)}) == {"a": {"0": 2, "1": 4}, "b": {"0": 2}}


@st.composite
def clusters(draw):
    sizes = draw(st.lists(st.tuples(st.integers(1, 8), st.integers(0, 2)), min_size=1, max_size=4))
    claims = {}
    for run in range(draw(st.integers(1, 4))):
        cores, gpus = draw(st.integers(1, 4)), draw(st.integers(0, 1))
        fit = [
            at
            for at, size in enumerate(sizes)
            if size[0] >= cores and size[1] >= gpus and draw(st.integers(0, 5))
        ]
        workers = {str(at): Usage(*sizes[at], draw(st.integers(0, 2))) for at in fit}
        claims[str(run)] = Claim(cores, gpus, draw(st.integers(0, 12)), workers)
    return claims


@given(clusters())
def test_every_run_progresses_and_no_core_that_one_could_use_is_left(claims):
    division = divide(claims)
    assert division == divide(dict(reversed(claims.items())))
    cores, gpus = Counter(), Counter()
    for run, share in division.items():
        assert bool(claims[run].slots and claims[run].workers) <= share.total() <= claims[run].slots
        assert share.keys() <= claims[run].workers.keys()
        for address, usage in claims[run].workers.items():
            cores[address] += max(share[address], usage.busy) * claims[run].cores
            gpus[address] += max(share[address], usage.busy) * claims[run].gpus
    for run, each in claims.items():
        for at, size in each.workers.items() if division[run].total() < each.slots else ():
            assert cores[at] + each.cores > size.cores or (each.gpus and gpus[at] + each.gpus > size.gpus)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=5), st.integers(1, 6))
def test_equal_runs_share_the_slots_evenly(sizes, runs):
    division = divide({str(run): claim(sizes) for run in range(runs)})
    counts = [share.total() for share in division.values()]
    assert min(counts) >= 1 and max(counts) - min(counts) <= 1
    if runs <= sum(sizes):
        assert sum(division.values(), Counter()) == {str(at): size for at, size in enumerate(sizes)}


@pytest.mark.slow
def test_runs_share_real_workers_by_demand_and_by_cores(rig):
    rig.scheduler()
    rig.worker("large", 4)
    rig.worker("small", 1)

    def start(name, budget, **cluster):
        rig.study, rig.gate = rig.folder / name, Gate(rig.folder / f"gate-{name}")
        rig.gate.allow(0)
        rig.write_study(budget, **cluster)
        return rig.run(), rig.gate

    single, single_gate = start("single", 2, kind="scheduler", slots=1)
    single_gate.await_starts(1)
    narrow, narrow_gate = start("narrow", 1000)
    narrow_gate.await_starts(4)
    assert (len(single_gate.starts), len(narrow_gate.starts)) == (1, 4)
    single_gate.open()
    single.ends()
    narrow_gate.await_starts(5)

    # The wide study needs all of the large worker, whose cores the narrow one would refill one by one.
    wide, wide_gate = start("wide", 2, cores_per_simulation=4)
    wide.says("worker small is left out: a simulation needs 4 cores (cores_per_simulation), and it has 1")
    # Each run learns of the new division in its own time.
    for name in ("narrow", "wide"):
        rig.directory = rig.folder / name / "runs/s"
        rig.await_slots(1)
    assert wide_gate.starts == []
    narrow_gate.allow(20)
    wide_gate.await_starts(1)
    narrow_gate.await_ends(20)
    wide_gate.open()
    wide.ends()
    rig.assert_complete(2)
    wait_for(lambda: len(narrow_gate.starts) == 25, "the narrow study to get every slot back")
    narrow.kill()


@pytest.mark.slow
def test_of_two_workers_with_the_same_gpu_only_one_is_used(rig):
    rig.scheduler()
    for name, gpus in (("a", "0"), ("b", "0"), ("c", "1")):
        rig.worker(name, 2, env={"CUDA_VISIBLE_DEVICES": gpus})
    rig.write_study(3, gpus_per_simulation=1)
    rig.gate.allow(0)
    run = rig.run()
    run.says("is left out: it has the same GPUs as worker")
    rig.await_slots(2)
    rig.gate.await_starts(2)
    rig.gate.open()
    run.ends()
    rig.assert_complete(3)
    assert {each.worker for each in rig.result().evaluations} in ({"a", "c"}, {"b", "c"})
