"""What each command does to a run, with the real coordinator, journal and search."""

import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pytest

import mpp_dist as mpp
from mpp_dist.cli.status import running_table
from mpp_dist.cli.summary import headline
from mpp_dist.cluster.events import RunningTask, TasksRunning
from mpp_dist.evaluation import Outcome
from mpp_dist.journal.recorder import repair
from mpp_dist.results.export import to_csv
from mpp_dist.run import launch
from mpp_dist.run.proposals.search_loop import restore_search
from mpp_dist.run.steering import api
from mpp_dist.run.study_source import Flags, from_run
from tests.run.inline import PROBLEM, run_inline, simulate
from tests.run.steering.rig import assert_replay_gives_the_checkpoint, designs_of, held_run
from tests.support import wait_for

pytestmark = pytest.mark.slow

MINE, OTHER = {"x": 0.125, "n": 1}, {"x": 0.875, "n": 2}
FORMAT_1 = Path(__file__).parent.parent / "fixtures/format-1"
ASYNC = {"method": "paper", "schedule": "async"}


def test_designs_added_to_a_running_run_go_next_ahead_of_its_start(tmp_path):
    (tmp_path / "start.csv").write_text("x,n\n" + "".join(f"0.{k},0\n" for k in range(1, 10)))
    with held_run(tmp_path / "run", budget=6, start={"from": "start.csv"}) as run:
        receipts = [api.add(run.directory, design) for design in (MINE, OTHER, MINE, run.started[0].design)]
        assert [(each.running, each.count, each.budget) for each in receipts] == [
            (True, 1, 7),
            (True, 1, 8),
            (True, 0, 8),
            (True, 0, 8),
        ]
        assert "in its queue" in receipts[2].warnings[0] and "as trial 1" in receipts[3].warnings[0]
        assert mpp.load(run.directory).summary()["queued"] == 2
        result = run.run_out()
    assert [(trial.id, trial.design) for trial in run.started[2:4]] == [(3, MINE), (4, OTHER)]
    assert receipts[1].message == "added 1 design, so the budget is 8; its number is 4"
    assert (result.state, result.spent, result.summary()["queued"]) == ("finished", 8, 0)
    assert_replay_gives_the_checkpoint(run.directory)


def test_a_design_added_to_a_finished_run_is_all_that_a_resume_simulates(tmp_path):
    run = tmp_path / "run"
    run_inline(run, budget=12)
    like = mpp.load(run).evaluations[4]
    receipt = api.add(run, {"x": "0.125"}, like=like.id)
    assert (receipt.running, receipt.budget, mpp.load(run).state) == (False, 13, "stopped")
    ended, simulated = run_inline(run, budget=12)
    assert (len(simulated), ended.result.state, ended.result.budget) == (1, "finished", 13)
    assert ended.result.evaluations[-1].design == like.design | {"x": 0.125}


def test_a_steered_budget_holds_until_the_study_states_another(tmp_path):
    run = tmp_path / "run"
    run_inline(run, budget=6)
    api.set_budget(run, 9)
    assert run_inline(run, budget=6)[0].result.spent == 9
    api.add(run, [MINE, OTHER])
    assert run_inline(run, budget=8)[0].result.spent == 11, "an added design is never dropped"
    assert run_inline(run, budget=14)[0].result.spent == 14


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"x": 1.5, "n": 0}, "x.*outside its bounds"),
        ({"x": 0.5}, "no value for n"),
        ({"x": 0.5, "N": 1}, "did you mean 'n'"),
        ({"x": 0.9, "n": 3}, "x=0.9 n=3: total is 3.9"),
        ({"x": 0.625, "n": 0}, "x=0.625 n=0: `valid` refuses it"),
        ({"x": 0.375, "n": 0}, "`valid` raised ZeroDivisionError"),
    ],
)
def test_one_unfit_design_refuses_the_whole_command_and_the_run_goes_on(tmp_path, design, message):
    def valid(design):
        return design["x"] != 0.625 and 1 / (design["x"] - 0.375)

    limits = {"formulas": {"total": "x + n"}, "constraints": {"total": {"max": 3.5}}}
    with held_run(tmp_path / "run", budget=4, valid=valid, **limits) as run:
        with pytest.raises(mpp.StudyError, match=message):
            api.add(run.directory, [MINE, design])
        result = run.run_out()
    assert (result.state, result.spent, result.history.commands) == ("finished", 4, {})


