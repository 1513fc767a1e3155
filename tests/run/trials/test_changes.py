"""Which of noise, scatter, levels and gradients may change on a resume."""

import time
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Estimate, Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.history import History
from mpp_dist.run.resuming import problem_changes, resumed_study
from mpp_dist.run.stop_rules import Believed, StopRules
from mpp_dist.study import Study

X, Y = {"min": 0, "max": 1}, {"min": 0, "max": 2}
SCATTERED = {"variables": {"x": X | {"scatter": 0.1}, "y": Y}}
LOAD = {"uncertain": {"load": {"mean": 2, "scatter": 0.1}}}
COARSE, FINE = {"cost": 0.1, "mesh": 8}, {"mesh": 2}
LEVELS = {"fidelities": {"coarse": COARSE, "fine": FINE}}
NOISY = {"noise": {"f": "unknown"}}
GRADIENTS = {"gradients": {"f": "d_f"}}


def study(**table):
    plain = {"variables": {"x": X, "y": Y}, "objectives": {"f": "minimize"}, "constraints": {"g": {"max": 1}}}
    return Study(folder=Path(), **plain | {"budget": 50, "seed": 1} | table)


def begin(history, study):
    history.apply(records.begin_record(study, run="run", time=0))
    return history


def add(history, x, f=None, level=None, **times):
    """Record a trial, and its outcome if it has an `f`."""
    problem = history.study.problem
    trial = Trial(len(history.trials) + 1, {"x": x, "y": 1.0, **problem.nominal_inputs}, level)
    history.apply(records.step_record(trial, None, heard=history.result_count))
    if f is not None:
        outcome = Outcome("ok", {"f": f, "g": 0.0}, cost=problem.level_cost(level), **times)
        history.apply(records.outcome_record(trial.id, outcome))


def history_of(table):
    history = begin(History(), study(**table))
    add(history, 0.5, 1.0)
    if "fidelities" in table:
        add(history, 0.5, 0.9, "coarse")
    if "noise" in table:
        add(history, 0.5, 1.1)
    if history.study.problem.scatters.get("x"):
        add(history, 1.2, 2.0)
    return history


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({}, NOISY),
        (NOISY, {"noise": {"f": 0.1, "g": 0.2}}),
        ({}, SCATTERED | {"constraints": {"g": {"max": 1, "probability": 0.99}}}),
        (SCATTERED, SCATTERED | {"objectives": {"f": {"goal": "minimize", "statistic": "mean"}}}),
        (LOAD, {"uncertain": {"load": {"mean": 2, "scatter": "10%"}}}),
        ({}, GRADIENTS),
        ({}, LEVELS),
        (LEVELS, {"fidelities": {"tiny": {"cost": 0.01, "mesh": 20}, **LEVELS["fidelities"]}}),
        (LEVELS, {"fidelities": {"coarse": COARSE | {"cost": 0.2}, "fine": FINE}}),
    ],
)
def test_the_results_are_judged_again(old, new):
    history = history_of(old)
    before, spent = [(e.outputs, e.coarse) for e in history.evaluations], history.spent
    resumed = resumed_study(history, study(**new), Path("run"))
    assert resumed.problem == study(**new).problem
    assert problem_changes(history, resumed)
    begin(history, resumed)
    assert (history.revision, history.spent) == (1, spent)
    assert [(e.outputs, e.coarse) for e in history.evaluations] == before
    assert history.evaluations[0].fidelity == resumed.problem.last_level


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (NOISY, {}, r"trials 1 and 2 are one design, and differ in f; keep \[noise\]"),
        ({}, {"noise": {"f": {"output": "f_error"}}}, "'f_error' is missing from 1 of its 1 results"),
        (SCATTERED, {}, "scattered copy in which x is 1.2.*keep a scatter"),
        ({}, LOAD, "uncertain.load: added"),
        (LOAD, {"uncertain": {"load": {"mean": 3, "scatter": 0.1}}}, "uncertain.load.mean: was 2"),
        (LEVELS, {}, "was fine and is gone"),
        (LEVELS, {"fidelities": {"fine": FINE | {"cost": 0.1}, "finer": {"mesh": 1}}}, "is now finer"),
        (LEVELS, {"fidelities": {"rough": COARSE, "fine": FINE}}, "trials of level coarse, which the study"),
        (LEVELS, {"fidelities": {"coarse": COARSE | {"mesh": 6}, "fine": FINE}}, "mesh: was 8, now 6"),
        (GRADIENTS, GRADIENTS | {"variables": {"y": Y, "x": X}}, "another order"),
        ({}, GRADIENTS | {"variables": {"y": Y, "x": X}}, "another order.*list them as x, y"),
    ],
)
def test_a_change_that_would_mislabel_a_result_is_refused(old, new, message):
    with pytest.raises(mpp.StudyError, match=f"(?s){message}.*\\[start\\]"):
        resumed_study(history_of(old), study(**new), Path("run"))


def test_the_budget_covers_pending_trials_at_their_new_cost():
    history = begin(History(), study(budget=1, **LEVELS))
    for index in range(5):
        add(history, index / 10, level="coarse")
    dearer = study(budget=1, fidelities={"coarse": COARSE | {"cost": 0.5}, "fine": FINE})
    assert begin(history, resumed_study(history, dearer, Path("run"))).budget == (3, 0, 2.5)


def test_only_fine_results_count_towards_a_stall():
    history = begin(History(), study(stop={"stalled": {"simulations": 2, "gain": 0.01}}, **LEVELS))
    rules = StopRules(history)
    for x in range(3):
        assert rules.allowance(time.time(), 0)
        add(history, x / 10, 1.0)
        for index in range(20):
            add(history, (20 * x + index) / 100, 0.5, "coarse")
    assert not rules.allowance(time.time(), 0)


def test_before_the_first_fine_result_a_deadline_goes_by_the_costs():
    history = begin(History(), study(stop={"deadline": "2030-01-01T00:00:00Z"}, **LEVELS))
    rules = StopRules(history)
    add(history, 0, 1.0, "coarse", elapsed=60)
    assert [bool(rules.allowance(rules.deadline - left, 0)) for left in (610, 590)] == [True, False]
    add(history, 0, 1.0, elapsed=100)
    assert rules.allowance(rules.deadline - 110, 0)


@pytest.mark.parametrize(("believed", "goes_on"), [((1.0, 1.0, 0.999), False), ((1.0, 1.0, 0.9), True)])
def test_a_stall_is_judged_by_the_estimates_and_waits_for_them(believed, goes_on):
    history = begin(History(), study(stop={"stalled": {"simulations": 2, "gain": 0.01}}, **NOISY))
    for x, lucky in enumerate((1.0, 0.5, 1.2) if not goes_on else (0.5, 1.0, 1.0)):
        add(history, x / 10, lucky)
    rules = StopRules(history)
    assert (rules.allowance(0, 0), rules.reason) == (0, None)
    beliefs = zip(history.evaluations, believed, strict=True)
    rules.believed = Believed([Estimate.of(each, outputs={"f": f, "g": 0.0}) for each, f in beliefs], 3, 0)
    assert bool(rules.allowance(0, 0)) == goes_on == (rules.reason is None)
