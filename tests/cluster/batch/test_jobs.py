import random

import pytest

from mpp_dist.cluster.providers.batch.jobs import (
    FALSE_STARTS,
    IMPOSSIBLE_PATIENCE,
    PATIENCE,
    RETRY_PAUSE,
    BatchJobs,
    FalseStart,
)
from mpp_dist.cluster.providers.batch.systems.base import ListedJob


def listing(**states):
    return {name[1:]: ListedJob(name[1:], state) for name, state in states.items()}


def test_a_new_job_may_be_missing_from_a_listing_unless_it_has_run():
    batch_jobs = BatchJobs(2, inherit=False)
    batch_jobs.submitted("1", 0)
    batch_jobs.submitted("2", 0)
    batch_jobs.reconcile({}, 1, started={"2"})
    assert (batch_jobs.jobs, batch_jobs.false_starts) == ({"1"}, [FalseStart("2")])
    batch_jobs.reconcile({}, 100)
    assert batch_jobs.vacancies(100) == 2


def test_jobs_that_worked_are_replaced_for_ever_and_others_are_not():
    batch_jobs = BatchJobs(1, inherit=False)
    for job in map(str, range(20)):
        batch_jobs.submitted(job, 0)
        batch_jobs.note_admission(job, None, 0)
        batch_jobs.reconcile({}, 0)
        assert batch_jobs.vacancies(0) == 1
    for job in map(str, range(20, 20 + FALSE_STARTS)):
        assert not batch_jobs.all_slots_failed
        batch_jobs.submitted(job, 0)
        batch_jobs.reconcile({}, 0, started={job})
    assert batch_jobs.all_slots_failed
    assert batch_jobs.vacancies(10 * RETRY_PAUSE) == 0


def test_a_bad_node_pauses_one_job_slot_while_another_job_is_queued():
    batch_jobs = BatchJobs(2, inherit=True)
    batch_jobs.reconcile(listing(j1="running", j2="queued"), 0)
    batch_jobs.note_admission("1", "no solver", 0)
    assert (batch_jobs.to_cancel, batch_jobs.all_slots_failed) == ({"1"}, False)
    assert batch_jobs.awaited([]) == "1 job waiting in the queue, 1 job failed to start"
    assert [batch_jobs.vacancies(now) for now in (1, RETRY_PAUSE)] == [0, 1]


def test_running_jobs_are_inherited_first_and_the_surplus_is_cancelled():
    queue = listing(j1="queued", j2="queued", j3="running", j4="ending")
    inheriting, fresh = BatchJobs(2, inherit=True), BatchJobs(2, inherit=False)
    for _ in range(2):
        inheriting.reconcile(queue, 0)
        fresh.reconcile(queue, 0)
        assert (inheriting.jobs, inheriting.to_cancel) == ({"1", "3"}, {"2"})
        assert (fresh.jobs, fresh.to_cancel) == (set(), {"1", "2", "3"})


def test_a_job_in_an_error_state_is_cancelled():
    batch_jobs = BatchJobs(1, inherit=False)
    batch_jobs.submitted("1", 0)
    batch_jobs.reconcile(listing(j1="stuck"), 1)
    assert (batch_jobs.to_cancel, batch_jobs.vacancies(1), len(batch_jobs.false_starts)) == ({"1"}, 1, 1)


def at_work():
    batch_jobs = BatchJobs(1, inherit=False)
    batch_jobs.submitted("1", 0)
    batch_jobs.note_admission("1", None, 0)
    return batch_jobs


def test_a_job_that_is_requeued_is_replaced_only_if_it_never_worked():
    looping, preempted = BatchJobs(1, inherit=False), at_work()
    looping.submitted("1", 0)
    for batch_jobs in (looping, preempted):
        batch_jobs.reconcile(listing(j1="queued"), 1, started={"1"})
    assert (looping.to_cancel, looping.false_starts) == ({"1"}, [FalseStart("1", "was requeued at start-up")])
    assert (preempted.to_cancel, preempted.jobs) == (set(), {"1"})


def test_a_job_that_no_listing_shows_is_kept_while_its_worker_is_heard():
    batch_jobs = at_work()
    batch_jobs.reconcile({}, 100, connected={"1"})
    assert batch_jobs.vacancies(100) == 0
    batch_jobs.may_be_suspended("1", silent=True)
    batch_jobs.reconcile({}, 200, connected={"1"})
    assert batch_jobs.vacancies(200) == 1
    assert not batch_jobs.may_be_suspended("1", silent=True)