def test_a_resume_withdraws_an_added_design_that_valid_refuses_and_no_other_gets_its_number(tmp_path):
    run = tmp_path / "run"
    first = run_inline(run, budget=6)[0].result.evaluations[-1].id + 1
    assert api.add(run, [OTHER, MINE]).message.endswith(f"; their numbers are {first} to {first + 1}")
    with pytest.raises(mpp.StudyError, match=f"trial {first} is still queued"):
        api.stop(run, trial=first)
    result = run_inline(run, budget=6, valid=lambda design: design != MINE)[0].result
    assert (result.spent, designs_of(run)[-1], MINE in designs_of(run)) == (7, OTHER, False)
    assert any(text.startswith("added designs withdrawn") and "x=0.125" in text for text in result.warnings)
    designs = {each.id: each.design for each in run_inline(run, budget=12)[0].result.evaluations}
    assert (len(designs), designs[first], designs.get(first + 1)) == (12, OTHER, None)
    assert api.add(run, MINE).message.endswith(f"; its number is {max(designs) + 1}")
    assert run_inline(run, budget=12)[0].result.evaluations[-1].design == MINE


def test_a_design_keeps_its_number_when_a_coarse_one_or_a_sample_goes_ahead_of_it(tmp_path):
    def simulated(run, commands, **table):
        settings = {"budget": 2, "search": {"method": "sample"}} | table
        run_inline(run, **settings)
        commands(run)
        return run_inline(run, **settings)[0].result.evaluations[2:]

    added = simulated(
        tmp_path / "levels",
        lambda run: (api.add(run, MINE), api.add(run, MINE, fidelity="rough")),
        fidelities={"rough": {"cost": 0.5}, "fine": {}},
    )
    assert [(each.id, each.fidelity) for each in added] == [(3, "fine"), (4, "rough")]
    added = simulated(
        tmp_path / "noise",
        lambda run: (api.request_copies(run, 1, 1), api.add(run, [OTHER, MINE, OTHER])),
        noise={"f": 0.1},
    )
    assert {each.id: each.confirms or each.design for each in added} == {3: OTHER, 4: MINE, 5: OTHER, 6: 1}


def test_a_design_gets_its_receipts_number_while_the_search_is_at_work(tmp_path):
    mine, search = [{"x": step / 64, "n": 1} for step in range(1, 4)], {"method": "paper", "prey": 4}
    with held_run(tmp_path / "run", budget=12, slots=3, search=search) as run:
        numbered = {}
        for design in mine:
            wait_for(lambda: run.held, "a trial")
            run.finish(*run.held)
            numbered[int(api.add(run.directory, design).message.rpartition("number is ")[2])] = design
        result = run.run_out()
    assert {each.id: each.design for each in result.evaluations if each.design in mine} == numbered
    assert (result.spent, result.warnings) == (15, [])
    assert_replay_gives_the_checkpoint(run.directory)


@pytest.mark.parametrize("edit_stays", [True, False])
def test_a_stopped_run_takes_designs_by_todays_study_and_its_valid(tmp_path, edit_stays):
    folder = shutil.copytree(FORMAT_1, tmp_path / "study")
    run, file = folder / "paper", folder / "paper.toml"
    before = file.read_text()
    (folder / "rules.py").write_text("def valid(design):\n    return design['ribs'] != 5\n")
    file.write_text(
        before.replace("max = 3,", "max = 6,").replace(
            "[simulation]", '[simulation]\nvalid = "rules.py:valid"'
        )
    )
    with pytest.raises(mpp.StudyError, match=r"ribs=5.*`valid` refuses it"):
        api.add(run, {"ribs": 5}, like=3)
    assert api.add(run, {"ribs": 6}, like=3).count == 1
    if not edit_stays:
        file.write_text(before)
    table = from_run(run, Flags()).study.as_table()
    outputs = {"mass": 1.0, "stiffness": 1.0, "stress": 1.0}
    result = run_inline(run, outcome=lambda _: Outcome("ok", outputs), **table | {"simulation": {}})[0].result
    added = next(each.design for each in result.evaluations if each.id == 3) | {"ribs": 6}
    assert (result.state, designs_of(run).count(added)) == ("finished", edit_stays)
    assert any(text.startswith("added designs withdrawn") for text in result.warnings) != edit_stays


