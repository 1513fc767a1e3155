"""Which tasks run, and which of their directories stay, in a run on local cores and in its retry."""

import shutil
from collections import Counter

import pytest

import mpp_dist
from mpp_dist.evaluation import Outcome, TaskResult, Trial
from mpp_dist.journal import records
from mpp_dist.journal.history import History
from mpp_dist.run.housekeeping import Cleanup
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import Study
from tests.support import marked, mpp, survivors

STUDY = """\
budget = 4
[variables]
n = { min = 1, max = 3, type = "integer" }
x = { min = 0, max = 9, type = "integer" }
[objectives]
f = "minimize"
[constraints]
mass = { max = 2 }
[search]
method = "paper"
schedule = "async"
[start]
from = "designs.csv"
[stages.mesh]
function = "model.py:mesh"
uses = ["n"]
screen = ["mass"]
[stages.solve]
function = "model.py:solve"
needs = ["mesh"]
for_each = { quick = { load = 1 }, slow = { load = 2 }, bad = { load = 3 } }
[stages.gather]
function = "model.py:gather"
needs = ["solve"]
[cluster]
slots = 3
"""
MODEL = """\
import os, subprocess, time
from pathlib import Path

HERE = Path(os.environ["TEST_PROCESS_MARK"])

def note(text):
    with (HERE / "calls").open("a") as file:
        print(text, file=file)

def wait_for(path, text):
    while not (path.exists() and text in path.read_text()):
        time.sleep(0.05)

def mesh(design):
    note(f"mesh-{design['n']}")
    wait_for(HERE / "run/journal.jsonl", '"design":{"n":1,"x":2}')
    Path("mesh").write_text(str(design["n"]))
    return {"mass": design["n"]}

def solve(design):
    is_broken = design["n"] == 2 and not (HERE / "mended").exists()
    if is_broken and design["load"] == 2:
        solver = subprocess.Popen(["sleep", "600"], start_new_session=True)
        (HERE / "solver").write_text(f"{solver.pid}\\n")
    note(f"solve-{design['x']}-{design['load']}")
    if is_broken and design["load"] == 2:
        solver.wait()
    if is_broken and design["load"] == 3:
        wait_for(HERE / "solver", "\\n")
        wait_for(HERE / "run/journal.jsonl", f'"id":"{os.environ["MPP_TRIAL_ID"]}.solve.quick"')
        raise ValueError("diverged")
    if (design["x"], design["load"]) == (5, 1):
        # This design keeps the run going until the failed design's solver has been ended.
        wait_for(HERE / "solver", "\\n")
        while Path("/proc", (HERE / "solver").read_text().strip()).exists():
            time.sleep(0.05)
    Path("stress").write_text(str(design["x"] * design["load"] + int(Path("mesh").read_text())))

def gather(design):
    note(f"gather-{design['x']}")
    return {"f": sum(int(path.read_text()) for path in Path().glob("*/stress"))}
"""


@pytest.mark.slow
def test_tasks_run_once_a_failure_ends_its_siblings_and_a_retry_makes_only_what_is_missing(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "designs.csv").write_text("n,x\n1,1\n1,2\n3,3\n2,4\n1,5\n")
    run, calls = tmp_path / "run", tmp_path / "calls"
    mpp("run", tmp_path, "--dir", run, env=marked(tmp_path))
    first = mpp_dist.load(run).evaluations
    assert {each.id: each.status for each in first} == {1: "ok", 2: "ok", 3: "screened", 4: "failed", 5: "ok"}
    solves = [f"solve-{x}-{load}" for x in (1, 2, 4, 5) for load in (1, 2, 3)]
    once = ["mesh-1", "mesh-2", "mesh-3", *solves, "gather-1", "gather-2", "gather-5"]
    assert Counter(calls.read_text().split()) == Counter(once)
    assert not survivors(tmp_path)
    mesh = {each.design["n"]: each.tasks[0] for each in first}
    front = {"1.solve.quick", "1.solve.slow", "1.solve.bad", "1.gather", mesh[1]}
    failed = {"4.solve.slow", "4.solve.bad"}
    assert {path.name for path in (run / "work").iterdir()} == {*front, *failed, "4.solve.quick", mesh[2]}

    shutil.rmtree(run / "work" / mesh[2])
    (tmp_path / "mended").touch()
    calls.unlink()
    mpp("resume", run, "--retry-failed", "--budget", 5, env=marked(tmp_path))
    retried = mpp_dist.load(run).evaluations[-1]
    assert (retried.outputs["f"], retried.cost) == (30, pytest.approx(0.8))
    assert sorted(calls.read_text().split()) == ["gather-4", "mesh-2", "solve-4-2", "solve-4-3"]
    assert {path.name for path in (run / "work").iterdir()} == {*front, *failed, f"{mesh[2]}.2"}


