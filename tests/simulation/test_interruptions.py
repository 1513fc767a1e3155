"""Signals and deaths from outside: no outcome is invented, none is lost, and no process is left."""

import contextlib
import errno
import os
import pickle
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from mpp_dist.evaluation import Outcome
from mpp_dist.simulation.slot.store import Store
from tests.simulation.support import STUBBORN, WRITE_F, trial
from tests.support import wait_for

GATED = f"echo >> ../../starts; touch started; until test -e ../../go; do sleep 0.05; done; {WRITE_F}"
SLOW_TO_READ = """
import os, time
def simulate(design):
    os.system("echo >> ../../starts; echo 2 > out")
def read(workdir):
    (workdir / "../../reading").touch()
    while not (workdir / "../../go").exists():
        time.sleep(0.05)
    return {"f": float((workdir / "out").read_text())}
"""
WORKER = """
import os, pickle, sys, threading, time
from mpp_dist.evaluation import Task
from mpp_dist.simulation.simulator import Simulator
simulator = Simulator(*pickle.load(sys.stdin.buffer), worker="other")
simulator.verify()
if "fork" in sys.argv and os.fork() == 0:
    os.read(int(sys.argv[2]), 1)
    os._exit(0)
simulator.run(Task(1, {"x": 0.5}))
"""


def started(bench, id=1):
    wait_for((bench.store.workdir(id) / "started").exists, "the simulation to start")


def start_worker(bench, command, *arguments, **options):
    worker = subprocess.Popen([sys.executable, "-c", WORKER, *arguments], stdin=subprocess.PIPE, **options)
    with worker.stdin:
        pickle.dump((bench.pack(command=command), bench.store), worker.stdin)
    started(bench)
    return worker


def process_chain(bench):
    """Return the solver, its shell, the runner, the supervisor and the fork server."""
    solver = wait_for(lambda: bench.running("sleep"), "the solver")[0]
    return [solver, *solver.parents()[:4]]


def test_a_stored_outcome_is_not_simulated_again_unless_its_design_differs(bench):
    simulator = bench.simulator(command=f"echo >> ../../starts; {WRITE_F}")
    first = simulator.run(trial())
    assert bench.simulator(command="false").run(trial()) == first
    assert simulator.run(trial(x=2)) != first
    assert (bench.store.scratch / "starts").read_text() == "\n\n"


def test_an_outcome_outlives_a_nodes_own_disk_if_the_run_directory_is_in_sight(bench):
    (run := bench.store).create()
    bench.store = Store(bench.root / "node-1", run.scratch)
    first = bench.simulator(command=WRITE_F).run(trial())
    bench.store = Store(bench.root / "node-2", run.scratch)
    assert bench.simulator(command="false").run(trial()) == run.outcome_of(trial()) == first
    bench.store = Store(bench.root / "node-3", bench.root / "unmounted")
    assert bench.simulator(command=WRITE_F).run(trial()).status == "ok"


@pytest.mark.slow
def test_a_frozen_workers_trial_finishes_once_for_whoever_asks_next(bench):
    worker = start_worker(bench, GATED)
    worker.send_signal(signal.SIGSTOP)
    try:
        second = bench.simulator(command=GATED)
        second.verify()
        waiting = bench.threads.submit(second.run, trial())
        with pytest.raises(TimeoutError):
            waiting.result(0.5)
        (bench.store.scratch / "go").touch()
        assert (waiting.result().status, waiting.result().worker) == ("ok", "other")
    finally:
        worker.kill()
        worker.wait()
    assert (bench.store.scratch / "starts").read_text() == "\n"
    assert bench.store.finished() == {1}


@pytest.mark.slow
def test_a_killed_worker_leaves_nothing(bench):
    worker = start_worker(bench, STUBBORN)
    worker.kill()
    worker.wait()
    wait_for(lambda: not bench.running(), "the tree to end", 30)
    assert not bench.store.finished()


