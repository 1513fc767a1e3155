"""`restart`: an interrupted simulation goes on in its directory, but only if that is safe."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Task
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.packaging.packing import pack
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.slot.restart import add_checksums, continued_outputs, stamps_of
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import load_study
from tests.mounts import second_mount
from tests.simulation.support import WRITE_F, trial
from tests.support import ROOT, need, wait_for

HANG = "touch started; sleep 600"
ONCE = f"if test -e ../../go; then echo afresh; {WRITE_F}; else echo 1 > checkpoint; {HANG}; fi"
"""This hangs until the test has made `go`, and from then on succeeds."""
HOLDING_SOLVER = """
    #!/bin/sh
    until=$(cat ../../until 2>/dev/null || echo 1000)
    sed -i "s/^endTime .*/endTime $until;/" system/controlDict
    simpleFoam || exit
    test "$until" = 1000 || { touch held-$until; sleep 600; }
"""


def interrupt(bench, simulator, sign="started"):
    running = bench.threads.submit(simulator.run, trial())
    wait_for(lambda: (bench.store.workdir(1) / sign).exists(), "the simulation to start")
    simulator.close()
    assert isinstance(running.exception(), InterruptedError)
    (bench.store.scratch / "go").touch()


def log_of(bench):
    return (bench.store.workdir(1) / "mpp.log").read_text()


def solver_chain(bench):
    """Return the solver, its shell, the runner, the supervisor and the fork server."""
    solver = wait_for(lambda: bench.running("sleep"), "the solver")[0]
    return [solver, *solver.parents()[:4]]


@pytest.mark.slow
def test_a_restart_goes_on_in_the_directory_and_is_judged_as_a_whole(bench):
    settings = {
        "command": f"trap 'echo ABORT; echo ABORT >> log' TERM; echo meshed; printf 'size 3'; {HANG} & wait",
        "restart": "test -e again || { touch again; sleep 600; }; echo drag {{ 4 * x }} | tee -a log",
        "require": ["meshed", {"file": "log", "text": "drag"}],
        "forbid": ["ABORT", {"file": "log", "text": "ABORT"}],
        "top": {"outputs": {"f": {"regex": r"drag (\S+)"}, "size": {"regex": r"size (\d)"}}},
    }
    interrupt(bench, bench.simulator(**settings))
    second = bench.simulator(**settings)
    running = bench.threads.submit(second.run, trial())
    report = wait_for(
        lambda: [each for each in second.running().values() if each["attempt"] == 2], "a restart"
    )
    assert report[0]["progress"] == 1
    wait_for((bench.store.workdir(1) / "again").exists, "the restart")
    second.close()
    assert isinstance(running.exception(), InterruptedError)
    outcome = bench.simulator(**settings).run(trial())
    assert (outcome.outputs, outcome.attempts, outcome.warnings) == ({"f": 2, "size": 3}, 3, {})
    assert outcome.elapsed > 0 and "ABORT" in log_of(bench)
    assert [path.name for path in bench.store.work.iterdir()] == ["1"]
    bench.store.forget([1])
    assert not bench.store.attempts(1).exists()


@pytest.mark.slow
def test_the_timeout_counts_every_part_and_a_retry_starts_afresh(bench):
    command = f"if test -e ../../go; then {WRITE_F}; else sleep 2; {HANG}; fi"
    interrupt(bench, bench.simulator(command=command, restart="true", timeout=600))
    shutil.copytree(bench.store.scratch, bench.root / "copy")
    settings = {"command": command, "restart": f"sleep 1; {WRITE_F}", "timeout": 1.9}
    outcome = bench.simulator(**settings).run(trial())
    assert (outcome.status, outcome.attempts) == ("timeout", 2) and outcome.elapsed >= 2
    assert outcome.reason == "timeout after 1.9 s, counting the time before its restart"
    bench.store = Store(bench.root / "copy")
    assert bench.simulator(**settings, retries=1).run(trial()).attempts == 3


def test_a_failure_is_not_restarted(bench):
    outcome = bench.simulator(command="test ! -e old && touch old && exit 3", restart=WRITE_F, retries=1).run(
        trial()
    )
    assert (outcome.reason, outcome.attempts) == ("exit code 3", 2)


@pytest.mark.parametrize("change", ["directory", "command", "design", "no restart"])
def test_a_trial_starts_afresh_if_its_directory_is_gone_or_was_made_for_something_else(bench, change):
    interrupt(bench, bench.simulator(command=ONCE, restart="exit 9"))
    if change == "directory":
        shutil.rmtree(bench.store.workdir(1))
    command = ONCE + " # edited" * (change == "command")
    simulator = bench.simulator(command=command, restart=None if change == "no restart" else "exit 9")
    outcome = simulator.run(trial(x=1 if change == "design" else 0.5))
    assert (outcome.status, outcome.warnings, log_of(bench)) == ("ok", {}, "afresh\n")


@pytest.mark.slow
def test_an_outage_keeps_the_checkpoint_and_a_torn_one_costs_a_fresh_start(bench):
    interrupt(bench, bench.simulator(command=ONCE, restart="true"))
    with pytest.raises(OutageError):
        bench.simulator(command=ONCE, restart="echo no licence; false", retry_on="no licence").run(trial())
    outcome = bench.simulator(command=ONCE, restart="test -e checkpoint && exit 7").run(trial())
    assert (outcome.status, log_of(bench)) == ("ok", "afresh\n")
    assert "exit code 7" in outcome.warnings["restart failed"]


@pytest.mark.slow
def test_a_restart_that_fails_only_in_reading_keeps_its_work(bench):
    settings = {
        "command": ONCE,
        "restart": "echo drag 1",
        "top": {"outputs": {"f": {"regex": r"darg (\S+)"}}},
    }
    interrupt(bench, bench.simulator(**settings))
    assert bench.simulator(**settings).run(trial()).reason.startswith("no match")
    assert log_of(bench) == "drag 1\n"


@pytest.mark.slow
@pytest.mark.parametrize("survivor", ["silent solver", "writer"])
def test_a_directory_that_may_still_be_written_to_is_left_alone(bench, survivor):
    first = bench.simulator(command=ONCE, restart="exit 9")
    if survivor == "writer":
        interrupt(bench, first)
        loop = "while echo >> results; do sleep 0.05; done"
        process = subprocess.Popen(["sh", "-c", loop], cwd=bench.store.workdir(1))
    else:
        bench.threads.submit(first.run, trial())
        process, *keepers = solver_chain(bench)
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for keeper in reversed(keepers):
                keeper.send_signal(number)
        (bench.store.scratch / "go").touch()
    try:
        outcome = bench.simulator(command=ONCE, restart="exit 9").run(trial())
    finally:
        process.kill()
        if survivor == "writer":
            process.wait()
    assert (outcome.status, list(outcome.warnings)) == ("ok", ["restart not possible"])
    assert bench.store.workdir(1).name == "1-2" and (bench.store.work / "1/checkpoint").exists()


@pytest.fixture
def far_store(bench):
    """The bench's store as another host sees it."""
    bench.store.create()
    with second_mount(bench.store.scratch, bench.root / "far") as far:
        yield Store(far)
        bench.close()


