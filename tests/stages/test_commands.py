"""The commands on a study with stages: check, show, status, rerun, reread, add, stop and resume."""

import os
import re
import shutil
from unittest import mock

import pytest

import mpp_dist
from mpp_dist.cluster.events import Inventory, TaskFinished, WorkerJoined
from mpp_dist.evaluation import Trial
from mpp_dist.journal import records
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.launch import Launch, launch
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from tests.run.inline import Notices
from tests.stages.beam import Beam
from tests.support import mpp


class PoolWithoutDask:
    """Runs each task at once, in real slots."""

    def __init__(self, provider, settings, emit):
        self.settings, self.emit, self.simulators = settings, emit, {}

    def start(self):
        self.emit(WorkerJoined("here", 1, Inventory(self.settings.disk)))

    def submit(self, placements):
        for task, *_ in placements:
            if task.stage not in self.simulators:
                package, store = self.settings.bundle.packages[task.stage], self.settings.scratch["directory"]
                self.simulators[task.stage] = Simulator(package, Store(store), worker="here")
            self.emit(TaskFinished(task.id, self.simulators[task.stage].run(task)))

    def close(self):
        for simulator in self.simulators.values():
            simulator.close()

    def __getattr__(self, name):
        return lambda *_: None


@pytest.fixture(scope="module", autouse=True)
def no_dask():
    with (
        mock.patch("mpp_dist.run.execution.Pool", PoolWithoutDask),
        mock.patch("mpp_dist.cluster.providers.local_worker.early_worker"),
    ):
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, no_dask):
    beam = Beam(tmp_path_factory.mktemp("beam"))
    mpp("run", beam.file)
    assert beam.starts() == {"mesh": 3, "solve": 8}
    return beam


@pytest.fixture
def beam(finished, tmp_path):
    return finished.copy(tmp_path / "copy")


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_check_runs_every_task_of_a_design_that_a_run_would_screen(tmp_path):
    beam = Beam(tmp_path)
    done = mpp("check", beam.file, "--set", "h=3", "--set", "t=1")
    assert beam.starts() == {"mesh": 1, "solve": 2}
    assert "this design is screened after stage mesh: mass is 30" in done.stderr
    assert "stress_down 10 stage solve, point down: mpp.log, line 2" in rows(done.stdout)
    assert re.search(r"Rendered for stage solve, point up\n.*\n.*stress 20.0", done.stdout)
    assert re.search(r"solve +2 +1 .* 50%\n", done.stdout) and "for a budget of 6" in done.stdout


def test_check_names_the_task_that_failed_and_those_that_did_not_run(tmp_path):
    beam = Beam(tmp_path)
    beam.edit("cat mesh &&", "exit 3;")
    done = mpp("check", beam.file, expect=1)
    assert (
        "failed: stage solve, point up: exit code 3" in done.stderr and "exit_codes = [0, 3]" in done.stderr
    )
    assert "Not run\n  solve.down" in done.stdout
    assert "mass 20 minimize, <= 25: met stage mesh: mpp.log, line 1" in rows(done.stdout)


def test_show_lists_each_task_and_says_which_was_reused(finished):
    first, second = sorted(finished.find(h=1, t=t).id for t in (1, 2))
    shown = mpp("show", finished.run, second).stdout
    assert re.search(rf"mesh +- +ok .* 1 +here +mesh\.\w+ +reused from trial {first}\n", shown)
    assert re.search(rf"solve +down +ok .* {second}\.solve\.down\n", shown) and "cost 0.5 of" in shown
    shown = mpp("show", finished.run, finished.find(h=3, t=1).id).stdout
    assert ": screened after stage mesh" in shown and re.search(r"solve +up +not run", shown)


def test_rerun_keeps_a_folder_for_each_task_whose_links_still_lead_somewhere(beam):
    again = mpp_dist.rerun(beam.run, beam.find(h=2, t=1).id)
    assert again.same and beam.starts() == {"mesh": 1, "solve": 2}
    assert sorted(path.name for path in again.folder.iterdir()) == ["mesh", "solve.down", "solve.up"]
    assert (again.folder / "solve.up" / "mesh").resolve() == again.folder / "mesh" / "mesh"
    screened = mpp_dist.rerun(beam.run, beam.find(h=3, t=1).id)
    assert screened.same and screened.repeated.status == "screened" and beam.starts() == {"mesh": 1}


def test_reread_corrects_the_last_stage_without_the_directories_of_an_unchanged_one(beam):
    for folder in (beam.run / "work").glob("mesh.*"):
        shutil.rmtree(folder)
    spent = beam.load().spent
    beam.edit("regex = 'stress", "regex = 'peak")
    assert "4 evaluations changed: 4 with other values" in mpp("reread", beam.run).stdout
    assert beam.find(h=1, t=1).outputs["worst"] == 120 and beam.load().spent == spent
    assert not any(each.uncorrected for each in beam.load().evaluations if each.status == "ok")
    assert "has changed" not in mpp("resume", beam.run).stderr and not beam.starts()


