import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome
from mpp_dist.journal.lock import locked
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.simulation.slot.store import Store
from tests.run.inline import PROBLEM, Notices, run_inline, simulate


def working(design):
    return Outcome("ok", simulate(design))


def test_a_larger_budget_extends_a_finished_run(tmp_path):
    first = run_inline(tmp_path / "run", budget=20)[0].result
    ended, simulated = run_inline(tmp_path / "run", budget=33, simulation={"timeout": 5, "retries": 1})
    assert (len(simulated), ended.result.spent, ended.result.state) == (13, 33, "finished")
    assert ended.result.evaluations[:20] == first.evaluations


@pytest.mark.slow
def test_a_smaller_budget_loses_nothing(tmp_path):
    run_inline(tmp_path / "run", budget=20)
    ended, simulated = run_inline(tmp_path / "run", budget=5)
    assert (simulated, ended.result.spent, ended.result.budget) == ([], 20, 20)


def test_the_effort_may_change(tmp_path):
    run_inline(tmp_path / "run", budget=4, search={"method": "guided"})
    result = run_inline(tmp_path / "run", budget=5, search={"method": "guided", "effort": "high"})[0].result
    assert (result.spent, result.study.search.effort) == (5, "high")


@pytest.mark.slow
def test_a_drawn_seed_is_recorded(tmp_path):
    first = run_inline(tmp_path / "a", budget=10, seed=None)[0].result
    assert run_inline(tmp_path / "a", budget=10, seed=None)[0].result.study.seed == first.study.seed
    assert (
        run_inline(tmp_path / "b", budget=10, seed=first.study.seed)[0].result.evaluations
        == first.evaluations
    )


VARIABLES = PROBLEM.as_table()["variables"]


def test_the_order_of_the_tables_may_change(tmp_path):
    run_inline(tmp_path / "run", budget=10)
    variables = dict(reversed(PROBLEM.as_table()["variables"].items()))
    result = run_inline(tmp_path / "run", budget=20, variables=variables)[0].result
    assert [list(evaluation.design) for evaluation in result.evaluations] == [["x", "n"]] * 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"variables": VARIABLES | {"x": {"min": 0, "max": 0.5}}},
            "problem:\n  variables.x.max: was 1.0, now 0.5",
        ),
        ({"variables": VARIABLES | {"x": {"min": 0, "max": 1, "step": 0.1}}}, "variables.x.step: added"),
        ({"constraints": {"g": {"min": -2.5, "unit": "m"}}}, "constraints.g.unit: added"),
        ({"constraints": {"h": {"min": 0}}}, "the output 'h' is missing from 9 of its 9 results"),
        ({"formulas": {"h": "f / gg"}}, "the output 'gg' is missing"),
        ({"formulas": {"h": "sqrt(-1 - f)"}}, "every result would fail .formula 'h' can't be computed"),
        ({"objectives": {"f": "minimize"}}, "objectives.g: removed"),
        ({"seed": 2}, "other search settings:\n  seed: was 1, now 2"),
        ({"search": {"method": "guided"}}, 'search.method: was "paper", now "guided"'),
    ],
)
def test_a_changed_study_is_refused_with_the_difference(tmp_path, change, message):
    run_inline(tmp_path / "run", budget=10)
    before = (tmp_path / "run/journal.jsonl").read_bytes()
    with pytest.raises(mpp.StudyError, match=message) as refusal:
        run_inline(tmp_path / "run", budget=10, **change)
    assert "[start]" in str(refusal.value)
    assert (tmp_path / "run/journal.jsonl").read_bytes() == before


def test_a_refused_run_can_start_another_at_no_cost(tmp_path):
    old = run_inline(tmp_path / "old", budget=20)[0].result
    table = {"budget": 10, "constraints": {"g": {"min": -2}}, "start": {"from": "old"}}
    ended, simulated = run_inline(tmp_path / "new", **table)
    designs = [tuple(evaluation.design.values()) for evaluation in ended.result.evaluations]
    assert (len(simulated), ended.result.spent, len(set(designs))) == (10, 10, 30)
    assert designs[:20] == [tuple(evaluation.design.values()) for evaluation in old.evaluations]
    assert len(run_inline(tmp_path / "new", **table | {"budget": 15})[0].result.evaluations) == 35


