"""`reread` and `rerun`, on runs whose simulations really ran in slots. Only Dask is left out."""

import json
import os
import shutil
import tomllib
from pathlib import Path
from unittest import mock

import pytest

from mpp_dist import StudyError, add, load
from mpp_dist.cli.revisit import reread_text, rerun_text, show_summary
from mpp_dist.cluster.events import Inventory, TaskFinished, WorkerJoined
from mpp_dist.run.launch import Launch, launch
from mpp_dist.run.progress import Display
from mpp_dist.run.revisit.reread import reread
from mpp_dist.run.revisit.rerun import rerun
from mpp_dist.run.study_source import Flags, from_file
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from tests.support import mpp

pytestmark = pytest.mark.slow

STUDY = """\
budget = {budget}
seed = 1
variables.x = {{ min = 1, max = 9 }}
objectives.f = "minimize"
search.method = "paper"
[simulation]
{simulation}
[outputs]
{outputs}
"""
CALLED = 'echo >> "$MPP_STUDY_DIR/calls"'
RIGHT, WRONG = r"f.regex = 'drag (\S+)'", r"f.regex = 'darg (\S+)'"


class Project:
    def __init__(self, folder):
        self.folder, self.file, self.run = folder, folder / "study.toml", folder / "runs/a"

    def write(self, command, outputs, more='keep = "all"', budget=4):
        line = f"command = '''{CALLED}; {command}'''" if command else ""
        self.file.write_text(STUDY.format(budget=budget, simulation=f"{line}\n{more}", outputs=outputs))

    def edit(self, old, new):
        assert old in self.file.read_text()
        self.file.write_text(self.file.read_text().replace(old, new))

    def simulate(self, function=None):
        directory = self.run

        class SlotPool:
            def __init__(self, provider, settings, emit):
                self.emit, self.disk = emit, settings.disk
                self.simulator = Simulator(settings.bundle.packages[""], Store(directory), worker="here")

            def start(self):
                self.emit(WorkerJoined("here", 1, Inventory(self.disk)))

            def submit(self, placements):
                for each in placements:
                    self.emit(TaskFinished(each.task.id, self.simulator.run(each.task)))

            def close(self):
                self.simulator.close()

            def __getattr__(self, name):
                return lambda *_: None

        if function:
            study, recorded = Study(folder=self.folder, **tomllib.loads(self.file.read_text())), {}
        else:
            source = from_file(self.file, Flags())
            study, recorded = source.study, source.record(directory)
        with mock.patch("mpp_dist.run.execution.Pool", SlotPool):
            ended = launch(
                Launch(study=study, directory=directory, source=recorded, function=function), Display()
            )
        assert ended.error is None
        return ended.result

    @property
    def calls(self):
        return len((self.folder / "calls").read_text())


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def values(run):
    return {each.id: each.outputs.get("f") for each in load(run).evaluations}


def designs(run, factor=1):
    return {each.id: factor * each.design["x"] for each in load(run).evaluations}


@pytest.mark.parametrize("released", [False, True])
def test_a_wrong_regex_is_put_right_with_no_simulation_and_a_crash_stays_a_crash(project, capsys, released):
    project.write("echo drag {{ x }}; test $MPP_TRIAL_ID != 2", WRONG, more="")
    assert {each.status for each in project.simulate().evaluations} == {"failed"}
    if released:
        shutil.rmtree(project.run / "store/endings")
    project.edit(WRONG, RIGHT)
    project.edit("echo drag", "no-solver-here; echo drag")
    found = reread(project.run)
    assert (list(found.changed), found.unchanged, found.unreadable) == ([1, 3, 4], [2], {})
    assert values(project.run) == designs(project.run) | {2: None} and project.calls == 4
    assert b"darg" in (project.run / "journal.jsonl").read_bytes()
    show_summary(json.loads(json.dumps(found.summary())), reread_text, as_json=False)
    assert "3 evaluations changed: 3 recovered\n  trial 1: failed -> ok: f " in capsys.readouterr().out
    assert not reread(project.run).changed