def test_reread_does_not_guess_what_a_later_stage_would_give_and_add_runs_only_that(beam):
    beam.edit("regex = 'mass", "regex = 'net")
    for changed in (2, 0):  # A second reread must not take the doubts back.
        found = mpp_dist.reread(beam.run)
        assert len(found.changed) == changed
        assert set(found.unreadable.values()) == {"stage solve was given mass, which now reads differently"}
        assert {each.design["h"] for each in beam.load().evaluations if each.uncorrected} == {1, 2}
    assert (beam.find(h=3, t=1).status, beam.find(h=3, t=1).outputs["mass"]) == ("screened", 27)

    assert mpp_dist.add(beam.run, uncorrected=True).count == 4
    mpp("resume", beam.run)
    assert beam.starts() == {"solve": 8}
    assert beam.find(h=2, t=1).outputs["worst"] == pytest.approx(600 / 18)
    assert not any(each.uncorrected for each in beam.load().evaluations)


def test_a_design_that_no_longer_fails_its_screen_is_uncorrected(beam):
    beam.edit("regex = 'mass", "regex = 'lean")
    found = mpp_dist.reread(beam.run)
    screened = beam.find(h=3, t=2)
    assert (
        screened.uncorrected and found.unreadable[screened.id] == "stage solve, point up has not run for it"
    )


def test_no_old_number_is_reused_though_the_settings_are_the_same(beam):
    """One mesh reads differently, as after a reader was mended. Another is gone, and may be wrong too."""
    tasks = beam.load().history.tasks
    work = [beam.run / "work" / tasks[beam.find(h=h, t=1).tasks[0]].outcome.directory for h in (1, 2)]
    log, before = work[0] / "mpp.log", (work[0] / "mpp.log").stat()
    log.write_text(log.read_text().replace("mass 10", "mass 11"))
    os.utime(log, ns=(before.st_atime_ns, before.st_mtime_ns))
    shutil.rmtree(work[1])
    mpp("reread", beam.run)
    mpp("add", beam.run, "--uncorrected")
    mpp("resume", beam.run)
    assert beam.starts()["mesh"] == 1
    assert [beam.find(h=h, t=1).outputs["worst"] for h in (1, 2)] == pytest.approx([600 / 11, 30])


def test_add_leaves_out_a_screened_design_until_its_limit_is_eased(beam):
    assert mpp_dist.add(beam.run, {"h": 3, "t": 1}).count == 0
    beam.edit("max = 25", "max = 35")
    mpp("resume", beam.run, "--retry-failed")
    assert beam.starts() == {"solve": 4} and beam.find(h=3, t=1).feasible


def test_retry_failed_after_a_mended_stage_runs_and_charges_only_what_is_lacking(tmp_path):
    beam = Beam(tmp_path)
    beam.edit("cat mesh &&", "cat mesh && echo given {{ load }} && test {{ load }} != 30 &&")
    beam.edit("load = 300", "load = 30")
    mpp("run", beam.file)
    assert beam.starts() == {"mesh": 3, "solve": 8}
    shown = mpp("show", beam.run, beam.find(h=1, t=1).id).stdout
    assert shown.endswith("end of the log of stage solve, point down:\n1\ngiven 30\n")

    spent = beam.load().history.spent
    beam.edit("load = 30 ", "load = 300 ")
    said = mpp("resume", beam.run, "--retry-failed", "--budget", 8).stderr
    assert "affects stage solve; finished tasks of stage mesh are reused" in said
    assert beam.starts() == {"solve": 4} and beam.load().history.spent == pytest.approx(spent + 4 / 4)
    assert beam.find(h=1, t=1).outputs["stress"] == [60, 30]


def test_a_task_that_was_only_misread_is_not_run_again(tmp_path):
    beam = Beam(tmp_path)
    beam.edit("regex = 'stress", "regex = 'strass")
    mpp("run", beam.file)
    assert beam.starts() == {"mesh": 3, "solve": 4}
    beam.edit("strass", "stress")
    assert "point down has not run for it; `mpp resume --retry-failed`" in mpp("reread", beam.run).stdout
    mpp("resume", beam.run, "--retry-failed", "--budget", 8)
    assert beam.starts() == {"solve": 4} and beam.find(h=1, t=1).outputs["stress"] == [60, 30]


def test_a_changed_first_stage_runs_again_with_all_after_it(beam):
    beam.edit("10 * h", "8 * h")
    beam.edit("max = 2, type", "max = 3, type")
    said = mpp("resume", beam.run, "--budget", 9).stderr
    assert re.search(r"has changed \(stages.mesh.command\).*affects stage mesh, solve\n", said)
    assert beam.starts() == {"mesh": 3, "solve": 6} and beam.find(h=1, t=3).outputs["mass"] == 8


@pytest.mark.parametrize(
    ("old", "new", "now"),
    [
        (", down = { load = 300 }", "", "up"),
        ("down = {", "side = {", "up, side"),
        ("300 } }", "300 }, side = { load = 1 } }", "up, down, side"),
        (
            "up = { load = 600 }, down = { load = 300 }",
            "down = { load = 300 }, up = { load = 600 }",
            "down, up",
        ),
    ],
)
def test_other_points_are_refused_even_in_a_renamed_stage(beam, old, new, now):
    beam.edit(old, new)
    assert f"stage solve had up, down, and now has {now}." in mpp("resume", beam.run, expect=2).stderr
    beam.edit("stages.solve", "stages.fem")
    assert f"output 'stress' had up, down, and now has {now}." in mpp("resume", beam.run, expect=2).stderr


