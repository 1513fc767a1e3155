"""We remove only what we made and recorded."""

import ast

import pytest

from mpp_dist import StudyError, load
from mpp_dist.simulation.slot.store import Store
from mpp_dist.system import ownership
from tests.run.inline import run_inline
from tests.run.logged import logged_study
from tests.support import ROOT, mpp

FOREIGN = [
    *("notes.txt", "report.html", ".plot.1-2.tmp", "jobs/mine.sh", "store/mine", "store/inputs/mine"),
    *("work/notes.txt", "work/post/plot.png", "work/999/result", "work/9/mine", "work/14/design.json"),
]


def plant(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"the user's {name}")
    return [folder / name for name in names]


def states(paths):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


@pytest.mark.slow
def test_no_command_changes_a_foreign_file(tmp_path):
    study, run = logged_study(tmp_path, budget=6)
    check = tmp_path / "runs/check-logged"
    mpp("check", study)
    mpp("run", study)
    first = study.read_text()
    study.write_text(f'{first}scratch = "scratch"\n')
    mpp("check", study)
    mpp("resume", run, "--budget", 8)
    scratch = list((tmp_path / "scratch").iterdir())
    assert len(scratch) == 2

    planted = plant(tmp_path / "scratch", FOREIGN)
    for folder in (run, check, *scratch):
        # Also in the directories that we made, which would go when a better design is found.
        in_ours = [f"work/{path.name}/by-hand.txt" for path in (folder / "work").iterdir()]
        planted += plant(folder, FOREIGN + in_ours)
    before = states(planted)
    for text, budget in [(study.read_text(), 12), (first, 40)]:
        study.write_text(text)
        mpp("check", study)
        mpp("resume", run, "--budget", budget, "--retry-failed")
    readers = [
        ("status", run),
        ("show", run, 1),
        ("export", run),
        ("pick", run),
        ("stop", run),
        ("run", study),
    ]
    for command in readers:
        mpp(*command)
    assert "is not a report of ours" in mpp("report", run, expect=2).stderr
    mpp("init", "truss", run)

    assert states(planted) == before
    result = load(run)
    assert result.spent == 40 and all(warning.startswith("no timeout") for warning in result.warnings)
    assert (check / "work/1-2/design.json").exists()
    # What nobody touched is still removed.
    wanted = {e.id for e in result.evaluations if e in result.front or e.status != "ok"}
    late = {e.id for e in result.evaluations if e.id > 14}
    assert late - wanted and {id for id in late if Store(run).workdir(id).exists()} == late & wanted


@pytest.mark.parametrize(
    "name",
    [
        "run.json",
        "lock",
        "front.csv",
        "work/1/a",
        "stop",
        "store/a",
        "coordinator.log",
        "service.json",
        "jobs/job.sh",
    ],
)
def test_a_folder_that_holds_no_run_is_refused_untouched(tmp_path, name):
    before = states(plant(tmp_path, [name]))
    with pytest.raises(StudyError, match=f"would overwrite its {name.partition('/')[0]}"):
        run_inline(tmp_path, budget=5)
    assert states(path for path in tmp_path.rglob("*") if path.is_file()) == before


@pytest.mark.slow
def test_stop_removes_nothing_from_a_folder_that_holds_no_run(tmp_path):
    before = states(plant(tmp_path, ["service.json", "stop", "run.json"]))
    mpp("stop", tmp_path, expect=2)
    assert states(before) == before


@pytest.mark.slow
def test_a_change_of_keep_applies_only_from_then_on(tmp_path):
    study, run = logged_study(tmp_path, budget=20)
    text = study.read_text()
    study.write_text(text.replace("[simulation]", '[simulation]\nkeep = "all"'))
    assert "every work directory is kept" in mpp("run", study).stderr
    study.write_text(text)
    mpp("resume", run, "--budget", 40)
    kept = {int(path.name) for path in (run / "work").iterdir()}
    assert kept >= set(range(1, 21)) and len(kept) < 40


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: (folder / "sub/new").touch(),
        lambda folder: (folder / "sub/deck").write_text("edited by hand"),
        lambda folder: (folder / "empty").mkdir(),
    ],
)
def test_a_folder_that_has_changed_stays(tmp_path, change):
    plant(folder := tmp_path / "work", ["sub/deck"])
    recorded = ownership.fingerprint(folder)
    change(folder)
    assert not ownership.remove_if_unchanged(folder, recorded) and (folder / "sub/deck").exists()
    (folder / "out").symlink_to(plant(tmp_path, ["outside/file"])[0].parent)
    assert ownership.remove_if_unchanged(folder, ownership.fingerprint(folder))
    assert (tmp_path / "outside/file").exists()


def test_one_module_does_all_the_deleting():
    def deletes(path):
        names = {
            node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)
        }
        return names & {"unlink", "rmtree", "rmdir", "removedirs"} or "os.remove(" in path.read_text()

    assert [path.name for path in (ROOT / "mpp_dist").rglob("*.py") if deletes(path)] == ["ownership.py"]
