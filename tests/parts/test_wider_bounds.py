"""A resume that lowers a `min` gives an unused variable another value. Its designs must stay the same."""

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome
from mpp_dist.report.designs import queued_by_user
from mpp_dist.results.levels import level_pairs
from mpp_dist.run.steering.copies import design_to_confirm
from tests.run.inline import run_inline

BARE = {"x": 0.5, "doubler": "none"}
LEVELS = {"coarse": {"cost": 0.25}, "fine": {}}


def run(directory, thinnest, outcome=lambda design: Outcome("ok", {"f": design["x"]}), **table):
    variables = {
        "x": {"min": 0, "max": 1},
        "doubler": {"choices": ["none", "plate"]},
        "plate_t": {"min": thinnest, "max": 15, "when": {"doubler": "plate"}},
    }
    problem = {"variables": variables, "objectives": {"f": "minimize"}, "constraints": {}}
    defaults = problem | {"search": {"method": "sample"}, "budget": 2}
    ended, _ = run_inline(directory, outcome=outcome, **defaults | table)
    assert ended.error is None
    return ended.result


def bare(result):
    return [each for each in result.evaluations if each.design["x"] == BARE["x"]]


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_an_earlier_design_is_not_added_again(tmp_path, level):
    run(tmp_path, 3, fidelities=LEVELS)
    mpp.add(tmp_path, BARE, fidelity=level)
    run(tmp_path, 3, fidelities=LEVELS)
    run(tmp_path, 1, fidelities=LEVELS)
    receipt = mpp.add(tmp_path, BARE, fidelity=level)
    assert (receipt.count, receipt.budget) == (0, 3)
    assert "as trial 3" in receipt.warnings[0]


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_a_queued_design_keeps_its_number_and_leaves_the_queue(tmp_path, level):
    run(tmp_path, 3, fidelities=LEVELS)
    assert "its number is 3" in mpp.add(tmp_path, BARE, fidelity=level).message
    result = run(tmp_path, 1, fidelities=LEVELS)
    assert [(each.id, each.design["plate_t"]) for each in bare(result)] == [(3, 1)]
    assert (result.state, len(result.history.added)) == ("finished", 0)
    assert queued_by_user(result.history) == ({3}, [])


def test_a_failure_that_a_retry_has_mended_is_not_retried_again(tmp_path):
    run(tmp_path, 3, fidelities=LEVELS)
    mpp.add(tmp_path, BARE, fidelity="coarse")
    run(tmp_path, 3, lambda design: Outcome("failed", reason="no licence"), fidelities=LEVELS)
    for budget in (5, 7):
        result = run(tmp_path, 1, fidelities=LEVELS, retry_failed=True, budget=budget)
    assert [each.status for each in bare(result)] == ["failed", "ok"]


def test_results_from_before_and_after_make_a_pair(tmp_path):
    run(tmp_path, 3, fidelities=LEVELS)
    mpp.add(tmp_path, BARE, fidelity="coarse")
    run(tmp_path, 3, fidelities=LEVELS)
    run(tmp_path, 1, fidelities=LEVELS)
    mpp.add(tmp_path, BARE)
    result = run(tmp_path, 1, fidelities=LEVELS)
    assert level_pairs(result.problem, result.evaluations) == {"coarse": [tuple(bare(result))]}


def test_results_from_before_and_after_are_repeats(tmp_path):
    noise = {"f": 0.1}
    run(tmp_path, 3, noise=noise)
    for thinnest in (3, 1):
        run(tmp_path, thinnest, noise=noise)
        mpp.add(tmp_path, BARE)
        run(tmp_path, thinnest, lambda design, f=thinnest: Outcome("ok", {"f": f}), noise=noise)
    assert design_to_confirm(mpp.load(tmp_path).history, 4).id == 3
    with pytest.raises(mpp.StudyError, match="trials 3 and 4 are one design"):
        run(tmp_path, 1)
