"""What a task finds in its work directory, and how it ends, with real slots."""

import json
import shutil
from dataclasses import replace

import pytest

from mpp_dist.evaluation import Trial
from mpp_dist.simulation.job import MISSING_DIRECTORY, OutageError
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.simulation.pipeline import Pipeline
from mpp_dist.simulation.slot.store import AttemptEnding
from tests.support import wait_for

pytestmark = pytest.mark.slow

PRINTED = {"f": {"regex": r"f = (\S+)"}}
POINTS = {"low": {"load": 1}, "high": {"load": 2}}


class Stages:
    """Runs a study's tasks one after another, and remembers the latest at each stage and point."""

    def __init__(self, bench, stages, **simulation):
        study = bench.study({"stages": stages}, **simulation)
        bundle = pack_study(study, ship=False)
        self.bench, self.packages, self.tasks = bench, bundle.packages, {}
        self.simulators = {name: bench.start(package) for name, package in bundle.packages.items()}
        self._pipeline = Pipeline(study, bundle.stage_fingerprints)

    def simulate(self, task):
        self.tasks[task.point or task.stage] = task
        return self.simulators[task.stage].run(task)

    def run(self, x=0.5):
        return self._pipeline.run(Trial(int(x) + 1, {"x": x}), self.simulate)[0]


@pytest.fixture
def stages(bench):
    return lambda tables, **simulation: Stages(bench, tables, **simulation)


@pytest.fixture
def write(bench):
    return bench.write


@pytest.fixture
def work(bench):
    return bench.store.work


def two(first, second, **keys):
    solve = {"command": second, "needs": ["mesh"], "outputs": PRINTED}
    return {"mesh": {"command": first}, "solve": solve | keys}


def test_a_task_starts_as_its_case_on_a_copy_of_what_it_needs_and_points_are_subfolders(stages, write, work):
    write("solve/deck.j2", "{{ load }} {{ mass }}")
    write("solve/sub/settings", "the case's")
    write("model.py", "def gather(design):\n    return {'f': sum(design['stress']), 'given': design}")
    mesher = "mkdir sub; echo mesh | tee big small sub/settings; ln -s small alias; echo mass = 7"
    solve = {"needs": ["mesh"], "case": "solve", "for_each": POINTS, "link": ["big"]}
    solver = "echo more >> alias; echo stress = {{ load * mass }}"
    tables = {
        "mesh": {"command": mesher, "outputs": {"mass": {"regex": r"mass = (\S+)"}}},
        "solve": solve | {"command": solver, "outputs": {"stress": {"regex": r"stress = (\S+)"}}},
        "gather": {"function": "model.py:gather", "needs": ["solve"]},
    }
    outcome = stages(tables).run()
    given = {"x": 0.5, "mass": 7, "stress": [7, 14], "stress_low": 7, "stress_high": 14}
    assert (outcome.outputs["f"], outcome.outputs["given"], outcome.warnings) == (21, given, {})
    assert json.loads((work / "1.gather/design.json").read_text()) == given
    assert (work / "1.mesh/small").read_text() == "mesh\n"
    for folder in (work / "1.solve.high", work / "1.gather/high"):
        assert json.loads((folder / "design.json").read_text()) == {"x": 0.5, "load": 2, "mass": 7}
        assert (folder / "deck").read_text().split()[0] == "2"
        assert (folder / "sub/settings").read_text() == "the case's"
        assert (folder / "small").read_text() == "mesh\nmore\n"
        assert (folder / "big").readlink() == work / "1.mesh/big"
        assert "mass" not in (folder / "mpp.log").read_text()
    assert sorted(path.name for path in (work / "1.gather").glob("*/")) == ["high", "low"]


def test_a_case_is_never_written_through_an_inherited_link(stages, write, work):
    library = write("library/settings", "the user's").parent
    write("library/table", "f = 3")
    write("solve/lib/settings", "the case's")
    outcome = stages(two(f"ln -s {library} lib", "cat lib/table", case="solve")).run()
    assert outcome.outputs == {"f": 3}
    assert (library / "settings").read_text() == "the user's"
    assert (work / "1.solve/lib/settings").read_text() == "the case's"


def test_an_inherited_result_is_read_only_with_a_warning_and_so_is_it_on_a_reread(stages, work):
    solver = "case {{ x | int }} in 1) echo diverged >> out;; 2) echo f = 2 > out;; esac"
    study = stages(two("echo f = 1 > out", solver, outputs={"f": PRINTED["f"] | {"file": "out"}}))
    untouched, appended, rewritten = (study.run(x) for x in (0.0, 1.0, 2.0))
    assert "an earlier stage wrote and this one did not" in untouched.warnings["unchanged file"]
    assert "starts with what an earlier stage wrote" in appended.warnings["unchanged file"]
    assert (rewritten.outputs, rewritten.warnings) == ({"f": 2}, {})
    again = study.simulators["solve"].reread(work / "1.solve", AttemptEnding(None, True, exit_code=0))
    assert "unchanged file" in again["warnings"]