@pytest.mark.parametrize("search", [{"method": "sample"}, {"method": "grid", "levels": 2}], ids=str)
def test_an_added_design_takes_no_place_from_a_sample_or_a_grid(tmp_path, search):
    alone = run_inline(tmp_path / "alone", budget=8, search=search)[0].result
    with held_run(tmp_path / "run", budget=8, search=search) as run:
        api.add(run.directory, MINE)
        run.run_out()
    assert [design for design in designs_of(run.directory) if design != MINE] == designs_of(alone.directory)
    api.add(run.directory, OTHER)
    assert len(run_inline(run.directory, budget=8, search=search)[1]) == 1
    assert designs_of(run.directory).count(MINE) == designs_of(run.directory).count(OTHER) == 1


def test_commands_to_a_run_that_has_not_started_survive_its_start(tmp_path):
    run = tmp_path / "run"
    assert run_inline(
        run, budget=5, variables={"x": {"choices": [0.125]}, "n": {"choices": [1]}}, valid=lambda _: False
    )
    assert not mpp.load(run).history.trials
    api.add(run, MINE)
    result = run_inline(run, budget=5)[0].result
    assert (result.spent, designs_of(run)[0]) == (6, MINE)


@pytest.mark.parametrize("search", [ASYNC, {"method": "guided"}], ids=str)
def test_the_budget_of_a_running_run_goes_up_and_down_but_not_below_what_has_started(tmp_path, search):
    with held_run(tmp_path / "run", budget=3, slots=3, search=search) as run:
        assert api.set_budget(run.directory, 40).budget == 40
        run.finish(1, 2)
        run.await_started(5)
        lowered = api.set_budget(run.directory, 2)
        assert lowered.budget == 5 and "that many simulations have been started" in lowered.message
        api.set_budget(run.directory, 7)
        result = run.run_out()
    assert (result.state, result.spent, len(run.started), result.warnings) == ("finished", 7, 7, [])
    assert_replay_gives_the_checkpoint(run.directory)


def test_one_hunt_retries_while_anothers_first_trial_still_runs(tmp_path):
    search = {"method": "paper", "prey": 10, "predators": 2, "hunt_trials": 4, "mutation_probability": 1}
    with held_run(
        tmp_path / "run", budget=20, search=search, outcome=lambda d: Outcome("ok", simulate(d))
    ) as run:
        for count in range(1, 11):
            run.await_started(count)
            run.finish(run.started[count - 1].id)
        # The first child waits. All others fail, so the other hunt needs all its trials.
        run.outcome = lambda _: Outcome("failed", reason="no")
        for count in range(12, 16):
            run.await_started(count)
            run.finish(run.started[count - 1].id)
        history = wait_for(
            lambda: (seen := mpp.load(run.directory)).spent == 14 and seen, "four tries"
        ).history
        assert list(history.pending) == [run.started[10].id]
        assert run.run_out().state == "finished"


def test_a_drain_finishes_what_runs_and_starts_nothing(tmp_path):
    with held_run(tmp_path / "run", budget=20, search=ASYNC) as run:
        assert api.stop(run.directory, drain=True).running
        api.add(run.directory, MINE)
        run.finish(1)
        wait_for(lambda: mpp.load(run.directory).spent == 1, "the first result")
        assert "draining" in headline(mpp.load(run.directory))
        result = run.run_out()
    assert (result.state, result.reason, result.spent, len(run.started)) == (
        "stopped",
        "drained on request",
        2,
        2,
    )
    assert not api.stop(run.directory, drain=True).running
    assert run_inline(run.directory, budget=20, search=ASYNC)[0].result.spent == 21


def test_a_drain_reaches_a_resume_that_is_still_packing_its_study(tmp_path, monkeypatch):
    run, receipts = tmp_path / "run", []
    run_inline(run, budget=2, search=ASYNC)
    sender = threading.Thread(target=lambda: receipts.append(api.stop(run, drain=True)))

    def slow_pack(*arguments, pack=launch.pack_study, **options):
        sender.start()
        wait_for(lambda: list(run.glob("inbox/*.sent")) or receipts, "the drain to be sent")
        return pack(*arguments, **options)

    monkeypatch.setattr(launch, "pack_study", slow_pack)
    with held_run(run, budget=20, search=ASYNC) as held:
        sender.join()
        assert receipts[0].running
        assert (held.run_out().reason, len(held.started)) == ("drained on request", 2)