def test_a_renamed_and_an_added_stage_run_for_new_designs(beam):
    beam.edit("stages.solve", "stages.fem")
    beam.edit(
        "[cluster]",
        "[stages.plot]\nneeds = ['fem']\ncommand = 'cat up/mesh && echo {} > results.json'\n[cluster]",
    )
    beam.edit("max = 2, type", "max = 3, type")
    assert "affects stage fem, plot;" in mpp("resume", beam.run, "--budget", 9).stderr
    assert beam.starts() == {"solve": 4} and beam.find(h=1, t=3).outputs["worst"] == 20
    assert re.search(r"solve +up +ok", mpp("show", beam.run, beam.find(h=1, t=1).id).stdout)
    found = mpp_dist.reread(beam.run)
    assert not found.changed and not any(each.uncorrected for each in beam.load().evaluations)


def test_a_pending_trial_is_shown_and_costs_its_finished_tasks_when_it_is_stopped(beam):
    recorder = Recorder(beam.run)
    recorder.record(records.step_record(Trial(7, {"h": 1, "t": 3}), None, heard=6))
    recorder.journal.sync()
    recorder.journal.close()
    shown = mpp("show", beam.run, 7).stdout
    assert "reused from trial" in shown and len(re.findall(r"solve +\w+ +waiting", shown)) == 2
    mpp("stop", beam.run, "--trial", 7)
    assert beam.find(h=1, t=3).failed and beam.find(h=1, t=3).cost < 1


def test_a_run_that_a_rule_has_ended_goes_on_once_the_rule_is_eased(tmp_path):
    beam = Beam(tmp_path)
    rules = {
        "deadline": ("2001-01-01T08:00:00", "2201-01-01T08:00:00"),
        "core_hours": ("1e-9", "100"),
        "stalled": ("{ simulations = 1, gain = 0.99 }", "{ simulations = 50 }"),
    }
    beam.edit("[cluster]", "[stop]\n[cluster]")
    for rule, (strict, eased) in rules.items():
        beam.edit("[stop]", f"[stop]\n{rule} = {strict}")
        assert f"stop.{rule} is eased" in mpp("run", beam.file).stderr
        status = mpp("status", beam.run).stdout
        assert f"finished: stop.{rule}: " in status and f"ease or remove stop.{rule}" in status
        beam.edit(strict, eased)
    assert len(beam.load().evaluations) < 6
    assert "stop.stalled has ended the run" in mpp_dist.set_budget(beam.run, 7).warnings[0]

    mpp("resume", beam.run)
    assert len(beam.load().evaluations) == 6 and beam.starts() == {"mesh": 3, "solve": 8}
    status = mpp("status", beam.run).stdout
    assert "core-hours used\n[stop]: at 100 core-hours, or by 2201" in status and "ease" not in status


def test_functions_of_stages_are_reread_and_rerun_from_python(tmp_path):
    """No stage declares an output, so only the results tell which ones have points."""

    def run(*points, last="solve"):
        stages = {"mesh": {}, last: {"needs": ["mesh"], "for_each": {each: {"load": 2} for each in points}}}
        table = {"variables": {"x": {"min": 1, "max": 2}}, "objectives": {"worst": "minimize"}}
        table |= {"formulas": {"worst": "max(stress)"}, "search": {"method": "sample"}, "stages": stages}
        study = Study(folder=tmp_path, budget=1, simulation={"keep": "all"}, **table)
        return launch(Launch(study=study, directory=tmp_path / "run", function=simulate), Notices())

    def simulate(design):
        return {"stress": design["load"] / design["mass"]} if "load" in design else {"mass": design["x"]}

    run("up", "down")
    assert mpp_dist.rerun(tmp_path / "run", 1, simulate=simulate).same
    assert mpp_dist.reread(tmp_path / "run").unchanged == [1]
    with pytest.raises(mpp_dist.StudyError, match="had stress_up, stress_down, which no stage gives now"):
        run("up", last="fem")
    found = mpp_dist.reread(tmp_path / "run", stages={"solve": {"require": ["converged"]}})
    assert found.changed[1][1].reason.startswith("stage solve, point up: required text")


def test_status_names_the_rule_that_drains_a_running_run(beam):
    beam.edit("[cluster]", "[stop]\ncore_hours = 1e-9\n[cluster]")
    mpp("resume", beam.run, "--budget", 7)
    with mock.patch("mpp_dist.results.result.is_locked", return_value=True):
        recorder = Recorder(beam.run)
        recorder.record({key: value for key, value in recorder.history.begin.items() if key != "crc"})
        recorder.journal.sync()
        recorder.journal.close()
        assert "\ndraining for stop.core_hours: " in mpp("status", beam.run).stdout