@pytest.mark.slow
def test_a_fork_of_a_killed_worker_does_not_keep_its_slots_alive(bench):
    reader, writer = os.pipe()
    try:
        worker = start_worker(bench, "touch started; sleep 600", "fork", str(reader), pass_fds=[reader])
        worker.kill()
        worker.wait()
        wait_for(lambda: len(bench.running()) == 1, "all but the fork to end", 30)
    finally:
        os.close(reader)
        os.close(writer)
    assert not bench.store.finished()


def test_closing_interrupts_every_trial_and_stores_nothing(bench):
    simulator = bench.simulator(command=STUBBORN)
    futures = [bench.threads.submit(simulator.run, trial(id)) for id in (1, 2, 3)]
    for id in (1, 2, 3):
        started(bench, id)
    simulator.close()
    assert not bench.running()
    assert all(isinstance(future.exception(), InterruptedError) for future in futures)
    assert not bench.store.finished()
    with pytest.raises(InterruptedError):
        simulator.run(trial(4))


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (2, 0, 4, 1, 3)])
def test_a_batch_system_ending_the_job_is_no_failure(bench, order):
    simulator = bench.simulator(command="sleep 600; exit $?")
    future = bench.threads.submit(simulator.run, trial())
    processes = process_chain(bench)
    for process in (processes[index] for index in order):
        try:
            process.terminate()
        except psutil.NoSuchProcess:
            continue
        with pytest.raises((TimeoutError, InterruptedError)):
            future.result(0.05)
    assert isinstance(future.exception(), InterruptedError)
    assert not bench.store.finished()


@pytest.mark.parametrize("stop", ["close", "signal"])
@pytest.mark.parametrize("kind", ["command", "function"])
def test_a_simulation_that_is_stopped_while_it_is_read_is_only_read_again(bench, stop, kind):
    bench.write("model.py", SLOW_TO_READ)
    how = (
        {"command": "echo >> ../../starts; echo 2 > out"}
        if kind == "command"
        else {"function": "model.py:simulate"}
    )
    settings = {"parser": "model.py:read", "keep": "all", **how}
    future = bench.threads.submit((simulator := bench.simulator(**settings)).run, trial())
    wait_for((bench.store.scratch / "reading").exists, "the parser")
    if stop == "signal":
        for process in reversed(bench.running()):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.terminate()
    simulator.close()
    assert isinstance(future.exception(), InterruptedError)
    (bench.store.scratch / "go").touch()
    outcome = bench.simulator(**settings).run(trial())
    assert (outcome.outputs, outcome.attempts) == ({"f": 2}, None)
    assert (bench.store.scratch / "starts").read_text() == "\n"
    assert bench.store.read_ending(bench.store.workdir(1))[0]["finished"] == outcome.finished


def test_a_solver_that_ignores_the_stop_and_finishes_is_kept(bench):
    simulator = bench.simulator(command=f"(trap '' TERM; touch started; sleep 0.7) && {WRITE_F}")
    future = bench.threads.submit(simulator.run, trial())
    started(bench)
    simulator.close()
    assert future.result().outputs == {"f": 1} and bench.store.finished() == {1}


@pytest.mark.parametrize("stop", ["close", "signal"])
def test_half_a_result_on_sigterm_never_counts(bench, stop):
    bench.write("case/half.json", '{"f": 0.5}')
    half = "trap 'cp half.json results.json; exit 0' TERM; sleep 600 & touch started; wait"
    settings = {"case": "case", "command": f"if test -e ../../go; then {WRITE_F}; else {half}; fi"}
    future = bench.threads.submit((simulator := bench.simulator(**settings)).run, trial())
    started(bench)
    if stop == "signal":
        # The supervisor learns of the solver's exit and of its own signal together.
        _, shell, runner, supervisor, _ = process_chain(bench)
        supervisor.suspend()
        shell.terminate()
        wait_for(lambda: shell not in runner.children(), "the solver to exit")
        supervisor.terminate()
        supervisor.resume()
    simulator.close()
    assert isinstance(future.exception(), InterruptedError) and not bench.store.finished()
    (bench.store.scratch / "go").touch()
    assert bench.simulator(**settings).run(trial()).outputs == {"f": 1}


