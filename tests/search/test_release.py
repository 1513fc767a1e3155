"""`paper` proposes what each release proposed, and both searches resume from a release's records."""

import json
import math

import pytest

from mpp_dist.evaluation import Trial
from mpp_dist.search import Step
from tests.released.code import RELEASES, run_python
from tests.search import truss_run
from tests.search.truss_run import PROBLEM, evaluate, finish, new_search

# The release's run of `paper` under `generational`: the sum of each variable over all designs.
RELEASED_SUMS = [
    *(4988.192387, 4540.174541, 4558.778151, 4797.108205, 4673.457425),
    *(3744.966968, 4615.312578, 4271.425264, 5000.92534, 4198.382525),
]


def trials_of(rounds):
    return [Trial(*trial) for record in rounds for trial, _ in record["steps"] if trial]


def test_the_truss_gives_the_evaluations_that_were_recorded_from_the_release():
    trials = trials_of(finish(new_search("paper", "generational"), []))
    assert (len(trials), sum(trial.id for trial in trials)) == (300, 75473)
    sums = [math.fsum(trial.design[name] for trial in trials) for name in PROBLEM.variables]
    assert sums == pytest.approx(RELEASED_SUMS, abs=1e-5)


def released_run(release, method, schedule):
    return json.loads(run_python(release, truss_run.__file__, method, schedule))


def continuations(released, stop, method, schedule):
    """Return the rest of a run from round `stop`, once after its snapshot and once after a replay."""
    trials = trials_of(released[:stop])
    evaluations = [evaluate(trial) for trial in trials[:stop]]
    restored, replayed = new_search(method, schedule), new_search(method, schedule)
    restored.restore(released[stop - 1]["snapshot"], trials, evaluations)
    for record, evaluation in zip(released, evaluations, strict=False):
        for trial, notes in record["steps"]:
            replayed.replay(Step(trial and Trial(*trial), notes))
        replayed.tell(evaluation)
    assert replayed.snapshot() == restored.snapshot()
    rounds = [finish(search, trials[stop:]) for search in (restored, replayed)]
    assert restored.model_error is replayed.model_error is None
    return rounds


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("schedule", ["generational", "async"])
def test_a_paper_run_of_the_release_is_repeated_exactly_and_resumes(release, schedule):
    released = released_run(release, "paper", schedule)
    for record in released:
        record["snapshot"]["schedule"].pop("seen", None)  # Only guided search used it.
    assert finish(new_search("paper", schedule), []) == released
    stop = 2 * len(released) // 3
    assert continuations(released, stop, "paper", schedule) == [released[stop:]] * 2


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("schedule", ["generational", "async"])
def test_a_guided_run_of_the_release_resumes_to_its_budget_without_a_repeat(release, schedule):
    released = released_run(release, "guided", schedule)
    stop = 2 * len(released) // 3
    restored, replayed = continuations(released, stop, "guided", schedule)
    assert restored == replayed
    designs = [tuple(trial.design.values()) for trial in trials_of(released[:stop] + restored)]
    assert len(designs) == len(set(designs)) == truss_run.BUDGETS["guided"]
