"""Trials at several levels: their cost, their record, and the commands that ask for them."""

import json
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.cluster.events import TaskFinished
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal.history import History
from mpp_dist.journal.recorder import Recorder
from mpp_dist.journal.records import begin_record
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.run.proposals.messages import Proposed
from mpp_dist.run.proposals.search_loop import restore_search
from mpp_dist.search import Step
from mpp_dist.search.engine import Search
from mpp_dist.study import Study
from tests.run.inline import PROBLEM, Notices, inline_pool, run_inline, simulate
from tests.run.steering.rig import held_run

LEVELS = {"coarse": {"cost": 0.25, "mesh": 8}, "fine": {"mesh": 2}}
MINE = [{"x": x / 10, "n": 1} for x in range(1, 7)]


def run(directory, **table):
    """Run a survey, which uses no coarse level of its own accord, so that the test decides on each."""
    defaults = {"search": {"method": "sample"}, "fidelities": LEVELS, "budget": 4}
    defaults["outcome"] = lambda design: Outcome("ok", simulate(design))
    ended, _ = run_inline(directory, **defaults | table)
    assert ended.error is None
    return ended.result


def lines(directory):
    return [json.loads(line) for line in (directory / "journal.jsonl").read_text().splitlines()]


def test_coarse_designs_cost_their_share_and_stay_off_the_front(tmp_path):
    front = run(tmp_path).front
    assert mpp.add(tmp_path, MINE[:3], fidelity="coarse").budget == 5
    # The fourth fits into what the others leave, where no full simulation would.
    assert mpp.add(tmp_path, MINE[:4], fidelity="coarse").budget == 5
    result = run(tmp_path)
    assert [(e.design, e.cost) for e in result.evaluations if e.coarse] == [(each, 0.25) for each in MINE[:4]]
    assert (result.state, result.spent, result.front) == ("finished", 5, front)
    assert mpp.add(tmp_path, MINE[0], fidelity="fine").count == 1
    last = run(tmp_path).evaluations[-1]
    assert (last.design, last.fidelity, last.cost) == (MINE[0], "fine", 1)


def test_an_added_coarse_design_gives_the_search_no_further_simulation(tmp_path):
    run(tmp_path)
    for design in MINE[:2]:
        mpp.add(tmp_path, design, fidelity="coarse")
        result = run(tmp_path)
    assert (result.spent, result.budget, len(result.evaluations)) == (4.5, 5, 6)


def test_an_unknown_level_is_refused(tmp_path):
    run(tmp_path)
    with pytest.raises(mpp.StudyError, match=r"no level 'corse'.*coarse"):
        mpp.add(tmp_path, MINE[0], fidelity="corse")


def test_every_line_that_names_a_level_has_format_3(tmp_path):
    run(tmp_path)
    mpp.add(tmp_path, MINE[0], fidelity="coarse")
    run(tmp_path)
    named = [each for each in lines(tmp_path) if "fidelit" in json.dumps(each) or "cost" in each]
    assert {each["type"] for each in named} == {"begin", "step", "add", "outcome"}
    assert {each["format"] for each in named} == {3}


def test_a_failure_is_retried_at_its_own_level(tmp_path):
    run(tmp_path)
    mpp.add(tmp_path, MINE[0], fidelity="coarse")
    run(tmp_path, outcome=lambda design: Outcome("failed", reason="no licence"))
    with pytest.raises(mpp.StudyError, match="--budget 6"):
        run(tmp_path, retry_failed=True)
    retried = run(tmp_path, retry_failed=True, budget=6).evaluations[5]
    assert (retried.design, retried.fidelity, retried.status) == (MINE[0], "coarse", "ok")


def test_coarse_successes_do_not_hide_that_the_last_level_is_broken():
    settings = {"max_consecutive_failures": 3}
    study = Study(folder=Path(), budget=9, simulation=settings, fidelities=LEVELS, **PROBLEM.as_table())
    history = History([begin_record(study, run="run", time=0)])
    coordinator = Coordinator(history, history.apply, remote=False)
    for number, level in enumerate(["coarse", "fine"] * 3, 1):
        assert coordinator.error is None
        coordinator.handle(Proposed(Step(Trial(number, MINE[number - 1], level), None), 0, 0), 0)
        outcome = (
            Outcome("failed", reason="no memory") if level == "fine" else Outcome("ok", {"f": 1, "g": 1})
        )
        coordinator.handle(TaskFinished(number, outcome), 0)
    assert "3 simulations in a row failed. The last, trial 6 at level fine" in str(coordinator.error)


def test_the_queue_survives_a_checkpoint_and_a_changed_problem(tmp_path):
    run(tmp_path)
    mpp.add(tmp_path, MINE, fidelity="coarse")
    history = Recorder(tmp_path).history
    search = restore_search(history, None)
    trial = search.ask().trial
    twin = Search(history.study.problem, history.study.search, budget=4, seed=1)
    twin.restore(json.loads(json.dumps(search.snapshot())), [*history.trials, trial], history.evaluations)
    assert twin.ask() == search.ask()
    result = run(tmp_path, constraints={"g": {"min": -2}})
    assert [each.design for each in result.evaluations if each.coarse] == MINE


def test_cheap_trials_fill_more_slots_than_the_budget_has_full_simulations(tmp_path):
    levels = {"coarse": {"cost": 0.02}, "fine": {}}
    with held_run(tmp_path, slots=12, budget=8, fidelities=levels, search={"method": "guided"}):
        history = mpp.load(tmp_path).history
    assert len(history.pending) == 12 and history.budget.committed <= 8


def test_what_the_method_leaves_unused_is_said_once(tmp_path):
    display = Notices()
    problem = run(tmp_path, display=display).problem
    assert sum(text.startswith("coarse levels unused") for text in display.texts) == 1
    with pytest.warns(UserWarning, match="coarse levels unused"):
        mpp.Optimizer(problem, budget=4, method="sample")


def test_optimize_starts_from_coarse_results_and_designs(tmp_path):
    (table := tmp_path / "old.csv").write_text("x,n,f,g\n0.1,1,0,0\n0.2,1,,\n")
    # Without the constraint, the one fine design is on the front wherever the search puts it.
    problem = mpp.Problem(**PROBLEM.as_table() | {"constraints": {}}, fidelities=LEVELS)
    options = {"budget": 2, "directory": tmp_path / "run", "method": "sample", "progress": False}
    with inline_pool(1, lambda design: Outcome("ok", simulate(design))) as simulated:
        result = mpp.optimize(dict, problem, start={"from": table, "fidelity": "coarse"}, **options)
    assert simulated[0].design == MINE[1] | {"mesh": 8, "fidelity": "coarse"}
    assert [(each.fidelity, each.imported) for each in result.evaluations] == [
        ("coarse", True),
        ("coarse", False),
        ("fine", False),
    ]
    assert (result.spent, [each.id for each in result.front]) == (1.25, [3])


def test_the_start_may_repeat_a_noisy_design(tmp_path):
    (tmp_path / "old.csv").write_text("x,n,f,g\n0.1,1,0,0\n0.1,1,,\n0.2,1,,\n0.2,1,,\n")
    keys = {"noise": {"f": 0.1}, "start": {"from": "old.csv"}, "fidelities": {}, "budget": 3}
    result = run(tmp_path / "run", **keys)
    assert sorted(each.design["x"] for each in result.evaluations) == [0.1, 0.1, 0.2, 0.2]