def start_far(bench, store, **settings):
    bench.store, near = store, bench.store
    try:
        return bench.simulator(**settings)
    finally:
        bench.store = near


@pytest.mark.systems
@pytest.mark.slow
def test_a_slot_on_another_host_waits_for_a_live_simulation_and_takes_its_outcome(bench, far_store):
    command = f"echo >> ../../starts; touch started; until test -e ../../go; do sleep 0.1; done; {WRITE_F}"
    settings = {"command": command, "restart": "echo >> ../../starts"}
    first = bench.threads.submit(bench.simulator(**settings).run, trial())
    wait_for((bench.store.workdir(1) / "started").exists, "the simulation to start")
    second = bench.threads.submit(start_far(bench, far_store, **settings).run, trial())
    with pytest.raises(TimeoutError):
        second.result(3)
    (bench.store.scratch / "go").touch()
    assert second.result() == first.result() and (bench.store.scratch / "starts").read_text() == "\n"


@pytest.mark.systems
@pytest.mark.slow
def test_a_host_that_thaws_in_a_restarted_directory_spoils_no_result(bench, far_store):
    # Without its mark the solver can't be found, like one on another host.
    command = (
        f"if test -e ../../go; then echo afresh; {WRITE_F}; else exec env -u MPP_RESTART_MARK sleep 600; fi"
    )
    settings = {"command": command, "restart": "touch restarted; sleep 600"}
    first = bench.threads.submit(bench.simulator(**settings).run, trial())
    supervisor = solver_chain(bench)[2]
    supervisor.suspend()
    try:
        far = start_far(bench, far_store, **settings)
        second = bench.threads.submit(far.run, trial())
        wait_for((bench.store.workdir(1) / "restarted").exists, "the restart", 200)
    finally:
        supervisor.resume()
    assert all(isinstance(each.exception(), InterruptedError) for each in (first, second))
    (bench.store.scratch / "go").touch()
    assert bench.simulator(**settings).run(trial()).status == "ok" and log_of(bench) == "afresh\n"