def test_failures_in_a_row_stop_the_run_and_are_retried_as_new_trials(tmp_path):
    def broken(_):
        return Outcome("failed", reason="no licence")

    limit = {"max_consecutive_failures": 5}
    ended, _ = run_inline(tmp_path / "run", budget=30, slots=1, outcome=broken, simulation=limit)
    assert "5 simulations in a row failed" in str(ended.error)
    assert (mpp.load(tmp_path / "run").state, ended.result.spent) == ("failed", 5)

    result = run_inline(tmp_path / "run", budget=30, outcome=working, retry_failed=True)[0].result
    failed = [e.design for e in result.evaluations if e.status == "failed"]
    succeeded = [e.design for e in result.evaluations if e.status == "ok"]
    assert (len(failed), len(succeeded)) == (5, 25)
    assert [succeeded.count(design) for design in failed] == [1] * 5


def test_retrying_with_no_budget_left_says_what_to_add(tmp_path):
    run_inline(tmp_path / "run", budget=7, outcome=lambda _: Outcome("timeout"))
    with pytest.raises(mpp.StudyError, match="add --budget 14 "):
        run_inline(tmp_path / "run", budget=7, retry_failed=True)


def test_a_used_up_space_ends_the_run(tmp_path):
    variables = {"x": {"choices": [0.1, 0.9]}, "n": {"min": 0, "max": 3, "type": "integer"}}
    result = run_inline(tmp_path / "run", budget=50, variables=variables)[0].result
    assert (result.state, result.spent) == ("finished", 8)
    assert "budget" not in result.reason


def test_more_slots_than_predators_is_said(tmp_path):
    display = Notices()
    run_inline(tmp_path / "run", budget=400, slots=16, display=display)
    assert sum("can use only 10 of the 16 slots" in text for text in display.texts) == 1


def test_start_designs_claim_more_of_a_shared_cluster_than_there_are_predators(tmp_path, monkeypatch):
    claims = []

    def demand(coordinator, real=Coordinator.demand):
        claims.append((coordinator._history.spent, real(coordinator).slots))
        return real(coordinator)

    monkeypatch.setattr(Coordinator, "demand", demand)
    run_inline(tmp_path / "run", budget=40, slots=2, search={"method": "paper", "prey": 20, "predators": 3})
    assert min(slots for spent, slots in claims if spent < 10) >= 10
    assert max(slots for spent, slots in claims if spent > 30) == 3


def test_with_nothing_feasible_the_nearest_designs_files_stay(tmp_path, monkeypatch):
    removed = []
    monkeypatch.setattr(Store, "discard", lambda _, ids: removed.extend(ids) or [])
    result = run_inline(tmp_path / "run", budget=12, outcome=working, constraints={"g": {"min": 5}})[0].result
    nearest = max(result.evaluations, key=lambda each: each.outputs["g"])
    assert {each.id for each in result.evaluations} - set(removed) == {nearest.id}


def test_a_second_coordinator_is_refused(tmp_path):
    run_inline(tmp_path / "run", budget=5)
    with locked(tmp_path / "run"):
        assert mpp.load(tmp_path / "run").state == "running"
        with pytest.raises(mpp.RunError, match="in use by another coordinator"):
            run_inline(tmp_path / "run", budget=9)


def test_someone_elses_files_are_not_overwritten(tmp_path):
    (tmp_path / "front.csv").write_text("mine")
    with pytest.raises(mpp.StudyError, match="would overwrite its front"):
        run_inline(tmp_path, budget=5)
    assert [path.name for path in tmp_path.iterdir()] == ["front.csv"]


def test_a_failing_model_is_said_once_and_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("mpp_dist.surrogate.fitting.tune", lambda *_: 1 / 0)
    display = Notices()
    ended, _ = run_inline(tmp_path / "run", budget=30, search={"method": "guided"}, display=display)
    assert (ended.error, ended.result.spent) == (None, 30)
    assert sum("the model failed" in text for text in display.texts) == 1