def test_a_drain_of_the_last_simulations_finishes_the_run(tmp_path):
    with held_run(tmp_path / "run", budget=2) as run:
        api.stop(run.directory, drain=True)
        assert (run.run_out().state, run.end.exit_code) == ("finished", 0)


def test_status_shows_a_hung_simulation_and_stopping_it_frees_its_slot(tmp_path):
    with held_run(
        tmp_path / "run", budget=5, search=ASYNC, simulation={"max_consecutive_failures": 1}
    ) as run:
        hung = RunningTask("w", ("n1", "n2"), 100.0, 7260.0, 2, "Courant \x1b[2J 1e9")
        for _ in range(2):
            run.emit(TasksRunning("held", {1: replace(hung, elapsed=5.0, attempt=1), 2: hung}))
        seen = wait_for(lambda: (result := mpp.load(run.directory)).running and result, "the report")
        assert seen.summary()["running"][1] == {
            "id": 2,
            "hosts": ["n1", "n2"],
            "age": 7260.0,
            "attempt": 2,
            "last_line": hung.last_line,
        }
        assert running_table(seen).splitlines()[1].split()[-4:] == ["n1,n2", "Courant", r"\x1b[2J", "1e9"]
        api.stop(run.directory, trial=2)
        run.await_started(3)
        for trial_id, message in ((2, r"already ended \(failed\)"), (99, "no trial 99")):
            with pytest.raises(mpp.StudyError, match=message):
                api.stop(run.directory, trial=trial_id)
        run.outcome = lambda design: Outcome("ok", simulate(design))
        result = run.run_out()
    stopped = result.evaluations[1]
    assert (run.ended, result.state, result.spent, result.running) == ([2], "finished", 5, [])
    assert (stopped.status, stopped.log, stopped.attempts) == ("failed", hung.last_line, 2)
    assert stopped.seconds == pytest.approx(7260)
    assert (run.directory / "journal.jsonl").read_text().count('"type":"attempt"') == 1
    assert not (run.directory / "running.json").exists()
    assert api.add(run.directory, like=2).count == 1, "a design that only failed may be tried again"


def corrected(result):
    return {
        each.id: replace(each.outcome, status="ok", outputs=simulate(each.design), reason=None)
        for each in result.evaluations
    }


@pytest.mark.parametrize("search", [ASYNC, {"method": "paper"}, {"method": "guided"}], ids=str)
def test_a_reread_revives_a_run_that_stopped_on_its_failure_limit(tmp_path, search):
    run, settings = tmp_path / "run", {"budget": 24, "search": search}
    failed = run_inline(run, outcome=lambda _: Outcome("failed", reason="no match"), **settings)[0].result
    assert failed.state == "failed" and not failed.front
    receipt = api.record_reread(run, corrected(failed), failed.study)
    after = mpp.load(run)
    assert (receipt.count, after.state, after.summary()["failed"], after.warnings) == (
        failed.spent,
        "stopped",
        0,
        [],
    )
    assert (run / "front.csv").read_text() == to_csv(PROBLEM, after.front) and after.front
    assert [versions[0] for _, versions in sorted(after.history.earlier.items())] == failed.evaluations
    assert api.record_reread(run, corrected(failed), failed.study).count == 0
    ended, simulated = run_inline(run, **settings)
    assert (ended.result.spent, len(simulated)) == (24, 24 - failed.spent)
    assert len({str(design) for design in designs_of(run)}) == 24
    assert_replay_gives_the_checkpoint(run)


def test_a_running_search_follows_a_reread(tmp_path):
    def upside_down(design):
        return Outcome("ok", {name: -value for name, value in simulate(design).items()})

    with held_run(tmp_path / "run", budget=30, search=ASYNC, outcome=upside_down) as run:
        for count in range(1, 21):
            run.await_started(count + 1)
            run.finish(min(run.held))
        wrong = wait_for(lambda: (result := mpp.load(run.directory)).spent == 20 and result, "20 results")
        today = wrong.study.replace(outputs={"f": {"regex": r"f = (\S+)"}})
        receipt = api.record_reread(run.directory, corrected(wrong), today)
        assert receipt.running and receipt.warnings[0].startswith("reread while running")
        run.outcome = lambda design: Outcome("ok", simulate(design))
        result = run.run_out()
    assert [each.uncorrected for each in result.history.evaluations] == [False] * 20 + [True] * 10
    assert all(each.outputs == simulate(each.design) for each in result.evaluations)
    assert (run.directory / "front.csv").read_text() == to_csv(PROBLEM, result.front)
    assert_replay_gives_the_checkpoint(run.directory)
    elites = restore_search(result.history, None).archive
    assert {result.front[0].id, result.front[-1].id} <= {each.id for each in elites}


