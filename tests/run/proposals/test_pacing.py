import heapq
import random

import pytest

from mpp_dist.run.proposals.search_loop import Pacing


def queue(slots, mean, *, slowdown=1.0):
    """Simulate a search that uses all its time. Return the busy share once full, and each proposal's time."""
    pacing, rng = Pacing(), random.Random(1)
    now, running, spans, times = 0.0, [], [], []
    while len(spans) < max(200, 6 * slots):
        if len(running) == slots:
            now = max(now, running[0][0])
        while running and running[0][0] <= now:
            pacing.note_result(*heapq.heappop(running)[1:])
        took = slowdown * pacing.seconds(now, slots=slots, idle=slots - len(running))
        now += took
        pacing.note_proposal(len(spans), now, took=took)
        length = mean * rng.lognormvariate(-0.245, 0.7)
        heapq.heappush(running, (now + length, len(spans), length))
        spans.append((now, now + length))
        times.append(took)
    opens = spans[2 * slots][0]
    worked = sum(max(0, min(end, now) - max(start, opens)) for start, end in spans)
    return worked / (slots * (now - opens)), times


@pytest.mark.parametrize("slowdown", [1, 4])
@pytest.mark.parametrize(("slots", "mean"), [(1, 3600), (8, 60), (64, 1), (64, 3600), (1000, 60)])
def test_the_slots_stay_busy_even_on_a_slow_machine(slots, mean, slowdown):
    assert queue(slots, mean, slowdown=slowdown)[0] > 0.96


def test_slow_simulations_leave_seconds_to_think():
    assert min(queue(64, 3600)[1][-100:]) > 5


@pytest.mark.parametrize("slots", [1, 64, 1000])
def test_empty_slots_fill_within_seconds_when_no_duration_is_known(slots):
    assert sum(queue(slots, 3600)[1][:slots]) < 10


def test_a_quick_function_on_a_few_slots_still_gets_thought():
    assert Pacing([1e-4] * 10).seconds(0, slots=4, idle=1) >= 0.1


def test_early_failures_do_not_hurry_the_proposals_for_slow_simulations():
    pacing = Pacing()
    for trial_id in range(16):
        pacing.note_proposal(trial_id, 0, took=0)
    pacing.note_result(3, 0.5)
    assert pacing.seconds(1, slots=16, idle=1) < 0.1 < 5 < pacing.seconds(600, slots=16, idle=1)