def test_a_silent_worker_is_waited_for_until_listings_rule_out_a_suspension():
    batch_jobs = at_work()
    batch_jobs.reconcile(listing(j1="running"), 0)
    waits = [batch_jobs.may_be_suspended("1", silent=True)]
    for now, state in (
        (100, "suspended"),
        (10**6, "suspended"),
        (10**6 + 30, "running"),
        (10**6 + 60, "running"),
    ):
        batch_jobs.reconcile(listing(j1=state), now, connected={"1"})
        assert batch_jobs.awaited({"1"}) == ("1 job suspended" if state == "suspended" else None)
        waits.append(batch_jobs.may_be_suspended("1", silent=True))
    assert waits == [True, True, True, True, False]
    assert not batch_jobs.may_be_suspended("1", silent=False)
    assert batch_jobs.may_be_suspended("1", silent=True)


@pytest.mark.parametrize(
    ("states", "worked", "patience"),
    [
        (("impossible", "impossible"), False, IMPOSSIBLE_PATIENCE),
        (("impossible", "impossible"), True, PATIENCE),
        (("held", "impossible"), False, PATIENCE),
        (("held", "queued"), False, None),
    ],
)
def test_the_run_stops_only_when_no_job_has_been_able_to_start_for_long(states, worked, patience):
    batch_jobs, queue = BatchJobs(2, inherit=True), listing(j1=states[0], j2=states[1])
    batch_jobs.reconcile(queue, 0)
    if worked:
        batch_jobs.note_admission("1", None, 0)
    for now in range(0, 4000, 25):
        batch_jobs.reconcile(queue, now)
        assert bool(batch_jobs.blocked()) == (patience is not None and now > patience)
        assert not batch_jobs.to_cancel


@pytest.mark.parametrize("seed", range(10))
def test_every_job_in_the_queue_has_a_slot_or_is_being_cancelled(seed):
    rng, batch_jobs, queue = random.Random(seed), BatchJobs(3, inherit=True), {}
    for now in range(0, 20_000, 100):
        for job in list(queue):
            event = rng.choice(["none", "work", "work", "end", "dismiss"])
            if event == "work":
                batch_jobs.note_admission(job, None, now)
            elif event == "dismiss":
                batch_jobs.dismiss(job, now)
            elif event == "end":
                del queue[job]
        batch_jobs.reconcile(queue, now)
        assert batch_jobs.jobs | batch_jobs.to_cancel == set(queue)
        assert not batch_jobs.jobs & batch_jobs.to_cancel
        assert len(batch_jobs.jobs) <= 3
        for index in range(batch_jobs.vacancies(now)):
            job = str(now + index)
            queue[job] = ListedJob(job, "queued")
            if rng.random() < 0.9:  # Or else the submission went through, but its answer was lost.
                batch_jobs.submitted(job, now)


def test_once_a_job_has_worked_it_takes_three_faults_to_give_up():
    jobs = BatchJobs(1, inherit=False)
    for number in range(3):
        assert jobs.vacancies(number) == 1
        jobs.submitted(str(number), number)
        if number != 1:
            jobs.note_admission(str(number), None, number)
        jobs.note_admission(str(number), "Stale file handle", number)
    assert jobs.all_slots_failed


def test_a_job_that_slurm_holds_after_a_requeue_is_replaced():
    jobs = BatchJobs(1, inherit=False)
    jobs.submitted("1", 0)
    jobs.reconcile({"1": ListedJob("1", "queued", "BeginTime")}, 1)
    assert jobs.vacancies(1) == 0
    jobs.note_admission("1", None, 2)
    jobs.reconcile({"1": ListedJob("1", "queued", "BeginTime")}, 3)
    assert (jobs.vacancies(3), jobs.to_cancel, jobs.false_starts) == (1, {"1"}, [])


def four_jobs_of_which_three_work():
    jobs = BatchJobs(4, inherit=False)
    for job_id in "1234":
        jobs.submitted(job_id, 0)
    for job_id in "123":
        jobs.note_admission(job_id, None, 0)
    return jobs


def test_a_drain_keeps_only_the_busy_jobs():
    jobs = four_jobs_of_which_three_work()
    jobs.wind_down({"1", "3"}, None, 1, draining=True)
    assert (jobs.jobs, jobs.to_cancel, jobs.vacancies(1), jobs.false_starts) == ({"2"}, {*"134"}, 0, [])


def test_jobs_that_the_last_trials_do_not_need_go_and_return_with_a_larger_budget():
    jobs = four_jobs_of_which_three_work()
    for now, kept in ((0, "1234"), (119, "1234"), (120, "12")):
        jobs.wind_down({"1", "3"}, 1, now, draining=False)
        assert (jobs.jobs, jobs.vacancies(now)) == ({*kept}, 0)
    jobs.wind_down({"1"}, 2, 121, draining=False)
    assert jobs.vacancies(121) == 1
    jobs.wind_down({"1"}, None, 122, draining=False)
    assert jobs.vacancies(122) == 2