@pytest.mark.parametrize("unread", [[], [3]], ids=["complete", "partial"])
@pytest.mark.parametrize("resumed_first", [False, True])
def test_only_a_complete_reread_settles_a_change_of_the_outputs(tmp_path, unread, resumed_first):
    run, today = tmp_path / "run", {"simulation": {"forbid": ["FATAL"]}}
    run_inline(run, budget=6)
    if resumed_first:
        assert "`mpp reread`" in run_inline(run, budget=6, **today)[0].result.warnings[0]
    result = mpp.load(run)
    outcomes = {trial_id: each for trial_id, each in corrected(result).items() if trial_id not in unread}
    api.record_reread(run, outcomes, result.study.replace(**today), unread=unread)
    warnings = run_inline(run, budget=7, **today)[0].result.warnings
    assert any(text.startswith("the simulation has changed") for text in warnings) == bool(unread)


@pytest.mark.parametrize("change", [{"f": 7.0}, {"extra": 7.0}], ids=str)
def test_results_that_could_not_be_read_again_are_in_doubt_once_another_was_overturned(tmp_path, change):
    result = run_inline(tmp_path / "run", budget=3, outcome=lambda d: Outcome("ok", simulate(d)))[0].result
    first = Outcome("ok", result.evaluations[0].outputs | change)
    receipt = api.record_reread(result.directory, {1: first}, result.study, unread=[2, 3])
    warnings = mpp.load(result.directory).warnings
    assert list(receipt.warnings) == warnings
    assert ["trial 2, 3; they keep" in text for text in warnings] == [True] * ("f" in change)
    api.record_reread(result.directory, corrected(result), result.study)
    assert mpp.load(result.directory).warnings == []


def test_a_reread_that_lacks_an_objective_changes_nothing(tmp_path):
    result = run_inline(tmp_path / "run", budget=4)[0].result
    with pytest.raises(mpp.StudyError, match="needs the output 'g'"):
        api.record_reread(result.directory, corrected(result) | {4: Outcome("ok", {"f": 1.0})}, result.study)
    assert mpp.load(result.directory).evaluations == result.evaluations


@pytest.mark.parametrize("method", ["paper", "guided"])
def test_generational_results_after_commands_depend_on_neither_slots_nor_resumes(tmp_path, method):
    def story(run, slots, *, interrupted):
        settings = {"slots": slots, "search": {"method": method, "schedule": "generational"}}
        first = run_inline(run, budget=16, **settings)[0].result
        api.add(run, [MINE, OTHER])
        api.record_reread(run, corrected(first), first.study)
        api.set_budget(run, 30)
        if interrupted:
            lines = len((run / "journal.jsonl").read_bytes().splitlines())
            run_inline(run, budget=16, **settings)
            kept = (run / "journal.jsonl").read_bytes().splitlines(keepends=True)[: lines + 15]
            (run / "journal.jsonl").write_bytes(b"".join(kept))
            repair(run)
        return run_inline(run, budget=16, **settings)[0].result.evaluations

    serial = story(tmp_path / "serial", 1, interrupted=False)
    assert len(serial) == 30 and serial == story(tmp_path / "wide", 7, interrupted=True)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_a_run_of_format_1_takes_every_command(tmp_path, method):
    run = shutil.copytree(FORMAT_1, tmp_path / "study") / method
    old, before = mpp.load(run), (run / "journal.jsonl").read_bytes()
    pending = min(old.history.pending)
    api.stop(run, trial=pending)
    assert api.add(run, like=pending).count == 1
    api.set_budget(run, old.budget + 5)
    simulated = next(each for each in old.evaluations if each.feasible and not each.imported)
    api.record_reread(run, {simulated.id: Outcome("failed", reason="forbidden text")}, old.study)
    new = mpp.load(run)
    assert (run / "journal.jsonl").read_bytes().startswith(before)
    assert (new.budget, new.summary()["failed"]) == (old.budget + 5, old.summary()["failed"] + 2)
    search = restore_search(new.history, None)
    assert search.ask().trial.design == old.history.pending[pending].design
