import json
import os
import pty
import re
import shutil
import subprocess
import sys

import pytest

from mpp_dist import load
from mpp_dist.run.study_source import Flags, from_file, from_run
from mpp_dist.simulation.slot.store import Store
from tests.run.logged import logged_study, witnessed
from tests.support import MPP, mpp

pytestmark = pytest.mark.slow

WRITES_A_FILE = 'pathlib.Path("field.dat").write_text("1"); print("residual \\x07 1e-6")'


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "étude 1"
    study, run = logged_study(folder, budget=99, body=WRITES_A_FILE, search='method = "paper"')
    return folder, run, mpp("run", study, "--budget", 40, "--slots", 3, "--seed", 5)


@pytest.fixture
def copy(finished, tmp_path):
    """A finished run that has moved, together with its study."""
    folder = shutil.copytree(finished[0], tmp_path / "moved")
    return folder / "study.toml", folder / "runs/logged"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_the_summary_goes_to_stdout_and_progress_to_stderr(finished):
    _, run, done = finished
    assert "finished: the budget is spent" in done.stdout
    assert re.search(rf"^ *{load(run).front[0].id} ", done.stdout, re.MULTILINE)
    assert "ValueError: the mesh has negative volumes" in done.stdout
    assert re.search(r"^\d\d:\d\d:\d\d 40/40 done", done.stderr, re.MULTILINE)
    assert f"mpp export '{run}'" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr


def test_status_and_show(finished):
    _, run, _ = finished
    status, result = json.loads(mpp("status", run, "--json").stdout), load(run)
    failed = [evaluation for evaluation in result.evaluations if evaluation.status == "failed"]
    expected = {"state": "finished", "budget": 40, "evaluations": 40, "failed": len(failed), "seed": 5}
    assert status.items() >= {**expected, "front_size": len(result.front)}.items()
    assert [cause["count"] for cause in status["failures"]] == [len(failed)]
    shown = mpp("show", run, failed[0].id).stdout
    assert "failed: ValueError: the mesh has negative volumes" in shown
    assert r"residual \x07 1e-6" in shown
    assert repr(failed[0].design["x"]) in shown
    assert "has no trial 9999" in mpp("show", run, 9999, expect=2).stderr


def test_only_the_fronts_and_failures_work_directories_stay(finished):
    _, run, _ = finished
    result = load(run)
    wanted = {e.id for e in result.evaluations if e.status != "ok" or e in result.front}
    assert {int(path.name) for path in (run / "work").iterdir()} == wanted
    assert Store(run).finished() == set()


def test_a_moved_run_extends_and_warns_of_changed_files(copy):
    study, run = copy
    edit(study.with_name("model.py"), "0.30 < ", "1.30 < ")
    failures = load(run).summary()["failed"]
    done = mpp("resume", run, "--budget", 50, "--retry-failed")
    assert "warning: the simulation has changed (model.py)" in done.stderr
    assert f"retrying {failures} failed designs" in done.stderr
    assert (load(run).spent, witnessed(study.parent, "start").total()) == (50, 50)
    assert load(run).summary()["failed"] == failures


def test_flags_hold_on_resume_until_the_file_changes(copy):
    study, run = copy
    resumed = from_run(run, Flags()).study
    assert (resumed.budget, resumed.seed, resumed.cluster.slots, resumed.folder) == (40, 5, 3, study.parent)
    edit(study, "budget = 99", "budget = 70")
    edit(study, "[search]", "timeout = 9\n[search]")
    resumed = from_run(run, Flags(slots=1)).study
    assert (resumed.budget, resumed.simulation.timeout, resumed.cluster.slots) == (70, 9, 1)


def test_the_budget_of_a_resume_holds_for_a_later_run_until_the_file_changes(copy):
    study, run = copy
    mpp("resume", run, "--budget", 40)
    mpp("run", study, "--seed", 5)
    assert (load(run).budget, load(run).spent) == (40, 40)
    edit(study, "budget = 99", "budget = 41")
    mpp("run", study, "--seed", 5)
    assert load(run).spent == 41


def test_the_method_flag_brings_that_methods_defaults_and_holds_on_resume(tmp_path):
    study, run = logged_study(tmp_path, budget=4, search="prey = 10")
    mpp("run", study, "--method", "paper")
    mpp("resume", run, "--budget", 5)
    search = load(run).study.search
    assert (search.method, search.schedule, search.hunt_trials, search.prey) == (
        "paper",
        "generational",
        10,
        10,
    )
    assert load(run).spent == 5
    edit(study, "prey = 10", 'method = "grid"\nlevels = 2')
    assert from_file(study, Flags(method="sample")).study.search.levels is None


def test_a_journal_cut_inside_its_first_line_is_refused_and_resumes_after_a_repair(copy):
    _, run = copy
    before = load(run).evaluations
    os.truncate(run / "journal.jsonl", 40)
    assert f"`mpp repair {run}`" in mpp("resume", run, expect=1).stderr
    assert "keeps 0 finished simulations" in mpp("repair", run).stderr
    mpp("resume", run)
    assert load(run).evaluations == before
    assert "nothing was changed" in mpp("repair", run).stderr


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("budget =", "budgte =", 2, "budgte: unknown key; did you mean 'budget'?"),
        (
            "x = { min = 0, max = 1 }",
            "x = { min = 1, max = 0 }",
            2,
            "variables.x: min (1) is above max (0); swap",
        ),
        ("model.py:simulate", "model.py:simulat", 2, "simulate"),
        ("model.py:simulate", "modle.py:simulate", 2, "modle.py"),
        ('function = "model.py:simulate"', 'command = "no-such-solver -i beam"', 2, "no-such-solver"),
        ("load = {", "laod = {", 1, "output 'laod' is missing; the simulation gave 'load'"),
    ],
)
def test_a_mistake_gets_a_short_message(tmp_path, old, new, code, message):
    study, _ = logged_study(tmp_path, budget=40)
    edit(study, old, new)
    done = mpp("run", study, expect=code)
    error = done.stderr[done.stderr.index("error: ") :]
    assert message in error
    assert len(error.splitlines()) <= 5


def test_a_directory_with_another_problem_is_refused(copy):
    study, run = copy
    edit(study, "y = { min = 0, max = 1 }", "y = { min = 0, max = 0.5 }")
    for arguments in (("run", study, "--seed", 5), ("resume", run)):
        assert "variables.y.max: was 1.0, now 0.5" in mpp(*arguments, expect=2).stderr


def test_a_wrong_directory_points_to_the_run(finished):
    folder, run, _ = finished
    assert f"did you mean {run}?" in mpp("status", folder, expect=2).stderr
    assert "Traceback" in mpp("status", folder, "--debug", expect=1).stderr


def test_a_terminal_gets_a_live_bar(tmp_path):
    study, _ = logged_study(tmp_path, budget=20, body="time.sleep(0.1)")
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    process = subprocess.Popen(
        [*MPP, "run", study], stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    )
    os.close(theirs)
    screen = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        while process.poll() is None:
            try:
                screen += terminal.read(65536)
            except OSError:
                break
    assert process.wait() == 0
    assert re.search(
        r"━.*\d+/20 done, \d/2 slots busy, \d+ failed, front \d+, about .* left", screen.decode()
    )


def test_importing_and_help_load_nothing_heavy():
    program = "import sys, mpp_dist.cli; print({'dask', 'plotly', 'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
    assert "resume" in mpp("--help").stdout