def test_a_long_log_is_whole_after_a_failure_in_reading_and_a_cut_one_is_not_read(project):
    flood = "yes filler | head -c 5000000; echo"
    command = f"echo drag 0; {flood}; test $MPP_TRIAL_ID = 1 && echo darg 7; echo drag {{{{ x }}}}; {flood}"
    project.write(command, WRONG, budget=2)
    project.simulate()
    project.edit(WRONG, RIGHT)
    found = reread(project.run)
    assert values(project.run) == designs(project.run) | {1: 7}
    assert found.unreadable == {1: "mpp.log was cut to its start and its end, and an output is read from it"}


def test_todays_require_and_forbid_apply_and_can_be_taken_back(project):
    by_trial = "1) echo odd;; 2) echo FATAL; sleep 600;; 3) echo FATAL;;"
    command = "echo drag {{ x }}; case $MPP_TRIAL_ID in " + by_trial + " esac"
    project.write(command, RIGHT, more='keep = "all"\nforbid = "FATAL"')
    project.simulate()
    project.edit('"FATAL"', '"odd"')
    found = reread(project.run)
    assert {id: after.reason for id, (_, after) in found.changed.items()} == {
        1: "forbidden text 'odd' was printed: odd",
        3: None,
    }
    assert "ended it early" in found.unreadable[2] and values(project.run)[2] is None
    project.edit('forbid = "odd"', 'require = "odd"')
    reread(project.run)
    assert [each.status for each in load(project.run).evaluations] == ["ok", "failed", "failed", "failed"]


def test_what_cannot_be_read_again_keeps_its_value_and_is_named(project):
    project.write("echo {{ x }} > out", "f = { file = 'out', column = 1 }", budget=5)
    project.simulate()
    work = project.run / "work"
    # This is as if an interrupted attempt had left a directory of its own.
    (shutil.copytree(work / "1", work / "1-2") / "out").write_text("0\n")
    shutil.rmtree(work / "2")
    (work / "3/out").unlink()
    os.utime(work / "4/out", (2e9, 2e9))
    project.edit("column = 1", "column = 1, factor = 2")
    found = reread(project.run)
    assert values(project.run) == designs(project.run, 2) | {id: designs(project.run)[id] for id in (2, 3)}
    assert [found.unreadable[id].split(":")[0] for id in (2, 3)] == [
        "no work directory",
        "missing file for output 'f'",
    ]
    assert any("work/4/out is newer" in warning for warning in found.warnings)
    project.edit("[outputs]", "[outputs]\nheat = { file = 'out', column = 2 }")
    found = reread(project.run)
    assert not found.changed and "output 'heat'" in found.unreadable[1]


def test_results_that_a_reread_could_not_correct_are_marked_and_can_be_simulated_again(project):
    project.write("echo drag {{ x }}", RIGHT, more="", budget=5)
    (best,) = project.simulate().front
    project.edit(RIGHT, f"{RIGHT}\nf.factor = 100")
    for _ in range(2):
        reread(project.run)
        stale = [each.id for each in load(project.run).evaluations if each.uncorrected]
        assert stale == [id for id in range(1, 6) if id != best.id]
    assert add(project.run, like=stale[0]).count == 1
    assert f"3 results again: trial {stale[1]}," in str(load(project.run).warnings)
    mpp("add", project.run, "--uncorrected")
    result = project.simulate()
    assert (project.calls, [each for each in result.warnings if "no timeout" not in each]) == (9, [])
    solved = {each.id: each.outputs["f"] for each in result.evaluations if each.status == "ok"}
    assert solved == pytest.approx({id: f for id, f in designs(project.run, 100).items() if id not in stale})
    assert result.front[0].design == best.design and (project.run / f"work/{best.id}").exists()
    assert not reread(project.run).warnings


@pytest.mark.parametrize("keep", ["front", "none"])
def test_only_results_of_other_settings_are_uncorrected(project, keep):
    def uncorrected_after(old, new):
        project.edit(old, new)
        reread(project.run)
        return {each.id for each in load(project.run).evaluations if each.uncorrected}

    project.write("echo drag {{ x }}", f"{RIGHT}\nf.factor = 1", more=f'keep = "{keep}"', budget=3)
    project.simulate()
    kept = {int(path.name) for path in (project.run / "work").iterdir()}
    assert uncorrected_after("factor = 1", "factor = 9") == {1, 2, 3} - kept
    assert uncorrected_after("factor = 9", "factor = 1") == set()
    project.edit("factor = 1", "factor = 99")
    project.edit("budget = 3", "budget = 5")
    project.simulate()
    assert uncorrected_after("budget", "budget") == {1, 2, 3} - kept