@pytest.mark.systems
@pytest.mark.slow
def test_openfoam_in_four_parts_gives_the_result_of_one(bench):
    need("blockMesh", "simpleFoam")
    folder = Path(shutil.copytree(ROOT / "workers/openfoam/case", bench.folder / "case"))
    control = (folder / "system/controlDict").read_text()
    for key, value in {"startFrom": "latestTime", "writeInterval": 20, "writePrecision": 16}.items():
        control = re.sub(rf"{key} \w+", f"{key} {value}", control)
    (folder / "system/controlDict").write_text(control)
    study = load_study(Path(shutil.copy(ROOT / "workers/openfoam/study.toml", bench.folder)))
    table = study.as_table()
    mean = table["outputs"]["recovery"] | {
        "row": "mean",
        "file": "postProcessing/inlet/*/surfaceFieldValue*.dat",
    }
    # The solver is held at the iteration named in `until`, between two checkpoints, until it is interrupted.
    bench.write("case/solve", HOLDING_SOLVER, 0o755)
    simulation = table["simulation"] | {"command": "blockMesh && ./solve", "restart": "./solve"}
    package = pack(
        study.replace(simulation=simulation, outputs=table["outputs"] | {"mean": mean}), ship=False
    )
    design = {"wall_length": 10.0, "area_ratio": 1.5, "bell": 0.5}
    whole = bench.start(package).run(Task(2, design))
    for iteration in (30, 35, 70):
        (bench.store.scratch / "until").write_text(str(iteration))
        running = bench.threads.submit((simulator := bench.start(package)).run, Task(1, design))
        wait_for((bench.store.workdir(1) / f"held-{iteration}").exists, f"iteration {iteration}", 200)
        simulator.close()
        assert isinstance(running.exception(), InterruptedError)
    (bench.store.scratch / "until").unlink()
    parts = bench.start(package).run(Task(1, design))
    assert (parts.status, parts.attempts, parts.warnings) == ("ok", 4, {}), parts.reason
    assert parts.outputs == pytest.approx(whole.outputs, rel=1e-6)
    inlet = bench.store.workdir(1) / "postProcessing/inlet"
    assert sorted(path.name for path in inlet.iterdir()) == ["0", "20", "60"]
    # This is the number that the file named in the study ends with.
    stale = -2 * float((inlet / "0/surfaceFieldValue.dat").read_text().split()[-1])
    assert stale != pytest.approx(whole.outputs["recovery"], rel=1e-4)