def test_a_parser_that_reads_an_inherited_result_is_warned_of_on_any_call(stages, write):
    write("read.py", "def parse(folder):\n    return {'f': float((folder / 'out').read_text())}")
    solver = "test {{ x | int }} = 1 || echo 2 > out"
    study = stages(two("echo 1 > out", solver, parser="read.py:parse", outputs={}))
    assert study.run(0.0).warnings == {}
    assert "the parser read out" in study.run(1.0).warnings["unchanged file"]


@pytest.mark.parametrize(
    ("first", "keys", "reason"),
    [
        ("echo '{\"g\": 1}' > results.json", {"outputs": {"f": {}}}, "results.json"),
        (
            "echo End > log",
            {"require": [{"file": "log", "text": "End"}]},
            "required text 'End' is not in log",
        ),
    ],
)
def test_an_earlier_stage_s_success_does_not_pass_for_this_one_s(stages, first, keys, reason):
    outcome = stages(two(first, "echo f = 1 | tee -a log", **keys)).run()
    assert outcome.status == "failed" and reason in outcome.reason


def test_files_that_hide_each_other_are_warned_of(stages, write):
    last = {"command": "cat out", "needs": ["a", "b"], "outputs": PRINTED}
    study = stages(
        {"a": {"command": "echo f = 1 > out"}, "b": {"command": "echo f = {{ x | int }} > out"}, "last": last}
    )
    assert study.run(1.0).warnings == {}
    outcome = study.run(2.0)
    assert outcome.outputs == {"f": 2} and "different files named out" in outcome.warnings["replaced file"]
    write("case/out", "f = 0")
    outcome = stages(two("echo f = 1 > out", "cat out"), case="case").run(3.0)
    assert "the case has put its own back" in outcome.warnings["replaced file"]


def test_a_needed_directory_that_is_not_as_it_was_left_is_never_used(stages, work):
    study = stages(two("echo f = 1 > out; touch other", "cat out", retries=3))
    harms = {
        ": work/1.mesh": shutil.rmtree,
        ": other was removed from work/2.mesh": lambda folder: (folder / "other").unlink(),
        ": out was changed in work/3.mesh": lambda folder: (folder / "out").write_text("f = 9\n"),
    }
    for x, (detail, harm) in enumerate(harms.items()):
        study.run(float(x))
        harm(work / f"{x + 1}.mesh")
        outcome = study.simulate(replace(study.tasks["solve"], id=f"{x + 1}.solve.2"))
        assert (outcome.reason, outcome.attempts) == (MISSING_DIRECTORY + detail, None)
        assert not (work / f"{x + 1}.solve.2").exists()


def test_a_linked_file_that_is_written_or_removed_gives_no_result(stages, work):
    solver = f"cat out; if [ {{{{ x | int }}}} = 0 ]; then echo >> out; else rm -r {work}/2.mesh; cat out; fi"
    study = stages(two("echo f = 1 > out", solver, link=["out"]))
    assert "linked file changed during the run: out" in study.run(0.0).reason
    assert study.simulate(replace(study.tasks["solve"], id="1.solve.2")).reason.startswith(MISSING_DIRECTORY)
    assert study.run(1.0).reason.endswith(f"{MISSING_DIRECTORY}: work/2.mesh")


def test_each_task_has_its_own_retries_timeout_and_stored_outcome(stages, tmp_path):
    calls = tmp_path / "calls"
    solver = (
        f"echo {{{{ load }}}} >> {calls}; test ! -e dirt && touch dirt && test -e mesh || exit 2; "
        f"test $(wc -l < {calls}) != 2 || exit 1; echo stress = 1"
    )
    tables = two(f"echo mesh >> {calls}; touch mesh", solver, for_each=POINTS, retries=1, retry_delay=0.01)
    tables["solve"]["outputs"] = {"stress": {"regex": r"stress = (\S+)"}}
    tables["post"] = {"command": "sleep 600", "needs": ["solve"], "timeout": 0.2, "outputs": PRINTED}
    study = stages(tables, timeout=600)
    for _ in range(2):
        outcome = study.run()
        assert outcome.status == "timeout" and outcome.reason.startswith("stage post: ")
        assert calls.read_text().split() == ["mesh", "1", "1", "2"]
    assert [study.simulate(study.tasks[point]).attempts for point in POINTS] == [2, None]


def test_retry_on_is_a_stage_s_own(stages):
    study = stages(
        two("echo no licence; exit {{ x | int }}", "echo no licence; exit 1", retry_on=["no licence"])
    )
    assert study.run(1.0).status == "failed"
    with pytest.raises(OutageError, match="no licence"):
        study.run(0.0)


def test_a_task_restarts_in_its_own_directory_and_still_knows_what_it_inherited(stages, work):
    outputs = {"f": PRINTED["f"] | {"file": "out"}}
    study = stages(two("echo f = 1 > out", "touch begun; sleep 600", restart="ls begun", outputs=outputs))
    running = study.bench.threads.submit(study.run)
    wait_for((work / "1.solve/begun").exists, "the solver")
    study.simulators["solve"].close()
    assert isinstance(running.exception(), InterruptedError)
    study.simulators["solve"] = study.bench.start(study.packages["solve"])
    outcome = study.simulate(study.tasks["solve"])
    assert (outcome.status, outcome.attempts, outcome.directory) == ("ok", 2, "1.solve")
    assert "unchanged file" in outcome.warnings