def test_a_reread_replaces_the_doubts_of_reading_and_keeps_those_of_the_simulation(project):
    def doubts():
        return [sorted(each.warnings) for each in load(project.run).evaluations]

    project.write("echo drag {{ x }} > out; sleep 600 &", f"{RIGHT}\nf.file = 'out'", budget=2)
    project.simulate()
    project.edit("keep =", 'forbid = "FATAL"\nkeep =')
    reread(project.run)
    assert doubts() == [["nothing to search", "process left running"]] * 2
    project.edit('forbid = "FATAL"', "")
    reread(project.run)
    assert doubts() == [["process left running"]] * 2
    assert "nothing to search" not in str(load(project.run).warnings)


def test_an_old_result_from_the_case_is_not_taken_for_a_new_one(project):
    (project.folder / "case").mkdir()
    (project.folder / "case/old").write_text("42\n")
    project.write("true", "f = { file = 'out', column = 1 }", more='case = "case"', budget=1)
    project.simulate()
    project.edit("'out'", "'old'")
    assert reread(project.run).unreadable == {1: "old is an old result that was copied from the case"}


def test_a_functions_values_survive_and_it_is_rerun_from_python(project):
    def simulate(design):
        print("done")
        return {"f": design["x"], "note": "kept"}

    project.write(None, "", more='require = "finished"')
    project.simulate(simulate)
    with pytest.raises(StudyError, match="no setting 'requires'"):
        reread(project.run, requires="done")
    assert len(reread(project.run, require="done").changed) == 4
    assert (
        values(project.run) == designs(project.run) and load(project.run).front[0].outputs["note"] == "kept"
    )
    with pytest.raises(StudyError, match="simulate=FUNCTION"):
        rerun(project.run, 1)
    assert rerun(project.run, 1, simulate=simulate).same


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_rerun_leaves_a_folder_shows_both_results_and_changes_nothing(project, capsys):
    project.write("echo drag {{ x }}; echo $MPP_TRIAL_ID $PWD > where", RIGHT, more='keep = "none"', budget=2)
    project.simulate()
    before = files_of(project.run)
    again = rerun(project.run, 2, to=project.folder / "my pick")
    assert again.same and again.repeated == again.recorded and not again.warnings
    assert (again.folder / "where").read_text() == f"2 {project.folder / 'my pick'}\n"
    assert files_of(project.run) == before and not list(project.folder.glob(".*"))
    for id, to, message in [(2, again.folder, "not an empty folder"), (9, None, "has no trial 9")]:
        with pytest.raises(StudyError, match=message):
            rerun(project.run, id, to=to)

    project.edit("{{ x }}", "{{ 1.5 * x }}")
    first, second = rerun(project.run, 1), rerun(project.run, 1)
    assert [each.folder.relative_to(project.run) for each in (first, second)] == [
        Path("reruns/1"),
        Path("reruns/1-2"),
    ]
    show_summary(json.loads(json.dumps(first.summary())), rerun_text, as_json=False)
    shown = capsys.readouterr()
    assert "+50%" in shown.out and "a different result" in shown.out and "simulation.command" in shown.err
    assert (project.run / "journal.jsonl").read_bytes() == before[project.run / "journal.jsonl"]


def test_a_coarse_result_is_marked_when_it_is_read_or_simulated_again(project):
    levels = 'keep = "all"\n[fidelities]\nrough = { cost = 0.5 }\nfine = {}'
    project.write("echo drag {{ x }} {{ fidelity }}", RIGHT, levels, budget=1)
    project.edit('"paper"', '"sample"')
    project.simulate()
    add(project.run, {"x": 2}, fidelity="rough")
    project.simulate()
    project.edit(RIGHT, f"{RIGHT}\nf.factor = 2")
    changes = reread_text(reread(project.run).summary())
    assert "trial 1: f" in changes and "trial 2 (a coarse result, at level rough): f 2 -> 4" in changes
    assert "Trial 2 (a coarse result, at level rough) gives the same" in rerun_text(
        rerun(project.run, 2).summary()
    )
    assert [each.cost for each in load(project.run).evaluations] == [1, 0.5]