@pytest.mark.parametrize("removed", ["work", "work/1", "work/1/design.json"])
def test_removing_a_running_simulations_directory_is_no_failure(bench, removed):
    scratch = bench.store.scratch
    command = f"touch started; until test -e {scratch}/go; do sleep 0.05; done; cat design.json && {WRITE_F}"
    future = bench.threads.submit((simulator := bench.simulator(command=command)).run, trial())
    started(bench)
    (shutil.rmtree if (scratch / removed).is_dir() else os.remove)(scratch / removed)
    if removed == "work":
        started(bench)  # A solver whose results can't be read is not waited for.
    (scratch / "go").touch()
    assert (future.result().status, list(future.result().warnings)) == ("ok", ["work directory removed"])
    shutil.rmtree(bench.store.work)
    assert simulator.run(trial(2)).status == "ok"


def test_a_solver_that_someone_ends_has_failed(bench):
    future = bench.threads.submit(bench.simulator(command="sleep 600; exit $?").run, trial())
    process_chain(bench)[0].terminate()
    assert future.result().reason.startswith("killed by SIGTERM")


def test_a_killed_supervisors_tree_is_ended_and_the_trial_can_run_again(bench):
    simulator = bench.simulator(command=f"if test -e ../../go; then {WRITE_F}; else {STUBBORN}; fi")
    future = bench.threads.submit(simulator.run, trial())
    process_chain(bench)[3].kill()
    assert isinstance(future.exception(), InterruptedError)
    wait_for(lambda: len(bench.running()) == 1, "all but the fork server to end")
    (bench.store.scratch / "go").touch()
    assert simulator.run(trial()).status == "ok"


def has_closed_its_files(process):
    """A dying process drops out of `running` while its sockets are still open."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


def test_killed_idle_processes_are_replaced(bench):
    simulator = bench.simulator(command=WRITE_F)
    simulator.verify()
    for process in (victims := bench.running()):
        process.kill()
    assert len(victims) == 3
    wait_for(lambda: all(map(has_closed_its_files, victims)), "them to end")
    assert simulator.run(trial()).status == "ok"


def test_a_log_that_cannot_be_written_is_no_outcome(bench):
    simulator = bench.simulator(command="ln -s /dev/full mpp.log; echo lost; sleep 600")
    with pytest.raises(OSError) as caught:
        simulator.run(trial())
    assert caught.value.errno == errno.ENOSPC
    assert not bench.store.finished() and not bench.running("sleep")


def test_a_full_disk_is_not_the_functions_failure(bench):
    simulator = bench.model(
        "import os\ndef simulate(design):\n    os.write(os.open('/dev/full', os.O_WRONLY), b'x')"
    )
    with pytest.raises(OSError, match="No space left"):
        simulator.run(trial())
    assert not bench.store.finished()


def test_the_store_identifies_its_disk_and_keeps_outcomes_until_forgotten(tmp_path):
    store = Store(tmp_path / "a")
    assert (store.finished(), store.removable(), store.read(1)) == (set(), set(), None)
    assert store.disk == Store(tmp_path / "a").disk != Store(tmp_path / "b").disk
    store.create()
    slow = Outcome("ok", {"f": 0.1}, started=0.0, finished=9.0)
    for id in (1, 2):
        store.write(trial(id), slow)
    store.forget([2, 3])
    assert (store.finished(), store.read(1)) == ({1}, ({"x": 0.5}, slow))
    record = next(store.scratch.rglob("1.json"))
    record.write_bytes(record.read_bytes()[:-5])
    assert store.read(1) is None