def write_parts(folder, parts):
    """Write each part's files in turn, and return the stamps at each restart."""
    restarts = []
    for number, files in enumerate(parts):
        if number:
            add_checksums(stamps := stamps_of(folder), folder, ["*"])
            restarts.append(stamps)
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
            os.utime(folder / name, (10 * number, 10 * number))
    return restarts


def read_parts(bench, parts, **reader):
    job = replace(bench.pack(command="true").job, readers={"f": Reader(**reader)})
    with continued_outputs(job, bench.folder, write_parts(bench.folder, parts)) as continued:
        return (bench.folder / continued.job.readers["f"].file).read_text(), list(continued.warnings)


def series(start, *rows, name="f.dat"):
    return {f"postProcessing/p/{start}/{name}": "# Time p\n" + "\n".join(rows)}


@pytest.mark.parametrize(
    ("parts", "rows"),
    [
        ([series(0, "1 a", "2 a", "3 a", "4 to"), series(2, "3 b", "4 b\n")], "1 a,2 a,3 b,4 b"),
        ([series(0, "1 a\n"), series(0, "1 b", "2 b\n", name="f_0.dat")], "1 b,2 b"),
        ([series(0, "1 a", "2 a\n"), {}, series(2, "2 b", "3 b\n")], "1 a,2 a,3 b"),
        ([series(0, "0.5 a", "1 a\n"), series(0.5), series(0.5, "1 c\n", name="f_0.5.dat")], "0.5 a,1 c"),
        # The files from time 9 on are those of a second solver in the same command.
        ([series(0, "1 a\n"), series(1, "2 b\n") | series(9, "10 z\n"), series(10, "11 z\n")], "1 a,2 b"),
    ],
)
def test_openfoams_files_are_joined_as_one_run_would_have_written_them(bench, parts, rows):
    text, warnings = read_parts(bench, parts, file="postProcessing/p/0/f.dat")
    assert (text.splitlines(), warnings) == (["# Time p", *rows.split(",")], [])
    assert [path.name for path in bench.folder.iterdir()] == ["postProcessing"]


@pytest.mark.parametrize(
    ("second", "row", "warns"),
    [
        ({}, None, True),
        ({"h": "3\n4\n5\n"}, "mean", True),
        ({"h": "3\n"}, None, False),
        ({"h": "1\n2\n3\n"}, "mean", False),
    ],
)
def test_a_file_that_may_lack_a_part_gives_a_warning(bench, second, row, warns):
    warnings = read_parts(bench, [{"h": "1\n2\n"}, second], file="h", row=row)[1]
    assert warnings == ["partial file after a restart for output 'f'"] * warns


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"function": "model.py:f", "restart": "true"}, "restart: applies to a command"),
        ({"command": "true", "restart": "echo {{ y }}"}, "simulation.restart, line 1: 'y' is not a variable"),
        (
            {"command": "true", "restart": "no-such-solver"},
            "simulation.restart: the program 'no-such-solver'",
        ),
    ],
)
def test_a_restart_that_cannot_work_is_refused_before_the_run(bench, settings, message):
    with pytest.raises(StudyError, match=message):
        bench.pack(**settings)


@pytest.mark.systems
@pytest.mark.slow
def test_a_mount_that_is_lost_and_returns_fails_no_design(bench):
    (server := bench.root / "server").mkdir()
    bench.store = Store(bench.root / "mounted/run")
    (host := contextlib.ExitStack()).enter_context(second_mount(server, bench.root / "mounted"))
    with host:
        # The solver prints nothing, so only its exit code shows the loss.
        command = (
            f"touch started; until test -e {bench.root}/go; do sleep 0.1; done; exec 2> /dev/null; echo > out"
        )
        running = bench.threads.submit(bench.simulator(command=command, restart=WRITE_F).run, trial())
        wait_for((server / "run/work/1/started").exists, "the simulation to start")
        host.close()
        (bench.root / "mounted").rmdir()
        host.enter_context(second_mount(server, bench.root / "mounted"))
        (bench.root / "go").touch()
        assert (running.result().status, running.result().attempts) == ("ok", 2), running.result()
        bench.close()
