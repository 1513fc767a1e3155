import random

import pytest

from mpp_dist.cluster.providers.batch.jobs import FALSE_STARTS, REST, FalseStart, Fleet
from mpp_dist.cluster.providers.batch.systems import Listed


def listing(**states):
    return {name[1:]: Listed(name[1:], state) for name, state in states.items()}


def test_a_new_job_may_be_missing_from_a_listing_unless_it_has_run():
    fleet = Fleet(2, inherit=False)
    fleet.submitted("1", 0)
    fleet.submitted("2", 0)
    fleet.compare({}, 1, started={"2"})
    assert (fleet.jobs, fleet.false_starts) == ({"1"}, [FalseStart("2")])
    fleet.compare({}, 100)
    assert fleet.vacancies(100) == 2


def test_jobs_that_worked_are_replaced_for_ever_and_others_are_not():
    fleet = Fleet(1, inherit=False)
    for job in map(str, range(20)):
        fleet.submitted(job, 0)
        fleet.vetted(job, None, 0)
        fleet.compare({}, 0)
        assert fleet.vacancies(0) == 1
    for job in map(str, range(20, 20 + FALSE_STARTS)):
        assert not fleet.hopeless
        fleet.submitted(job, 0)
        fleet.compare({}, 0, started={job})
    assert fleet.hopeless
    assert fleet.vacancies(10 * REST) == 0


def test_a_bad_node_costs_one_seat_a_rest_while_another_job_is_queued():
    fleet = Fleet(2, inherit=True)
    fleet.compare(listing(j1="running", j2="queued"), 0)
    fleet.vetted("1", "no solver", 0)
    assert (fleet.to_cancel, fleet.hopeless) == ({"1"}, False)
    assert fleet.awaited([]) == "1 job waiting in the queue, 1 job failed to start"
    assert [fleet.vacancies(now) for now in (1, REST)] == [0, 1]


def test_running_jobs_are_inherited_first_and_the_surplus_is_cancelled():
    queue = listing(j1="queued", j2="queued", j3="running", j4="ending")
    heir, stranger = Fleet(2, inherit=True), Fleet(2, inherit=False)
    for _ in range(2):
        heir.compare(queue, 0)
        stranger.compare(queue, 0)
        assert (heir.jobs, heir.to_cancel) == ({"1", "3"}, {"2"})
        assert (stranger.jobs, stranger.to_cancel) == (set(), {"1", "2", "3"})


def test_a_job_in_an_error_state_is_cancelled():
    fleet = Fleet(1, inherit=False)
    fleet.submitted("1", 0)
    fleet.compare(listing(j1="stuck"), 1)
    assert (fleet.to_cancel, fleet.vacancies(1), len(fleet.false_starts)) == ({"1"}, 1, 1)


@pytest.mark.parametrize("seed", range(10))
def test_every_job_in_the_queue_has_a_seat_or_is_being_cancelled(seed):
    dice, fleet, queue = random.Random(seed), Fleet(3, inherit=True), {}
    for now in range(0, 20_000, 100):
        for job in list(queue):
            event = dice.choice(["none", "work", "work", "end", "dismiss"])
            if event == "work":
                fleet.vetted(job, None, now)
            elif event == "dismiss":
                fleet.dismiss(job, now)
            elif event == "end":
                del queue[job]
        fleet.compare(queue, now)
        assert fleet.jobs | fleet.to_cancel == set(queue)
        assert not fleet.jobs & fleet.to_cancel
        assert len(fleet.jobs) <= 3
        for index in range(fleet.vacancies(now)):
            job = str(now + index)
            queue[job] = Listed(job, "queued")
            if dice.random() < 0.9:  # Or else the submission went through, but its answer was lost.
                fleet.submitted(job, now)