TASKS = {
    # Each trial's status, and the tasks that it rests on. Trial 1 is the front, and trial 6 is pending.
    1: ("ok", ["mesh.a", "1.prepare", "1.solve"]),
    2: ("ok", ["mesh.b", "2.prepare", "2.solve"]),
    3: ("failed", ["mesh.c", "3.prepare", "3.solve"]),
    4: ("screened", ["mesh.d"]),
    5: ("ok", ["mesh.a", "5.prepare", "5.solve"]),
    6: (None, ["mesh.e", "6.prepare"]),
}
ALWAYS = {"mesh.a", "mesh.b", "mesh.c", "mesh.e", "3.prepare", "6.prepare", "5.prepare"}
"""Later designs may share a mesh, a retry or a pending trial needs two more, and a user has edited one."""


@pytest.mark.parametrize(
    ("keep", "screen", "kept"),
    [
        ("none", "mass", set()),
        ("none", "loaded", {"mesh.d"}),
        ("failed", "mass", {"3.solve"}),
        ("front", "mass", {"3.solve", "1.prepare", "1.solve"}),
        ("all", "mass", {"4.other", *(name for _, names in TASKS.values() for name in names)}),
    ],
)
def test_keep_removes_only_what_no_design_can_need(tmp_path, keep, screen, kept):
    stages = {
        "mesh": {"uses": ["n"], "screen": [screen]},
        "prepare": {"needs": ["mesh"]},
        "solve": {"needs": ["prepare"]},
        "other": {},
    }
    study = Study(
        folder=tmp_path,
        budget=9,
        variables={name: {"min": 0, "max": 9} for name in "nx"},
        objectives={"f": "minimize"},
        constraints={screen: {"max": 50}},
        formulas={"loaded": "mass + x"},
        simulation={"command": "true", "keep": keep},
        stages=stages,
    )
    history, store = History([records.begin_record(study, run="run", time=0)]), Store(tmp_path)
    store.create()

    def finish_task(name, trial, status):
        stage = next(word for word in name.split(".") if word in stages)
        result = TaskResult(name, trial, stage, None, name, 1, Outcome(status, directory=name))
        history.apply(records.task_record(result))
        store.mark_removable(name, store.new_workdir(name))

    for trial, (status, names) in TASKS.items():
        history.apply(records.step_record(Trial(trial, {"n": 1.0, "x": float(trial)}), None, heard=0))
        for name in (each for each in names if each not in history.tasks):
            finish_task(name, trial, "failed" if name == "3.solve" else "ok")
        if status:
            outputs = {"mass": 99} if status == "screened" else {"f": trial, "mass": 1}
            reason = "screened after stage mesh: mass is 99" if status == "screened" else None
            history.apply(records.outcome_record(trial, Outcome(status, outputs, reason, tasks=tuple(names))))
    finish_task("4.other", 4, "failed")  # It was ended when its design was screened.
    (store.work / "5.prepare/notes").touch()
    errors = []
    cleanup = Cleanup(tmp_path, history, on_front=len, tidy_workers=lambda *_: None, emit=errors.append)
    cleanup.close(lambda: 60)
    assert ({path.name for path in store.work.iterdir()}, errors) == (ALWAYS | kept, [])
